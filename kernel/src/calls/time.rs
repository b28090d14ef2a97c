//! The calls that read clocks and sleep.

use twinplane_memory::Cycle;

use super::{Reply, done};
use crate::Kernel;
use crate::clock::{EPOCH_SECONDS, SECOND, TICKS_PER_SECOND};
use crate::errno::{Errno, require};
use crate::thread::Wait;

pub const REALTIME: i32 = 0;
pub const MONOTONIC: i32 = 1;
const PROCESS_TIME: i32 = 2;
const THREAD_TIME: i32 = 3;
/// The flag of a time that is a clock's reading and not a duration.
pub const ABSOLUTE: i32 = 1;

/// Nanoseconds as a `struct timespec`.
pub fn timespec(nanoseconds: u128) -> [u64; 2] {
    [(nanoseconds / SECOND) as u64, (nanoseconds % SECOND) as u64]
}

/// Nanoseconds as a `struct timeval`, whose microseconds are an `int` on sparc64.
pub fn timeval(nanoseconds: u128) -> [u64; 2] {
    let [seconds, fraction] = timespec(nanoseconds);
    [seconds, (fraction / 1000) << 32]
}

/// The nanoseconds in a `struct timespec`.
pub fn from_timespec([seconds, fraction]: [u64; 2]) -> Result<u128, Errno> {
    require(seconds as i64 >= 0 && u128::from(fraction) < SECOND, Errno::EINVAL)?;
    Ok(u128::from(seconds) * SECOND + u128::from(fraction))
}

/// The nanoseconds in a `struct timeval`.
pub fn from_timeval([seconds, fraction]: [u64; 2]) -> Result<u128, Errno> {
    from_timespec([seconds, (fraction >> 32) * 1000])
}

impl Kernel {
    /// A clock's reading, in nanoseconds.
    fn clock(&self, id: i32) -> Result<u128, Errno> {
        const EPOCH: u128 = EPOCH_SECONDS as u128 * SECOND;
        // A negative ID holds a thread or process above three bits, of which this marks a thread.
        const OF_THREAD: i32 = 4;
        Ok(match id {
            REALTIME | 5 | 11 => EPOCH + self.nanoseconds(self.now.0),
            MONOTONIC | 4 | 6 | 7 => self.nanoseconds(self.now.0),
            THREAD_TIME => self.nanoseconds(self.cpu_cycles(self.current)),
            ..0 if id & OF_THREAD != 0 => self
                .nanoseconds(self.cpu_cycles(self.find_thread(!(id >> 3)).or(Err(Errno::EINVAL))?)),
            PROCESS_TIME | ..0 => self.nanoseconds(self.process_cycles()),
            _ => return Err(Errno::EINVAL),
        })
    }

    /// When a clock that keeps pace with the cycle count read zero, before cycle 0.
    pub(super) fn origin(&self, clock: i32) -> Result<u128, Errno> {
        Ok(self.clock(clock)?.saturating_sub(self.nanoseconds(self.now.0)))
    }

    /// The end of the timeout at an address, if that is not null.
    pub(super) fn relative_deadline(&mut self, timeout: u64) -> Result<Option<Cycle>, Errno> {
        let time = (timeout != 0).then(|| from_timespec(self.space.longs(timeout)?)).transpose()?;
        Ok(time.map(|time| self.after(time)))
    }

    /// When a clock reaches the reading at an address, if that is not null.
    pub(super) fn absolute_deadline(
        &mut self,
        clock: i32,
        at: u64,
    ) -> Result<Option<Cycle>, Errno> {
        let time = (at != 0).then(|| from_timespec(self.space.longs(at)?)).transpose()?;
        let origin = self.origin(clock)?;
        Ok(time.map(|time| Cycle(self.cycles(time.saturating_sub(origin)))))
    }

    pub(super) fn clock_gettime(&mut self, clock: i32, time: u64) -> Reply {
        done(self.space.set_longs(time, &timespec(self.clock(clock)?)))
    }

    pub(super) fn clock_getres(&mut self, clock: i32, resolution: u64) -> Reply {
        self.clock(clock)?;
        done(self.space.offer_longs(resolution, &timespec(self.nanoseconds(1).max(1))))
    }

    pub(super) fn gettimeofday(&mut self, time: u64, zone: u64) -> Reply {
        self.space.offer_longs(time, &timeval(self.clock(REALTIME)?))?;
        done(self.space.offer_longs(zone, &[0]))
    }

    pub(super) fn nanosleep(&mut self, clock: i32, flags: i32, time: u64, remainder: u64) -> Reply {
        require(time != 0, Errno::EFAULT)?;
        require(clock >= 0 && !matches!(clock, PROCESS_TIME | THREAD_TIME), Errno::EINVAL)?;
        let (deadline, remainder) = match flags & ABSOLUTE {
            0 => (self.clock(clock).and_then(|_| self.relative_deadline(time))?, remainder),
            _ => (self.absolute_deadline(clock, time)?, 0),
        };
        self.wait_until(Wait::Sleep { remainder }, deadline, Ok(0))
    }

    pub(super) fn times(&mut self, buffer: u64) -> Reply {
        let ticks = |time: u128| (time * u128::from(TICKS_PER_SECOND) / SECOND) as u64;
        self.space.offer_longs(buffer, &[ticks(self.clock(PROCESS_TIME)?), 0, 0, 0])?;
        Ok(ticks(self.clock(MONOTONIC)?))
    }

    pub(super) fn getrusage(&mut self, who: i32, usage: u64) -> Reply {
        const CHILDREN: i32 = -1;
        const MAX_RESIDENT: usize = 4;
        let mut longs = [0; 18];
        if who != CHILDREN {
            require(matches!(who, 0 | 1), Errno::EINVAL)?;
            let clock = if who == 0 { PROCESS_TIME } else { THREAD_TIME };
            longs[..2].copy_from_slice(&timeval(self.clock(clock)?));
            longs[MAX_RESIDENT] = self.space.resident_bytes() / 1024;
        }
        done(self.space.set_longs(usage, &longs))
    }
}
