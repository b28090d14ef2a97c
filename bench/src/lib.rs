//! Studies of the simulator, and their reports.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.
//!
//! A study measures, saves what it measured in a [`Folder`], and makes its report from the saved
//! form alone, so that `twinplane report` gives the same page later.

pub mod balance;
pub mod determinism;
mod error;
mod files;
mod folder;
mod guest;
pub mod report;
pub mod shell;
mod spread;
pub mod sweep;

pub use error::{Error, Result};
pub use folder::{Folder, Header, Study};
pub use guest::{Failure, Watcher, read_input};
use spread::Spread;
