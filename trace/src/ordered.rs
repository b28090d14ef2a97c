//! A parallel map whose results are folded in order, with only a few jobs alive at once.
//!
//! The bound is what keeps memory flat on a stream of any length.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;

use crate::{Error, Result};

/// Jobs that may be started and not yet folded, for each thread.
const JOBS_PER_THREAD: usize = 2;

/// Locks a mutex whose holder's panic, if any, reaches the caller by another way.
pub(crate) fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Folder<R, F> {
    waiting: BTreeMap<usize, Result<R>>,
    folded: usize,
    fold: F,
    stopped: bool,
    error: Option<Error>,
}

/// Runs a closure if its thread panics, so that the other threads do not wait for ever.
pub(crate) struct OnPanic<F: Fn()>(pub F);

impl<F: Fn()> Drop for OnPanic<F> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0();
        }
    }
}

/// Takes jobs from `next` until it has none, runs `work` on them on `threads` threads, and gives
/// the results to `fold` in the jobs' order. The first error in that order ends the run.
pub(crate) fn map_fold<J, R: Send>(
    threads: usize,
    next: impl FnMut() -> Result<Option<J>> + Send,
    work: impl Fn(J) -> R + Sync,
    fold: impl FnMut(R) -> Result<()> + Send,
) -> Result<()> {
    let source = Mutex::new((0, Some(next)));
    let folder = Mutex::new(Folder {
        waiting: BTreeMap::new(),
        folded: 0,
        fold,
        stopped: false,
        error: None,
    });
    let room = Condvar::new();
    let take = || {
        let (taken, next) = &mut *lock(&source);
        let full = |f: &mut Folder<R, _>| {
            !f.stopped && *taken - f.folded >= threads.max(1) * JOBS_PER_THREAD
        };
        if room.wait_while(lock(&folder), full).ok()?.stopped {
            return None;
        }
        let job = next.as_mut()?().transpose();
        if !matches!(job, Some(Ok(_))) {
            *next = None;
        }
        *taken += usize::from(job.is_some());
        job.map(|job| (*taken - 1, job))
    };
    let worker = || {
        let _guard = OnPanic(|| {
            lock(&folder).stopped = true;
            room.notify_all();
        });
        while let Some((number, job)) = take() {
            let result = job.map(&work);
            let folder = &mut *lock(&folder);
            folder.waiting.insert(number, result);
            while !folder.stopped
                && let Some(result) = folder.waiting.remove(&folder.folded)
            {
                folder.error = result.and_then(&mut folder.fold).err();
                folder.stopped = folder.error.is_some();
                folder.folded += 1;
            }
            room.notify_all();
        }
    };
    thread::scope(|scope| {
        for _ in 1..threads {
            // If the host has no more threads to give, those that it gave do the work.
            if thread::Builder::new().spawn_scoped(scope, worker).is_err() {
                break;
            }
        }
        worker();
    });
    lock(&folder).error.take().map_or(Ok(()), Err)
}
