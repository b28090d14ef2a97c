//! Trace formats and trace-driven simulators.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.
