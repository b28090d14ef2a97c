//! The kinds of event that a running machine gives and a trace holds.

/// What a reference does with memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// A load.
    Read,
    /// A store, or an atomic operation.
    Write,
    /// An instruction fetch.
    Fetch,
}

/// The part of the address space that a reference falls in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Segment {
    /// Code and constants.
    Text,
    /// Static data.
    Data,
    /// The running thread's own frames.
    Stack,
    /// Everything else.
    Shared,
}

impl Segment {
    /// The name that dumps give it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Data => "data",
            Self::Stack => "stack",
            Self::Shared => "shared",
        }
    }
}

/// One memory reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Reference {
    /// Its first byte.
    pub address: u64,
    /// How many bytes it covers.
    pub size: u16,
    /// Read, write or fetch.
    pub access: Access,
    /// Where it falls. Text traces do not say, so theirs are all [`Segment::Data`].
    pub segment: Segment,
}

/// What happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum EventKind {
    /// A fetch, read or write.
    Reference(Reference),
    /// The thread with this id was created.
    ThreadCreate(u64),
    /// The thread with this id ended.
    ThreadExit(u64),
    /// The lock at this address has been taken.
    Lock(u64),
    /// The lock at this address is about to be released.
    Unlock(u64),
    /// The CPU arrived at the barrier at this address.
    Barrier(u64),
    /// The thread left its CPU, to wait on the futex at this address unless that is 0.
    Halted(u64),
}
