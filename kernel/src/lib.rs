//! Linux system calls, threads and signals for static programs.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.
