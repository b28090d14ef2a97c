//! Caches, the store buffer and the MOESI protocol.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.

pub mod config;
