//! Built-in guest programs.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.
