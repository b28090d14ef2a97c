//! The calls that set and read interval timers and POSIX timers.

use twinplane_memory::Cycle;

use super::time::{ABSOLUTE, from_timespec, from_timeval, timespec, timeval};
use super::{Reply, done};
use crate::Kernel;
use crate::clock::{SECOND, Timer, Timers};
use crate::errno::{Errno, require};
use crate::signal::Signal;

const MAX_TIMERS: u32 = 1024;

impl Kernel {
    /// A timer's period and time left, in nanoseconds. The latter is zero only if it is off.
    fn setting(&mut self, id: u32) -> [u128; 2] {
        let timer = self.timers.0.get(&id).copied().unwrap_or_default();
        let left = match timer.deadline {
            // A timer that sends nothing is never fired, so its deadline may be long past.
            Some(deadline) if timer.signal.is_none() && deadline <= self.now => {
                let late = self.nanoseconds(self.now.since(deadline));
                late.checked_rem(timer.period).map_or(0, |phase| timer.period - phase)
            }
            Some(deadline) => self.until(deadline).max(1000),
            None => 0,
        };
        [timer.period, left]
    }

    fn arm(&mut self, id: u32, period: u128, deadline: Option<Cycle>) {
        if let Some(timer) = self.timers.0.get_mut(&id) {
            (timer.period, timer.deadline) = (period, deadline.filter(|&at| at < Cycle::NEVER));
        }
    }

    pub(super) fn alarm(&mut self, seconds: u32) -> Reply {
        let [_, left] = self.setting(0);
        self.arm(0, 0, (seconds != 0).then(|| self.after(u128::from(seconds) * SECOND)));
        Ok(if left == 0 { 0 } else { ((left + SECOND / 2) / SECOND).max(1) as u64 })
    }

    pub(super) fn itimer(&mut self, id: u32, new: Option<u64>, old: u64) -> Reply {
        require(id < Timers::FIRST_POSIX, Errno::EINVAL)?;
        let before = self.setting(id).map(timeval);
        if let Some(new) = new {
            let [a, b, c, d] = if new == 0 { [0; 4] } else { self.space.longs(new)? };
            let (period, first) = (from_timeval([a, b])?, from_timeval([c, d])?);
            self.arm(id, period, (first != 0).then(|| self.after(first)));
        }
        done(self.space.offer_longs(old, before.as_flattened()))
    }

    pub(super) fn posix_timer(&self, id: u32) -> Result<Timer, Errno> {
        self.timers.0.get(&id).copied().filter(|_| id >= Timers::FIRST_POSIX).ok_or(Errno::EINVAL)
    }

    pub(super) fn timer_create(&mut self, clock: i32, event: u64, result: u64) -> Reply {
        const SIGNAL: u32 = 0;
        const NOTHING: u32 = 1;
        const SIGNAL_THREAD: u32 = 4;
        let id = (0..MAX_TIMERS).find(|id| !self.timers.0.contains_key(id)).ok_or(Errno::EAGAIN)?;
        let default = [u64::from(id) << 32, u64::from(Signal::ALRM.number()) << 32, 0];
        let [value, how, thread] = if event == 0 { default } else { self.space.longs(event)? };
        let signal = Signal::new((how >> 32) as i32).ok_or(Errno::EINVAL);
        let (signal, target) = match how as u32 {
            NOTHING => (None, None),
            SIGNAL => (Some(signal?), None),
            SIGNAL_THREAD => (Some(signal?), Some(self.find_thread((thread >> 32) as i32)?)),
            _ => return Err(Errno::EINVAL.into()),
        };
        let timer =
            Timer { origin: self.origin(clock)?, signal, target, value, ..Timer::default() };
        self.space.set_word(result, id)?;
        self.timers.0.insert(id, timer);
        Ok(0)
    }

    pub(super) fn timer_gettime(&mut self, id: u32, setting: u64) -> Reply {
        self.posix_timer(id)?;
        let now = self.setting(id).map(timespec);
        done(self.space.offer_longs(setting, now.as_flattened()))
    }

    pub(super) fn timer_settime(&mut self, id: u32, flags: i32, new: u64, old: u64) -> Reply {
        let [a, b, c, d] = self.space.longs(new)?;
        let (period, first) = (from_timespec([a, b])?, from_timespec([c, d])?);
        let deadline = match flags & ABSOLUTE {
            0 => self.after(first),
            _ => Cycle(self.cycles(first.saturating_sub(self.posix_timer(id)?.origin))),
        };
        self.timer_gettime(id, old)?;
        self.arm(id, period, (first != 0).then_some(deadline));
        Ok(0)
    }

    pub(super) fn timer_delete(&mut self, id: u32) -> Reply {
        self.posix_timer(id)?;
        self.timers.0.remove(&id);
        Ok(0)
    }
}
