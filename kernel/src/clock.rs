//! The guest's clocks and interval timers, all read off the cycle count.

use std::collections::BTreeMap;

use twinplane_memory::Cycle;

use crate::Kernel;
use crate::signal::{Info, Signal, code};
use crate::thread::Tid;

/// The unit of `times`.
pub const TICKS_PER_SECOND: u64 = 100;
/// The real-time clock at cycle 0, and the time of every file: 9 September 2001.
pub const EPOCH_SECONDS: u64 = 1_000_000_000;
/// Nanoseconds in a second.
pub const SECOND: u128 = 1_000_000_000;
/// The shortest period of a timer, in cycles, so that a program gets on between its signals.
const MIN_PERIOD: u64 = 20_000;

/// A timer that sends a signal.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timer {
    pub deadline: Option<Cycle>,
    /// In nanoseconds; zero if it fires once.
    pub period: u128,
    /// The reading of its clock at cycle 0, in nanoseconds.
    pub origin: u128,
    pub signal: Option<Signal>,
    /// The thread that the signal is for, if not the process.
    pub target: Option<Tid>,
    /// The signal's `si_value`.
    pub value: u64,
    /// How many expiries the signal delivered last stood for, less one.
    pub overrun: u32,
}

impl Timer {
    /// When it next sends its signal, if it has one.
    fn next_signal(&self) -> Option<Cycle> {
        self.signal.and(self.deadline)
    }
}

/// The timers by ID. The first three are those of `setitimer`.
#[derive(Clone, Debug)]
pub struct Timers(pub BTreeMap<u32, Timer>);

impl Default for Timers {
    fn default() -> Self {
        let timer = |signal| Timer { signal: Some(signal), ..Timer::default() };
        Self((0..).zip([Signal::ALRM, Signal::VTALRM, Signal::PROF].map(timer)).collect())
    }
}

impl Timers {
    /// The first ID that `timer_create` gives.
    pub const FIRST_POSIX: u32 = 3;

    /// When one next sends a signal.
    pub fn next(&self) -> Option<Cycle> {
        self.0.values().filter_map(Timer::next_signal).min()
    }

    /// Records the overrun count of a timer's signal that a thread has taken.
    pub fn note_delivery(&mut self, info: &Info) {
        if let Some(timer) = self.0.get_mut(&((info.fields[0] >> 32) as u32))
            && info.code == code::TIMER
        {
            timer.overrun = info.fields[0] as u32;
        }
    }
}

impl Kernel {
    /// The length of so many cycles.
    pub(crate) fn nanoseconds(&self, cycles: u64) -> u128 {
        u128::from(cycles) * SECOND / u128::from(self.options.clock_hz)
    }

    /// The cycles that last at least so long, up to [`Cycle::NEVER`].
    pub(crate) fn cycles(&self, nanoseconds: u128) -> u64 {
        let cycles = nanoseconds.saturating_mul(self.options.clock_hz.into()).div_ceil(SECOND);
        cycles.min(Cycle::NEVER.0.into()) as u64
    }

    /// The moment that is so long from now.
    pub(crate) fn after(&self, nanoseconds: u128) -> Cycle {
        self.now.saturating_add(self.cycles(nanoseconds))
    }

    /// The time from now to a moment.
    pub(crate) fn until(&self, moment: Cycle) -> u128 {
        self.nanoseconds(moment.since(self.now))
    }

    /// The processor time of all threads, living or not.
    pub(crate) fn process_cycles(&self) -> u64 {
        let living = self.threads.iter().map(|(tid, _)| self.cpu_cycles(tid));
        living.fold(self.threads.exited_cycles, u64::saturating_add)
    }

    /// Sends the signals of the timers that are due, and sets the periodic ones again.
    pub(crate) fn fire_timers(&mut self) {
        let due = |timer: &Timer| timer.next_signal().filter(|&deadline| deadline <= self.now);
        let timers = self.timers.0.iter();
        let due: Vec<_> = timers.filter_map(|(&id, t)| Some((id, *t, due(t)?))).collect();
        for (id, timer, deadline) in due {
            let period = self.cycles(timer.period).max(MIN_PERIOD);
            let missed = if timer.period == 0 { 0 } else { self.now.since(deadline) / period };
            let next = deadline.saturating_add((missed + 1).saturating_mul(period));
            let deadline = Some(next).filter(|&next| timer.period != 0 && next < Cycle::NEVER);
            self.timers.0.insert(id, Timer { deadline, ..timer });
            self.signal_expiry(id, timer, missed);
        }
    }

    fn signal_expiry(&mut self, id: u32, timer: Timer, missed: u64) {
        let Some(signal) = timer.signal else { return };
        let pending = match timer.target {
            None => &mut self.signals.pending,
            Some(tid) if self.threads.get(tid).is_some() => &mut self.threads[tid].signals.pending,
            Some(_) => return,
        };
        let tagged = |overrun: u64| u64::from(id) << 32 | overrun.min(i32::MAX as u64);
        if let Some(info) = pending.of_timer(id) {
            info.fields[0] = tagged(u64::from(info.fields[0] as u32) + missed + 1);
            return;
        }
        let info = match id {
            ..Timers::FIRST_POSIX => Info { signal, code: code::KERNEL, fields: [0; 2] },
            _ => Info { signal, code: code::TIMER, fields: [tagged(missed), timer.value] },
        };
        // With the queue full the expiry is lost, and there is no caller to tell.
        let _ = self.send_signal(timer.target, info);
    }
}
