//! Guest physical memory.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.

mod physical;
mod units;

pub use physical::{MemoryError, PhysicalMemory};
pub use units::{CpuId, Cycle, PAGE_BYTES, PAGE_SHIFT, PhysAddr, VirtAddr};
