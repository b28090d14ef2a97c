//! Guest physical memory, and version-controlled memory.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.

mod cell;
pub mod event;
pub mod host;
mod physical;
mod units;
pub mod versioned;

pub use cell::{HostCell, claim_line};
pub use physical::{MemoryError, PhysicalMemory};
pub use units::{CpuId, Cycle, PAGE_BYTES, PAGE_SHIFT, PhysAddr, VirtAddr};
