//! One integer of guest memory, by its address on the host.
//!
//! Loads acquire and stores release, which gives the guest total store order on any host. A guest
//! may race accesses of different sizes on one word; Rust's model leaves that case to the hardware,
//! and every supported host defines it.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

/// A big-endian integer of 1, 2, 4 or 8 bytes that host threads share.
#[derive(Clone, Copy)]
pub struct HostCell<'a> {
    host: *mut u8,
    size: u64,
    memory: PhantomData<&'a AtomicU64>,
}

/// Runs `$body` with `$atomic` bound to a cell's atomic, and `$int` to its integer type.
macro_rules! with_atomic {
    ($cell:ident, |$atomic:ident: $int:ident| $body:expr) => {
        match $cell.size {
            1 => with_atomic!(@ $cell, AtomicU8, u8, $atomic, $int, $body),
            2 => with_atomic!(@ $cell, AtomicU16, u16, $atomic, $int, $body),
            4 => with_atomic!(@ $cell, AtomicU32, u32, $atomic, $int, $body),
            _ => with_atomic!(@ $cell, AtomicU64, u64, $atomic, $int, $body),
        }
    };
    (@ $cell:ident, $type:ty, $plain:ty, $atomic:ident, $int:ident, $body:expr) => {{
        type $int = $plain;
        // SAFETY: the caller of `new` has vouched for this.
        let $atomic = unsafe { <$type>::from_ptr($cell.host.cast()) };
        $body
    }};
}

/// Starts to fetch the host's cache line at an address, for writing. A store would do that too, but
/// later, and while it holds up every store after it.
#[inline(always)]
pub fn claim_line<T>(_address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes no memory and never faults; hosts without this one ignore it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) _address, options(readonly, nostack, preserves_flags));
    }
}

#[allow(clippy::unnecessary_cast, reason = "one body serves all four sizes")]
impl HostCell<'_> {
    /// The integer of `size` bytes at `host`. Any size but 1, 2 and 4 counts as 8.
    ///
    /// # Safety
    ///
    /// `host` is aligned to the size, and for the cell's lifetime its bytes stay mapped and are
    /// only used atomically.
    #[inline(always)]
    pub unsafe fn new(host: *mut u8, size: u64) -> Self {
        Self { host, size, memory: PhantomData }
    }

    /// Its value.
    #[inline(always)]
    pub fn load(self) -> u64 {
        with_atomic!(self, |atomic: Int| Int::from_be(atomic.load(Acquire)) as u64)
    }

    /// Stores the low bytes of `value`.
    #[inline(always)]
    pub fn store(self, value: u64) {
        claim_line(self.host);
        with_atomic!(self, |atomic: Int| atomic.store((value as Int).to_be(), Release))
    }

    #[inline]
    pub(crate) fn swap(self, value: u64) -> u64 {
        with_atomic!(self, |atomic: Int| {
            Int::from_be(atomic.swap((value as Int).to_be(), SeqCst)) as u64
        })
    }

    #[inline]
    pub(crate) fn compare_and_swap(self, expected: u64, value: u64) -> u64 {
        with_atomic!(self, |atomic: Int| {
            let (expected, value) = ((expected as Int).to_be(), (value as Int).to_be());
            let (Ok(old) | Err(old)) = atomic.compare_exchange(expected, value, SeqCst, SeqCst);
            Int::from_be(old) as u64
        })
    }
}
