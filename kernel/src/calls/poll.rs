//! `poll` and `select`. A call that has to wait is run again whenever a pipe or counter changes.

use twinplane_memory::Cycle;

use super::time::{from_timeval, timespec, timeval};
use super::{Call, Reply};
use crate::Kernel;
use crate::errno::{Errno, require};
use crate::files::MAX_DESCRIPTORS;
use crate::files::readiness::{ERROR, HUNG_UP, IN, INVALID, OUT};
use crate::thread::Wait;

const MILLISECOND: u128 = 1_000_000;

impl Kernel {
    pub(super) fn poll(&mut self, call: &Call) -> Reply {
        let timeout = u128::try_from(call.int(2)).ok().map(|time| self.after(time * MILLISECOND));
        self.poll_until(call, call.deadline.or(timeout))
    }

    pub(super) fn ppoll(&mut self, call: &Call) -> Reply {
        let deadline = call.deadline.or(self.relative_deadline(call[2])?);
        if call[3] != 0 {
            self.mask_for_wait(call[3])?;
        }
        self.poll_until(call, deadline)
    }

    fn poll_until(&mut self, call: &Call, deadline: Option<Cycle>) -> Reply {
        require(call.uint(1) as usize <= MAX_DESCRIPTORS, Errno::EINVAL)?;
        let mut ready = 0;
        for address in (0..call.uint(1).into()).map(|index: u64| call[0].wrapping_add(8 * index)) {
            // A descriptor, the events asked for and the events found.
            let [entry] = self.space.longs(address)?;
            let (number, wanted) = ((entry >> 32) as i32, (entry >> 16) as u16);
            let found = match number {
                ..0 => 0,
                _ => self.files.readiness(number) & (wanted | ERROR | HUNG_UP | INVALID),
            };
            self.space.set_longs(address, &[entry & !0xffff | u64::from(found)])?;
            ready += u64::from(found != 0);
        }
        if ready > 0 { Ok(ready) } else { self.wait_until(Wait::Poll, deadline, Ok(0)) }
    }

    pub(super) fn select(&mut self, call: &Call) -> Reply {
        let timeout =
            (call[4] != 0).then(|| from_timeval(self.space.longs(call[4])?)).transpose()?;
        self.select_until(call, timeout.map(|time| self.after(time)), timeval)
    }

    pub(super) fn pselect(&mut self, call: &Call) -> Reply {
        let deadline = self.relative_deadline(call[4])?;
        if call[5] != 0
            && let [mask @ 1..=u64::MAX] = self.space.longs(call[5])?
        {
            self.mask_for_wait(mask)?;
        }
        self.select_until(call, deadline, timespec)
    }

    fn select_until(
        &mut self,
        call: &Call,
        deadline: Option<Cycle>,
        layout: fn(u128) -> [u64; 2],
    ) -> Reply {
        let count = usize::try_from(call.int(0)).or(Err(Errno::EINVAL))?.min(MAX_DESCRIPTORS);
        let deadline = call.deadline.or(deadline);
        let mut results = Vec::new();
        for (set, events) in [(call[1], IN | HUNG_UP | ERROR), (call[2], OUT | ERROR), (call[3], 0)]
        {
            for first in (0..count).step_by(64).filter(|_| set != 0) {
                let address = set.wrapping_add(first as u64 / 8);
                let ([asked], mut found) = (self.space.longs(address)?, 0u64);
                for bit in (0..(count - first).min(64)).filter(|bit| asked >> bit & 1 == 1) {
                    let readiness = self.files.readiness((first + bit) as i32);
                    require(readiness != INVALID, Errno::EBADF)?;
                    found |= u64::from(readiness & events != 0) << bit;
                }
                results.push((address, found));
            }
        }
        let ready = results.iter().map(|(_, found)| u64::from(found.count_ones())).sum();
        if ready == 0 {
            self.wait_until(Wait::Poll, deadline, Ok(0))?;
        }
        for (address, found) in results {
            self.space.set_longs(address, &[found])?;
        }
        if let Some(deadline) = deadline {
            // As on Linux, a timeout in read-only memory is no error.
            let _ = self.space.offer_longs(call[4], &layout(self.until(deadline)));
        }
        Ok(ready)
    }
}
