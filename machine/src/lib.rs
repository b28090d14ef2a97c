//! Configuration, assembly and the quantum loop.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.

pub mod config;
pub mod output;
pub mod program;

pub use config::{Backplane, ConfigError, MachineConfig};
pub use program::{Program, ProgramError};
