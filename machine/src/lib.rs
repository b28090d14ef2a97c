//! Configuration, assembly and the quantum loop.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.
