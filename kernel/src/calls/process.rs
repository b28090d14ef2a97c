//! The calls that describe the process and the machine, which are the same on every host.

use super::{Reply, done};
use crate::Kernel;
use crate::clock::SECOND;
use crate::errno::{Errno, require};
use crate::files::{MAX_DESCRIPTORS, MAX_TRANSFER};
use crate::signal::MAX_QUEUED;
use crate::thread::MAX_THREADS;

const UNLIMITED: u64 = u64::MAX;

impl Kernel {
    pub(super) fn uname(&mut self, buffer: u64) -> Reply {
        const FIELD_BYTES: usize = 65;
        let fields = ["Linux", "twinplane", "6.1.0", "#1 SMP", "sparc64", "(none)"];
        let padded = fields.map(|field| format!("{field:\0<FIELD_BYTES$}")).concat();
        done(self.space.write(buffer, padded.as_bytes()))
    }

    pub(super) fn sysinfo(&mut self, buffer: u64) -> Reply {
        let mut longs = [0; 14];
        longs[0] = (self.nanoseconds(self.now.0) / SECOND) as u64;
        (longs[4], longs[5]) = (self.space.total_bytes(), self.space.free_bytes());
        // `procs` is a short, and `mem_unit` an int.
        (longs[10], longs[13]) = ((self.threads.iter().len() as u64) << 48, 1 << 32);
        done(self.space.set_longs(buffer, &longs))
    }

    pub(super) fn getrandom(&mut self, buffer: u64, length: u64) -> Reply {
        let length = length.min(MAX_TRANSFER);
        self.space.verify(buffer, length, crate::space::protection::WRITE)?;
        self.space.write(buffer, &self.random.bytes(length as usize))?;
        Ok(length)
    }

    /// Reads and sets limits. Only the stack's can change; the others are the simulator's own.
    pub(super) fn prlimit(&mut self, resource: u32, new: u64, old: u64) -> Reply {
        const STACK: u32 = 3;
        const CORE: u32 = 4;
        const OPEN_FILES: u32 = 6;
        const THREADS: u32 = 7;
        const PENDING_SIGNALS: u32 = 11;
        let limits = match resource {
            STACK => [self.space.stack_limit, UNLIMITED],
            CORE => [0, UNLIMITED],
            OPEN_FILES => [MAX_DESCRIPTORS as u64; 2],
            THREADS => [MAX_THREADS as u64; 2],
            PENDING_SIGNALS => [MAX_QUEUED as u64; 2],
            ..16 => [UNLIMITED; 2],
            _ => return Err(Errno::EINVAL.into()),
        };
        if new != 0 {
            let [soft, hard] = self.space.longs(new)?;
            require(soft <= hard, Errno::EINVAL)?;
            require(hard <= limits[1], Errno::EPERM)?;
            if resource == STACK {
                self.set_stack_limit(soft)?;
            } else if resource != CORE && soft != limits[0] {
                self.warn_once(format!("setrlimit of resource {resource} has no effect"));
            }
        }
        done(self.space.offer_longs(old, &limits))
    }

    pub(super) fn refuse_process(&mut self) -> Reply {
        self.warn_once("a program can start threads but no process: fork fails with ENOSYS".into());
        Err(Errno::ENOSYS.into())
    }

    pub(super) fn refuse_socket(&mut self) -> Reply {
        self.warn_once("a program gets no sockets: socket fails with EAFNOSUPPORT".into());
        Err(Errno::EAFNOSUPPORT.into())
    }
}
