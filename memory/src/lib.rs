//! Guest physical memory.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.
