//! Why a kernel cannot be booted.

use crate::command_line::MAX_BYTES;

/// Why a kernel cannot be booted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BootError {
    /// The file is a sparc64 program, but lacks a kernel's header.
    #[error(
        "this is a program, not a sparc64 Linux kernel; `twinplane run` runs programs, and \
         linux/build builds a vmlinux"
    )]
    NotAKernel,
    /// The kernel's image is larger than the TLBs can hold.
    #[error("the kernel takes {found} MiB and the TLBs can lock {limit} MiB; build a smaller one")]
    KernelTooLarge {
        /// Its size in MiB.
        found: u64,
        /// The most that fits.
        limit: u64,
    },
    /// The kernel and initrd do not fit in memory.
    #[error("the kernel and the initrd need more than {0} MiB of memory; raise memory.size")]
    MemoryTooSmall(u64),
    /// The command line has this many bytes.
    #[error("the kernel's command line has {0} bytes, and Linux takes {MAX_BYTES}; shorten it")]
    CommandLineTooLong(usize),
    /// This word cannot be written on the command line.
    #[error("the kernel's command line cannot carry `{0}`; use UTF-8 with no `\"` in it")]
    Unquotable(String),
    /// STICK counts at this rate.
    #[error(
        "STICK would count at {0} Hz, and Linux needs from 1 MHz to 2 GHz; change clock_hz or \
         stick_divisor"
    )]
    StickRate(u64),
}
