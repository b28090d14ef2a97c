//! The active backplane.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.
