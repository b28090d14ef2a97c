//! Copies that share nothing with their originals, for a debugger's checkpoints.

use twinplane_memory::PhysicalMemory;

use crate::{ActivePort, Interconnect};

impl ActivePort {
    /// A port in the same state, with tags of its own, on another memory. It checks no invariant
    /// and logs nothing.
    pub fn duplicate(&self, memory: &PhysicalMemory) -> Self {
        let mut copy = self.clone();
        copy.caches.tags = self.caches.tags.duplicate();
        copy.memory = memory.clone();
        copy.controller.checked = None;
        let ledger = copy.ledger();
        (ledger.log, ledger.log_limit, ledger.moves) = (Vec::new(), 0, None);
        copy
    }
}

impl Interconnect {
    /// The host memory that its tables take.
    pub fn footprint(&self) -> usize {
        size_of_val(&self.pages[..]) + size_of_val(&self.neighbours[..])
    }
}
