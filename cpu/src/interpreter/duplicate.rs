//! Copies of a core, and of what the host did to its processor, for a debugger's replay.

use twinplane_memory::{Cycle, PhysicalMemory};

use super::compile::MAX_BLOCK_SLOTS;
use super::{Core, Suspended};
use crate::counters::Counters;
use crate::processor::Cpu;
use crate::state::State;

impl<P> Core<P> {
    /// A core that will do just what this one would, on a copy of its port and of memory. It keeps
    /// no profile or log. Call it between turns. Only one that `will_run` gets room for more code.
    pub fn duplicate(&self, port: P, memory: PhysicalMemory, will_run: bool) -> Self {
        let slots = MAX_BLOCK_SLOTS.max(if will_run { self.options.code_slots } else { 0 });
        let (code, mut cpu) = (self.code.duplicate(slots), self.cpu.clone());
        cpu.mmu.move_to(&memory);
        // Plain fields are copied by the last line. A cursor must be moved to the new arena.
        let moved = |cursor| code.arena.cursor(self.code.arena.index(cursor));
        Self {
            cpu,
            port,
            memory,
            suspended: self.suspended.as_ref().map(|old| Suspended { op: moved(old.op), ..*old }),
            unlinked: None,
            fetch: self.fetch.clone(),
            predictor: self.predictor.clone(),
            code,
            config: self.config.clone(),
            options: self.options.clone(),
            watch: None,
            debugging: self.debugging.clone(),
            ..*self
        }
    }

    /// The host memory that the core and its decoded code take, without its TLBs and its port's
    /// tables.
    pub fn footprint(&self) -> usize {
        size_of::<Self>() + self.code.footprint()
    }
}

/// All that the host may change of a processor that is halted or has made a request, but its MMU.
pub struct HostChange {
    state: State,
    clock: Cycle,
    counters: Counters,
    halted: bool,
    device_answer: Option<Option<u64>>,
}

impl HostChange {
    /// What the host has left in a processor.
    pub fn of(cpu: &Cpu) -> Self {
        let &Cpu { clock, halted, device_answer, .. } = cpu;
        let (state, counters) = (cpu.state.clone(), cpu.counters.clone());
        Self { state, clock, counters, halted, device_answer }
    }

    /// Leaves the same in a copy of that processor.
    pub fn apply(&self, cpu: &mut Cpu) {
        cpu.state.clone_from(&self.state);
        cpu.counters.clone_from(&self.counters);
        (cpu.clock, cpu.halted, cpu.device_answer) = (self.clock, self.halted, self.device_answer);
    }
}
