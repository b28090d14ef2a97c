//! The exits that lead from one block to the next.

use twinplane_memory::Cycle;

use super::Op;
use super::fusion::{Work, alone};
use crate::interpreter::Core;
use crate::interpreter::code::{Entry, PipelineId};
use crate::interpreter::mode::Mode;
use crate::interpreter::threaded::{Cursor, Operands, Stop};
use crate::port::MemoryPort;

/// The end of a path that takes `cycles` and leaves the pipeline in a given state.
pub(in crate::interpreter) fn exit<P: MemoryPort>(
    direct: bool,
    slot_is_pending: bool,
    pipeline: PipelineId,
    cycles: u16,
) -> Op<P> {
    let [rd, rs1, rs2, extra] = pipeline.0.to_le_bytes();
    let operands = Operands { rd, rs1, rs2, extra, immediate: 0, at: cycles };
    match (slot_is_pending, direct) {
        (true, _) => (unlinked_exit, operands),
        (false, true) => (alone::<P, DirectExit>(), Operands::from_word(cycles.into())),
        (false, false) => (indirect_exit, operands),
    }
}

/// Counts a run of the path that ends here, and returns the clock after it.
#[inline(always)]
fn finish<P>(op: Cursor<P>, clock: Cycle) -> Cycle {
    op.link().count_run();
    clock + op.operands().at.into()
}

/// An exit to a known block. Its operands are its path's cycles.
pub(super) struct DirectExit;

impl Work for DirectExit {
    const SALT: u8 = 0;

    #[inline(always)]
    fn run<P: MemoryPort, Before: Work, Next: Work>(
        core: &mut Core<P>,
        start: Cursor<P>,
        clock: Cycle,
    ) -> Stop {
        let op = start.skip(Before::SLOTS);
        op.link().count_run();
        follow_link(core, op, clock + op.operands().word())
    }
}

#[inline(always)]
fn follow_link<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    if clock < core.horizon {
        return op.link().successor().run(core, clock);
    }
    at_horizon(core, op, clock)
}

#[cold]
#[inline(never)]
fn at_horizon<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    if clock >= core.limit {
        return core.suspend(follow_link, op, clock, 0);
    }
    if clock >= core.interruption {
        return leave(core, op, clock);
    }
    core.port.advance(clock);
    core.suspend(follow_link, op, clock, 0);
    Stop::Pause
}

/// Where a link leads while it is cut.
pub(in crate::interpreter) fn relink<P: MemoryPort>(
    core: &mut Core<P>,
    stub: Cursor<P>,
    clock: Cycle,
) -> Stop {
    core.unlinked = Some(stub.as_link());
    leave(core, stub, clock)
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
