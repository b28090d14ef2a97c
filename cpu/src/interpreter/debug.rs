//! What a debugger sees of a core, and the operation that a debugged core runs before each
//! instruction.
//!
//! That operation pauses by suspending itself. It takes no cycle and leaves no block, so running
//! the core again to the same limit gives just what an unbroken run would have.

use std::collections::BTreeSet;

use twinplane_memory::{Cycle, PhysAddr};

use super::Core;
use super::mode::Mode;
use super::ops::next;
use super::threaded::{Cursor, Stop};
use crate::mmu::{Key, Reference};
use crate::port::MemoryPort;
use crate::processor::Cpu;

/// Virtual addresses whose use pauses a core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watchpoint {
    /// The first.
    pub first: u64,
    /// The last.
    pub last: u64,
    /// Whether loads count.
    pub reads: bool,
    /// Whether stores count.
    pub writes: bool,
}

/// When a core pauses.
#[derive(Clone, Debug, Default)]
pub struct Triggers {
    /// Before the instructions at these addresses.
    pub breakpoints: BTreeSet<u64>,
    /// After these accesses.
    pub watchpoints: Vec<Watchpoint>,
    /// Before every instruction.
    pub always: bool,
    /// Whether privileged code counts.
    pub privileged: bool,
}

/// A pause before an instruction.
#[derive(Clone, Copy, Debug)]
pub struct Pause {
    /// The instruction's address.
    pub pc: u64,
    /// Whether it is privileged code that the triggers leave out.
    pub hidden: bool,
}

#[derive(Clone, Default)]
pub(super) struct Debugging {
    triggers: Triggers,
    touched: Option<Watchpoint>,
    pause: Option<Pause>,
    checks: u64,
    alarm: u64,
}

impl Debugging {
    /// Takes in an access that has completed.
    #[cold]
    pub fn note(&mut self, mode: Mode, reference: Reference, size: u64, atomic: bool) {
        if self.sees(mode) {
            let (first, write) = (reference.address.0, reference.write);
            let touches = |point: &&Watchpoint| {
                (point.writes && write || point.reads && (atomic || !write))
                    && first <= point.last
                    && point.first <= first.saturating_add(size - 1)
            };
            self.touched = self.triggers.watchpoints.iter().find(touches).copied();
        }
    }

    fn sees(&self, mode: Mode) -> bool {
        self.triggers.privileged || !mode.has(Mode::PRIVILEGED)
    }
}

/// A core, whatever its port.
pub trait Debuggee {
    /// Its processor, whose `pc` and `npc` may be stale.
    fn cpu(&mut self) -> &mut Cpu;

    /// The `pc` and `npc` of the next instruction, even in the middle of a block.
    fn position(&self) -> (u64, u64);

    /// Lays its buffered stores over the doubleword that memory holds at `target`.
    fn forward(&self, target: PhysAddr, doubleword: u64) -> u64;

    /// Says when to pause. The first call has to come before the core first runs.
    fn set_triggers(&mut self, triggers: &Triggers);

    /// Why the last run ended early, if it did. Run the core again, to the same limit.
    fn take_pause(&mut self) -> Option<Pause>;

    /// Replaces the watchpoint that its last instruction touched. While there is one, it pauses.
    fn replace_touched(&mut self, touched: Option<Watchpoint>) -> Option<Watchpoint>;

    /// How many instructions it has begun, or paused before. One that traps counts each time.
    fn checks(&self) -> u64;

    /// Has it pause when [`checks`](Self::checks) reaches this.
    fn set_alarm(&mut self, checks: u64);

    /// Has a core that stands at a pause leave its block, so that any register may be changed.
    /// That drains its pipeline, and so changes the run.
    fn leave_block(&mut self);

    /// Says that the debugger wrote to memory that may hold instructions.
    fn memory_changed(&mut self);
}

impl<P: MemoryPort> Debuggee for Core<P> {
    fn cpu(&mut self) -> &mut Cpu {
        &mut self.cpu
    }

    fn position(&self) -> (u64, u64) {
        match &self.suspended {
            Some(suspended) => self.code.locate(self.code.site(suspended.op), self.target),
            None => (self.cpu.state.pc, self.cpu.state.npc),
        }
    }

    fn forward(&self, target: PhysAddr, doubleword: u64) -> u64 {
        self.port.forward(target, doubleword)
    }

    fn set_triggers(&mut self, triggers: &Triggers) {
        self.debugging.get_or_insert_default().triggers.clone_from(triggers);
        // Only an access that the filter does not know is compared with the watchpoints.
        let watches = !triggers.watchpoints.is_empty();
        self.cpu.mmu.filtering = !(watches || self.options.plain || self.watch.is_some());
        if watches {
            (self.key, self.user_key) = (Key::UNFILTERED, Key::UNFILTERED);
        }
    }

    fn take_pause(&mut self) -> Option<Pause> {
        self.debugging.as_mut()?.pause.take()
    }

    fn replace_touched(&mut self, touched: Option<Watchpoint>) -> Option<Watchpoint> {
        std::mem::replace(&mut self.debugging.as_mut()?.touched, touched)
    }

    fn checks(&self) -> u64 {
        self.debugging.as_ref().map_or(0, |debugging| debugging.checks)
    }

    fn set_alarm(&mut self, checks: u64) {
        self.debugging.iter_mut().for_each(|debugging| debugging.alarm = checks);
    }

    fn leave_block(&mut self) {
        if let Some(suspended) = self.suspended.take() {
            self.make_precise(suspended.op, self.cpu.clock);
            self.abandon(suspended.op, false);
        }
    }

    fn memory_changed(&mut self) {
        self.code_changed();
    }
}

/// Pauses before an instruction, if a trigger says so.
pub(super) fn check<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    // With no limit, the core is finishing its block in order to move to another backplane.
    if let Some(debugging) = core.debugging.as_mut().filter(|_| core.limit != Cycle::NEVER) {
        debugging.checks += 1;
        let Triggers { always, breakpoints, .. } = &debugging.triggers;
        let pc = || core.code.locate(core.code.site(op), core.target).0;
        let hidden = !debugging.sees(core.mode);
        let triggered = *always || !breakpoints.is_empty() && breakpoints.contains(&pc());
        if triggered && !hidden
            || debugging.touched.is_some()
            || debugging.checks == debugging.alarm
        {
            debugging.pause = Some(Pause { pc: pc(), hidden });
            return core.suspend(next, op, clock, op.operands().at.into());
        }
    }
    next(core, op, clock)
}
