//! The UltraSPARC III core.
//!
//! Internal to twinplane: only the `twinplane` package has a stable interface.

pub mod config;
mod counters;
mod diagnostics;
pub mod float;
mod interpreter;
pub mod isa;
pub mod mmu;
pub mod port;
mod processor;
mod random;
mod semantics;
pub mod state;
mod timing;
mod vectors;
pub mod vis;
pub mod watch;

pub use counters::{Cause, Counters};
pub use interpreter::{Bytes, Core, CoreOptions, Cost, Profile, Usage};
pub use interpreter::{Debuggee, HostChange, Pause, Triggers, Watchpoint};
pub use processor::{Cpu, Hardware, Request};
pub use random::Replacement;
pub use vectors::Packet;
