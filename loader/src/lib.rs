//! ELF files to segments and symbols.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.
