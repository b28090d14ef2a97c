//! The UltraSPARC III core.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.

pub mod config;
mod counters;
pub mod float;
pub mod isa;
pub mod mmu;
mod processor;
pub mod state;
pub mod vis;

pub use counters::{Cause, Counters};
pub use processor::{Cpu, Hardware, ROI_BEGIN, ROI_END, Request};
