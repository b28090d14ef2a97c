//! A log of what a processor does, for event streams.
//!
//! It costs an unwatched core nothing. A watched one decodes an extra operation before each
//! instruction, and has no filter, so that its loads and stores all take the general path.

use std::collections::BTreeMap;
use std::ops::Range;

use twinplane_memory::Cycle;

use crate::mmu::{Reference, Space};
use crate::state::STACK_BIAS;

/// Whose memory a fetch, load or store is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    /// The trap handlers' own address space.
    Nucleus,
    /// The live frames of [`Watch::stack`].
    Stack,
    /// Anywhere else.
    Program,
}

/// What a processor did.
#[derive(Clone, Copy, Debug)]
pub enum Act {
    /// It began the instruction at the entry's address, which may yet trap.
    Fetch {
        /// What `%o0` held, which after a call is the result.
        result: u64,
    },
    /// That instruction is the first of one of the watched functions, and the entry's address is
    /// where the function returns to.
    Call {
        /// The watched register's value.
        argument: u64,
    },
    /// It completed a load, store or atomic.
    Data {
        /// How many bytes.
        size: u8,
        /// Whether it wrote.
        write: bool,
        /// Whether it read and wrote as one.
        atomic: bool,
    },
}

/// One line of the log.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    /// When the instruction issued.
    pub cycle: Cycle,
    /// The virtual address.
    pub address: u64,
    /// Whose it is.
    pub region: Region,
    /// What happened there.
    pub act: Act,
}

/// What to watch for, and what has been seen.
#[derive(Debug, Default)]
pub struct Watch {
    /// What has happened since the host last emptied this.
    pub log: Vec<Entry>,
    /// Where the running thread's stack may lie.
    pub stack: Range<u64>,
    /// The functions whose calls to log, each with the register of its argument.
    pub(crate) functions: BTreeMap<u64, u8>,
    /// Whether to begin no instruction at or after the limit of a run, and to stop between the
    /// fetch of an instruction and its access. That changes how processors interleave.
    pub(crate) stepped: bool,
    issued: Cycle,
    /// The stack pointer before the instruction, which may load another.
    stack_pointer: u64,
}

impl Watch {
    /// Watches these functions: the address of each, and the register that holds its argument.
    /// A `stepped` core comes back to the host before each access, so that the host can order them.
    pub fn new(functions: impl IntoIterator<Item = (u64, u8)>, stepped: bool) -> Self {
        Self { functions: functions.into_iter().collect(), stepped, ..Self::default() }
    }

    /// When the latest instruction issued. No entry to come is earlier.
    pub fn issued(&self) -> Cycle {
        self.issued
    }

    #[inline]
    pub(crate) fn begin(&mut self, cycle: Cycle, stack_pointer: u64) {
        (self.issued, self.stack_pointer) = (cycle, stack_pointer);
    }

    #[inline]
    pub(crate) fn note(&mut self, address: u64, region: Region, act: Act) {
        self.log.push(Entry { cycle: self.issued, address, region, act });
    }

    #[inline(never)]
    pub(crate) fn note_data(&mut self, reference: Reference, size: u64, atomic: bool) {
        let (address, frame) = (reference.address.0, self.stack_pointer.wrapping_add(STACK_BIAS));
        let region = if reference.space == Space::Nucleus {
            Region::Nucleus
        } else if self.stack.contains(&frame) && (frame..self.stack.end).contains(&address) {
            Region::Stack
        } else {
            Region::Program
        };
        self.note(address, region, Act::Data { size: size as u8, write: reference.write, atomic });
    }
}
