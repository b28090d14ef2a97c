//! The system's allocator, with a message and a status in place of an abort when it refuses.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};

use super::failure::FAILED;

const MESSAGE: &[u8] = b"twinplane: out of host memory; raise `ulimit -v`, or ask for less: \
                         fewer CPUs, threads or jobs, or smaller caches or files\n";

struct Exiting;

#[global_allocator]
static ALLOCATOR: Exiting = Exiting;

#[inline]
fn granted(block: *mut u8) -> *mut u8 {
    if block.is_null() { give_up() } else { block }
}

/// Takes no lock and allocates nothing, since any code may have been the caller.
#[cold]
fn give_up() -> ! {
    let _ = rustix::io::write(rustix::stdio::stderr(), MESSAGE);
    signal_hook::low_level::exit(FAILED.into())
}

// SAFETY: each method returns what `System`'s does, or does not return, and none unwinds.
unsafe impl GlobalAlloc for Exiting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        granted(unsafe { System.alloc(layout) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        granted(unsafe { System.alloc_zeroed(layout) })
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the same contract, and the block is `System`'s.
        granted(unsafe { System.realloc(block, layout, size) })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract, and the block is `System`'s.
        unsafe { System.dealloc(block, layout) }
    }
}
