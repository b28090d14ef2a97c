//! The UltraSPARC III core.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.
