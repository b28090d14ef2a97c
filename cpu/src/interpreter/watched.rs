//! The operation that a watched core runs before each instruction.

use twinplane_memory::Cycle;

use super::Core;
use super::mode::Mode;
use super::ops::next;
use super::threaded::{Cursor, Handler, Operands, Stop};
use crate::isa::Instruction;
use crate::port::MemoryPort;
use crate::watch::{Act, Region, Watch};

const O0: u8 = 8;
const SP: u8 = 14;
const O7: u8 = 15;
/// A call returns past itself and its delay slot.
const RETURN_OFFSET: u64 = 8;

impl<P: MemoryPort> Core<P> {
    /// Starts a log. Call it before the core first runs.
    pub fn start_watch(&mut self, watch: Watch) {
        self.cpu.mmu.filtering = false;
        self.watch = Some(Box::new(watch));
    }

    /// The log, if one was started.
    pub fn watch(&mut self) -> Option<&mut Watch> {
        self.watch.as_deref_mut()
    }
}

/// The operation that logs the instruction at `pc`. Its `rs1` is the register of a watched
/// function's argument, or zero; its `extra` says whether to stop before the instruction runs.
pub(super) fn announce<P: MemoryPort>(
    watch: &Watch,
    pc: u64,
    instruction: Instruction,
    at: u16,
) -> (Handler<P>, Operands) {
    let rs1 = watch.functions.get(&pc).copied().unwrap_or(0);
    let extra = (watch.stepped && instruction.is_memory()).into();
    (log, Operands { rs1, extra, at, ..Operands::default() })
}

fn log<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    let Some(watch) = &mut core.watch else { return next(core, op, clock) };
    let (operands, r) = (op.operands(), &core.cpu.state.r);
    let at = operands.at.into();
    if watch.stepped && clock + at >= core.limit {
        return core.suspend(log, op, clock, at);
    }
    let (pc, _) = core.code.locate(core.code.site(op), core.target);
    let region = if core.mode.has(Mode::NUCLEUS) { Region::Nucleus } else { Region::Program };
    watch.begin(clock + at, r[SP]);
    watch.note(pc, region, Act::Fetch { result: r[O0] });
    if operands.rs1 != 0 {
        let argument = r[operands.rs1];
        watch.note(r[O7].wrapping_add(RETURN_OFFSET), region, Act::Call { argument });
    }
    if operands.extra != 0 { core.suspend(next, op, clock, at) } else { next(core, op, clock) }
}
