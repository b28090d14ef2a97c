//! Branches, calls and jumps, and the exits that lead from one block to the next.

use twinplane_memory::Cycle;

use super::fusion::{Dispatch, Work, alone};
use super::{EITHER, Op, by_condition, next, operand2};
use crate::counters::Cause;
use crate::interpreter::Core;
use crate::interpreter::code::{Entry, PipelineId};
use crate::interpreter::general::general;
use crate::interpreter::mode::Mode;
use crate::interpreter::profile::mispredicted;
use crate::interpreter::threaded::{Cursor, Handler, Operands, Stop, Tally};
use crate::isa::{CodeSet, Instruction, Opcode};
use crate::port::MemoryPort;
use crate::state::{test_float, test_register};

/// Charges a mispredict if `wrong`, without a host branch: the host could not predict it either.
#[inline(always)]
pub(in crate::interpreter) fn penalise<P>(core: &mut Core<P>, wrong: bool, clock: Cycle) -> Cycle {
    let penalty = u64::from(core.config.mispredict) * u64::from(wrong);
    core.cpu.counters.mispredicts += u64::from(wrong);
    core.cpu.counters.stalls[Cause::Mispredict as usize] += penalty;
    clock + penalty
}

/// The handler of a conditional branch. Its `immediate` is the predictor's tag, and its `rd` the
/// distance to the taken path.
pub(in crate::interpreter) fn branch<P: MemoryPort>(instruction: Instruction) -> Handler<P> {
    let condition = instruction.condition();
    match instruction.code_set() {
        Some(CodeSet::Icc) => by_condition!(condition, on_codes, false),
        Some(CodeSet::Xcc) => by_condition!(condition, on_codes, true),
        Some(CodeSet::Fcc(0)) => by_condition!(condition, on_first_float_codes),
        Some(CodeSet::Fcc(_)) => on_any_codes,
        None => by_condition!(condition & 7, on_register),
    }
}

#[inline(always)]
fn fork<P: MemoryPort>(taken: bool, core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    #[inline(always)]
    fn go<P: MemoryPort>(taken: bool, core: &mut Core<P>, op: Cursor<P>, mut clock: Cycle) -> Stop {
        if P::TIMED
            && let Some(wrong) = core.predictor.learn(op.operands().immediate as u16, taken)
        {
            if core.is_profiling() && wrong {
                return mispredicted(core, op, clock, if taken { op.operands().rd } else { 1 });
            }
            clock = penalise(core, wrong, clock);
        }
        op.skip(if taken { op.operands().rd } else { 1 }).run(core, clock)
    }
    if taken { go(true, core, op, clock) } else { go(false, core, op, clock) }
}

pub(super) struct OnCodes<const CONDITION: u8, const WIDE: bool>;

impl<const CONDITION: u8, const WIDE: bool> Work for OnCodes<CONDITION, WIDE> {
    #[inline(always)]
    fn run<P: MemoryPort, Next: Work>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
        fork(core.cpu.state.ccr.test(CONDITION, WIDE), core, op, clock)
    }
}

fn on_codes<P: MemoryPort, const CONDITION: u8, const WIDE: bool>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
) -> Stop {
    OnCodes::<CONDITION, WIDE>::run::<P, Dispatch>(core, op, clock)
}

fn on_register<P: MemoryPort, const CONDITION: u8>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
) -> Stop {
    fork(test_register(CONDITION, core.cpu.state.r[op.operands().rs1]), core, op, clock)
}

fn on_first_float_codes<P: MemoryPort, const CONDITION: u8>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
) -> Stop {
    fork(test_float(CONDITION, core.cpu.state.fsr.fcc(0)), core, op, clock)
}

fn on_any_codes<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    fork(core.cpu.state.condition_holds(core.code.site(op).instruction()), core, op, clock)
}

/// `call` at `pc`, which fills the operands. It pushes the return stack if it `returns`.
pub(in crate::interpreter) fn call<P: MemoryPort>(pc: u64, returns: bool) -> Op<P> {
    fn handler<P: MemoryPort, const RETURNS: bool>(
        core: &mut Core<P>,
        op: Cursor<P>,
        clock: Cycle,
    ) -> Stop {
        let pc = op.operands().address();
        core.cpu.state.r[15] = pc;
        if P::TIMED && RETURNS {
            core.predictor.push(pc.wrapping_add(8));
        }
        next(core, op, clock)
    }
    (if returns { handler::<P, true> } else { handler::<P, false> }, Operands::from_address(pc))
}

/// `jmpl` or `return`. Only a return's target is predicted.
pub(in crate::interpreter) fn jump<P: MemoryPort>(
    opcode: Opcode,
    calls: bool,
    returns: bool,
    operands: Operands,
) -> Op<P> {
    let links = operands.rd != crate::state::DISCARD;
    let handler = match (opcode, links) {
        (Opcode::Return, _) => indirect::<P, true, false>,
        (_, false) => indirect::<P, false, false>,
        (_, true) => indirect::<P, false, true>,
    };
    (
        handler,
        Operands { extra: if calls { CALLS } else { u8::from(returns) * RETURNS }, ..operands },
    )
}

const CALLS: u8 = 1;
const RETURNS: u8 = 2;

fn indirect<P: MemoryPort, const RESTORES: bool, const LINKS: bool>(
    core: &mut Core<P>,
    op: Cursor<P>,
    mut clock: Cycle,
) -> Stop {
    let (state, operands) = (&mut core.cpu.state, op.operands());
    let target = state.r[operands.rs1].wrapping_add(operand2::<EITHER>(state, operands));
    if !target.is_multiple_of(4) || RESTORES && state.restore_trap().is_some() {
        return general(core, op, clock);
    }
    if RESTORES {
        state.restore();
    }
    if LINKS {
        let (pc, _) = core.code.locate(core.code.site(op), target);
        state.r[operands.rd] = pc;
        if P::TIMED && operands.extra == CALLS {
            core.predictor.push(pc.wrapping_add(8));
        }
    }
    core.target = target;
    if P::TIMED && (operands.extra != RETURNS || core.predictor.pop() != target) {
        if core.is_profiling() {
            return mispredicted(core, op, clock, 1);
        }
        clock = penalise(core, true, clock);
    }
    next(core, op, clock)
}

/// The end of a path that takes `cycles` and leaves the pipeline in a given state.
pub(in crate::interpreter) fn exit<P: MemoryPort>(
    direct: bool,
    slot_is_pending: bool,
    pipeline: PipelineId,
    cycles: u16,
) -> Op<P> {
    let [rd, rs1, rs2, extra] = pipeline.0.to_le_bytes();
    let handler = match (slot_is_pending, direct) {
        (true, _) => unlinked_exit,
        (false, true) => alone::<P, DirectExit>(),
        (false, false) => indirect_exit,
    };
    (handler, Operands { rd, rs1, rs2, extra, immediate: 0, at: cycles })
}

/// Counts a run of the path that ends here, and returns the clock after it.
#[inline(always)]
fn finish<P>(op: Cursor<P>, clock: Cycle) -> Cycle {
    let tally = op.tally();
    op.set_tally(Tally { count: tally.count.wrapping_add(1), ..tally });
    clock + op.operands().at.into()
}

pub(super) struct DirectExit;

impl Work for DirectExit {
    #[inline(always)]
    fn run<P: MemoryPort, Next: Work>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
        follow_link(core, op, finish(op, clock))
    }
}

#[inline(always)]
fn follow_link<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    if clock < core.horizon && op.tally().epoch == core.code.epoch {
        return op.successor().run(core, clock);
    }
    relink(core, op, clock)
}

#[inline(never)]
fn relink<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    if clock >= core.limit {
        return core.suspend(follow_link, op, clock, 0);
    }
    if op.tally().epoch == core.code.epoch && clock < core.interruption {
        core.port.advance(clock);
        core.suspend(follow_link, op, clock, 0);
        return Stop::Pause;
    }
    core.unlinked = Some(op);
    leave(core, op, clock)
}

fn indirect_exit<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    let clock = finish(op, clock);
    let &Operands { rd, rs1, rs2, extra, .. } = op.operands();
    let pipeline = PipelineId(u32::from_le_bytes([rd, rs1, rs2, extra]));
    core.mode.0 &= !Mode::DELAYED;
    match core.code.jump(Entry::new(core.target, core.mode, pipeline)) {
        Some(successor) if clock < core.horizon => successor.run(core, clock),
        _ => leave(core, op, clock),
    }
}

fn unlinked_exit<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    leave(core, op, finish(op, clock))
}

/// Makes the state precise at an exit, for the core's loop to go on from.
#[inline(never)]
fn leave<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    let site = core.code.site(op);
    (core.cpu.state.pc, core.cpu.state.npc) = core.code.locate(site, core.target);
    core.pipeline = core.code.paths[site.path as usize].pipeline;
    core.cpu.clock = clock;
    Stop::Boundary
}
