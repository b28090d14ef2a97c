//! Instructions of the host's that safe Rust does not offer.
#![allow(unsafe_code)]

/// Starts to fetch a value's first cache line for writing. A store would do that too, but would
/// hold up every store after it.
#[inline(always)]
pub(super) fn claim<T>(_value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes no memory and never faults; hosts without this one ignore it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) _value, options(readonly, nostack, preserves_flags));
    }
}

/// A cheap count of host time, in units of its own.
#[cfg(target_arch = "x86_64")]
pub(super) fn ticks() -> u64 {
    // SAFETY: every x86-64 has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

#[cfg(not(target_arch = "x86_64"))]
pub(super) fn ticks() -> u64 {
    use std::time::Instant;
    static EPOCH: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
    EPOCH.elapsed().as_nanos() as u64
}
