//! The handlers of common instructions, and the choice among them.
//!
//! A handler covers the usual case in a few host instructions. Whatever else may happen, it leaves
//! to [`general`], before it has changed anything.

pub(super) mod control;
pub(super) mod exit;
mod float;
pub(super) mod fusion;
mod integer;
mod memory;

use twinplane_memory::Cycle;

use fusion::Kind;

use super::general::general;
use super::mode::Mode;
use super::profile::blame;
use super::threaded::{Cursor, Handler, Operands, Stop};
use super::{Core, CoreOptions};
use crate::isa::{Class, Field, Instruction, Opcode};
use crate::port::{MemoryPort, Stall};
use crate::processor::{ROI_BEGIN, ROI_END, Request};
use crate::state::{DISCARD, FloatRegisters, State};

/// An operation, ready to be placed.
type Op<P> = (Handler<P>, Operands);

/// An operation, and what it may fuse as.
type Choice<P> = (Op<P>, Option<Kind>);

// The forms of the second operand that a handler may be made for.
const REGISTER: u8 = 0;
const IMMEDIATE: u8 = 1;
const EITHER: u8 = 2;

fn form(instruction: Instruction) -> u8 {
    if instruction.immediate().is_some() { IMMEDIATE } else { REGISTER }
}

#[inline(always)]
fn operand2<const FORM: u8>(state: &State, operands: &Operands) -> u64 {
    match FORM {
        REGISTER => state.r[operands.rs2],
        IMMEDIATE => operands.immediate as u64,
        _ => state.r[operands.rs2] | operands.immediate as u64,
    }
}

/// Marks the path that calls it as rare.
#[cold]
#[inline(always)]
fn rarely() {}

/// Goes on with the operation after `op`.
#[inline(always)]
pub(super) fn next<P>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    op.skip(1).run(core, clock)
}

/// Charges an operation a stall, and goes on `skip` slots further.
#[inline(always)]
fn stall<P: MemoryPort>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
    stall: Stall,
    skip: u8,
) -> Stop {
    let Stall { cause, cycles } = stall;
    core.cpu.counters.stalls[cause as usize] += cycles;
    if core.is_profiling() {
        return blame(core, op, clock + cycles, cause, cycles, skip);
    }
    op.skip(skip).run(core, clock + cycles)
}

/// The usual reading of an instruction's fields. The second operand is `rs2` plus `immediate`, as
/// one of the two is always zero; floating-point registers are offsets.
pub(super) fn operands(instruction: Instruction, at: u16) -> Operands {
    let place = |field: Field, register: u8| match field.singles() {
        0 => register,
        singles => FloatRegisters::offset(register, 4 * u64::from(singles)),
    };
    let row = instruction.row;
    let immediate = instruction.immediate();
    let discards = row.rd == Field::R && instruction.rd() == 0 && row.class != Class::Store;
    Operands {
        rd: if discards { DISCARD } else { place(row.rd, instruction.rd()) },
        rs1: place(row.rs1, instruction.rs1()),
        rs2: if immediate.is_some() { 0 } else { place(row.rs2, instruction.rs2()) },
        extra: 0,
        immediate: immediate.unwrap_or(0) as i16,
        at,
    }
}

/// The operation for an instruction that is no control transfer; nothing if it has no effect.
/// `is_usual` allows the accesses that [`memory`] makes quickest.
pub(super) fn select<P: MemoryPort>(
    instruction: Instruction,
    operands: Operands,
    mode: Mode,
    is_usual: bool,
    options: &CoreOptions,
) -> Option<Choice<P>> {
    if instruction.opcode() == Opcode::Sethi && instruction.rd() == 0 {
        let constant = instruction.bits(0, 22);
        let marks = options.roi_markers && matches!(constant, ROI_BEGIN | ROI_END);
        return marks.then(|| (mark(constant == ROI_BEGIN, operands), None));
    }
    let special = if instruction.needs_fpu() && !mode.has(Mode::FPU) {
        None
    } else if instruction.is_memory() {
        memory::select(instruction, operands, mode, is_usual)
    } else if instruction.is_fpop() || instruction.is_vis() {
        let kind = Kind::Instruction(instruction.opcode(), REGISTER);
        Some((float::select(instruction, operands), Some(kind)))
    } else {
        integer::select(instruction, operands)
    };
    Some(special.unwrap_or(((general, operands), None)))
}

/// Tells the host that the region of interest begins or ends, without leaving the block.
pub(super) fn mark<P: MemoryPort>(begins: bool, operands: Operands) -> Op<P> {
    fn handler<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
        let at = op.operands().at.into();
        if clock + at >= core.limit {
            return core.suspend(handler, op, clock, at);
        }
        core.request =
            Some(if op.operands().extra == 1 { Request::RoiBegin } else { Request::RoiEnd });
        core.suspend(next, op, clock, at)
    }
    (handler, Operands { extra: begins.into(), ..operands })
}

/// Sets the FPRS dirty bit in `extra`. Code that is entered with the bit set does without.
pub(super) fn set_dirty<P>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    core.cpu.state.fprs |= op.operands().extra;
    core.mode.0 |= op.operands().extra;
    next(core, op, clock)
}

/// Picks `$handler::<P, CONDITION, ...>` for a condition known only at run time.
macro_rules! by_condition {
    ($condition:expr, $handler:ident $(, $argument:tt)*) => {{
        macro_rules! with {
            ($value:literal) => { $handler::<P, $value $(, $argument)*> as Handler<P> };
        }
        [
            with!(0), with!(1), with!(2), with!(3), with!(4), with!(5), with!(6), with!(7),
            with!(8), with!(9), with!(10), with!(11), with!(12), with!(13), with!(14), with!(15),
        ][usize::from($condition & 15)]
    }};
}
use by_condition;

/// The opcode that a handler's constant parameter stands for.
const fn opcode(number: u8) -> Opcode {
    crate::isa::TABLE[number as usize].opcode
}
