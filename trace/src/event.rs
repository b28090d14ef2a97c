//! What a CPU does, as a trace holds it.

pub use twinplane_memory::event::{Access, EventKind, Reference, Segment};

/// The most CPUs that a trace may have.
pub const MAX_CPUS: usize = 1024;

/// Something that one CPU did, and when.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Event {
    /// The CPU's clock. A CPU may have several events in a cycle.
    pub cycle: u64,
    /// What happened.
    pub kind: EventKind,
}
