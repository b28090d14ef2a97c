//! Where host threads meet: each posts a note on a cache line of its own, and reads the others'.
//!
//! There is no central counter and no serial phase, so a meeting costs one cache-line transfer.
//! A thread can be at most one meeting ahead of another, so two notes each, used in turn, suffice.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use twinplane_memory::{Cycle, claim_line};

/// Looks at a note before the thread starts yielding its core: some microseconds' worth.
const SPINS: u32 = 1000;
/// How long it yields before it sleeps.
const PATIENCE: Duration = Duration::from_millis(1);
/// Waking is not guaranteed, which spares every meeting a fence; this bounds a missed wake-up.
const NAP: Duration = Duration::from_millis(2);

/// What a thread tells the others.
#[derive(Clone, Copy, Default)]
pub(super) struct Note {
    /// The end of the last quantum that it ran.
    pub reached: Cycle,
    /// When anything next happens on it.
    pub next: Cycle,
    /// Whether it wants the machine stopped.
    pub stop: bool,
}

/// What can be posted: anything that fits two words.
pub(crate) trait Mail: Copy + Send {
    fn pack(self) -> [u64; 2];
    fn unpack(words: [u64; 2]) -> Self;
}

/// The messages that fit on a board; the first two share the note's cache line.
const POSTED: usize = 30;

#[derive(Default)]
#[repr(C)]
struct Board {
    meeting: AtomicU64,
    reached: AtomicU64,
    next: AtomicU64,
    stop: AtomicBool,
    messages: AtomicU32,
    posted: [[AtomicU64; 2]; POSTED],
}

pub(super) struct Meeting<M> {
    boards: Vec<[CachePadded<Board>; 2]>,
    /// The messages that did not fit.
    overflow: Vec<[CachePadded<Mutex<Vec<M>>>; 2]>,
    /// No spinning helps where threads outnumber cores.
    spins: u32,
    sleepers: CachePadded<AtomicU32>,
    abandoned: AtomicBool,
    bed: Mutex<()>,
    alarm: Condvar,
}

/// One thread's place at the meetings. Dropping it releases the others from waiting for it.
pub(super) struct Seat<'a, M> {
    meeting: &'a Meeting<M>,
    pub index: usize,
    count: u64,
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<M> Meeting<M> {
    pub fn new(threads: usize) -> Self {
        Self {
            boards: (0..threads).map(|_| Default::default()).collect(),
            overflow: (0..threads).map(|_| Default::default()).collect(),
            spins: if threads > 1 && threads > super::host_cores() { 1 } else { SPINS },
            sleepers: CachePadded::default(),
            abandoned: AtomicBool::new(false),
            bed: Mutex::new(()),
            alarm: Condvar::new(),
        }
    }

    pub fn seat(&self, index: usize) -> Seat<'_, M> {
        Seat { meeting: self, index, count: 0 }
    }

    /// Returns nothing if some thread has left for good.
    #[inline]
    fn wait(&self, board: &Board, count: u64) -> Option<()> {
        for _ in 0..self.spins {
            if board.meeting.load(Acquire) == count {
                return Some(());
            }
            std::hint::spin_loop();
        }
        self.wait_long(board, count)
    }

    #[cold]
    fn wait_long(&self, board: &Board, count: u64) -> Option<()> {
        let since = Instant::now();
        loop {
            let abandoned = self.abandoned.load(Acquire);
            if board.meeting.load(Acquire) == count {
                return Some(());
            } else if abandoned {
                return None;
            } else if since.elapsed() < PATIENCE {
                std::thread::yield_now();
            } else {
                self.sleepers.fetch_add(1, Relaxed);
                drop(self.alarm.wait_timeout(lock(&self.bed), NAP));
                self.sleepers.fetch_sub(1, Relaxed);
            }
        }
    }
}

impl<M: Mail> Seat<'_, M> {
    /// Posts a note and `mail`, and waits for every other thread's. Each of their notes goes to
    /// `read`, and their messages are added to `mail`. Returns nothing if a thread has left.
    #[inline]
    pub fn meet(
        &mut self,
        note: Note,
        mail: &mut Vec<M>,
        mut read: impl FnMut(Note),
    ) -> Option<()> {
        self.count += 1;
        let (meeting, side) = (self.meeting, self.count as usize % 2);
        if mail.len() > POSTED {
            mail[POSTED..].clone_into(&mut lock(&meeting.overflow[self.index][side]));
        }
        let board = &meeting.boards[self.index][side];
        // Last first, so that the line that the others spin on is taken from them only once.
        for (cells, message) in board.posted.iter().zip(&*mail).rev() {
            cells.iter().zip(message.pack()).for_each(|(cell, word)| cell.store(word, Relaxed));
        }
        board.reached.store(note.reached.0, Relaxed);
        board.next.store(note.next.0, Relaxed);
        board.stop.store(note.stop, Relaxed);
        board.messages.store(mail.len() as u32, Relaxed);
        board.meeting.store(self.count, Release);
        if meeting.sleepers.load(Relaxed) > 0 {
            meeting.alarm.notify_all();
        }
        for other in (0..meeting.boards.len()).filter(|&other| other != self.index) {
            let board = &meeting.boards[other][side];
            meeting.wait(board, self.count)?;
            let messages = board.messages.load(Relaxed) as usize;
            let posted = board.posted.iter().take(messages);
            mail.extend(
                posted.map(|cells| M::unpack(cells.each_ref().map(|cell| cell.load(Relaxed)))),
            );
            if messages > POSTED {
                mail.extend_from_slice(&lock(&meeting.overflow[other][side]));
            }
            read(Note {
                reached: Cycle(board.reached.load(Relaxed)),
                next: Cycle(board.next.load(Relaxed)),
                stop: board.stop.load(Relaxed),
            });
        }
        // Everyone has done with the other board, so it can come home while this thread works.
        claim_line(&raw const *meeting.boards[self.index][1 - side]);
        Some(())
    }

    /// Meets with nothing to say.
    pub fn pause(&mut self) -> Option<()> {
        self.meet(Note::default(), &mut Vec::new(), drop)
    }
}

impl<M> Drop for Seat<'_, M> {
    fn drop(&mut self) {
        self.meeting.abandoned.store(true, Release);
        self.meeting.alarm.notify_all();
    }
}
