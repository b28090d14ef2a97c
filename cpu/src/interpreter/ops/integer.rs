//! Integer operations, conditional moves and window moves.

use std::hint::select_unpredictable;

use twinplane_memory::Cycle;

use super::fusion::{Work, alone};
use super::{EITHER, IMMEDIATE, Op, REGISTER, by_condition, next, opcode, operand2};
use crate::interpreter::Core;
use crate::interpreter::general::general;
use crate::interpreter::threaded::{Cursor, Handler, Operands, Stop, stagger};
use crate::isa::{CodeSet, Instruction, Opcode};
use crate::port::MemoryPort;
use crate::semantics::integer::compute;
use crate::state::test_register;

pub(super) fn select<P: MemoryPort>(instruction: Instruction, operands: Operands) -> Option<Op<P>> {
    let immediate = instruction.immediate().is_some();
    macro_rules! arithmetic {
        ($($name:ident)*) => {
            match instruction.opcode() {
                $(Opcode::$name if immediate => alone::<P, Operate<{ Opcode::$name as u8 }, IMMEDIATE>>(),
                  Opcode::$name => alone::<P, Operate<{ Opcode::$name as u8 }, REGISTER>>(),)*
                _ => return None,
            }
        };
    }
    let condition = instruction.condition();
    let handler: Handler<P> = match (instruction.opcode(), instruction.code_set()) {
        (Opcode::Sethi, _) => {
            return Some((constant, operands.with_constant(instruction.word << 10)));
        }
        (Opcode::Save, _) => save,
        (Opcode::Restore, _) => restore,
        (Opcode::Movr, _) => by_condition!(condition, move_on_register),
        (Opcode::Movcc, Some(CodeSet::Icc)) => by_condition!(condition, move_on_codes, false),
        (Opcode::Movcc, Some(CodeSet::Xcc)) => by_condition!(condition, move_on_codes, true),
        (Opcode::Movcc, _) => move_on_float_codes,
        (Opcode::Wr, _) if instruction.rd() == 0 => write_y,
        _ => arithmetic!(
            Add Sub And Andn Or Orn Xor Xnor Addcc Subcc Andcc Andncc Orcc Xorcc Addc Subc
            Sll Srl Sra Sllx Srlx Srax Mulx Umul Smul Udivx Sdivx Udiv Sdiv
        ),
    };
    Some((handler, operands))
}

pub(super) struct Operate<const OPCODE: u8, const FORM: u8>;

impl<const OPCODE: u8, const FORM: u8> Work for Operate<OPCODE, FORM> {
    #[inline(always)]
    fn run<P: MemoryPort, Next: Work>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
        let (state, operands) = (&mut core.cpu.state, op.operands());
        let (a, b) = (state.r[operands.rs1], operand2::<FORM>(state, operands));
        let Ok(result) = compute(state, const { opcode(OPCODE) }, a, b) else {
            return general(core, op, clock);
        };
        state.r[operands.rd] = result;
        stagger::<OPCODE, FORM>();
        Next::after(core, op, clock)
    }
}

fn constant<P>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    core.cpu.state.r[op.operands().rd] = op.operands().constant().into();
    next(core, op, clock)
}

fn write_y<P>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    let (state, operands) = (&mut core.cpu.state, op.operands());
    state.y = (state.r[operands.rs1] ^ operand2::<EITHER>(state, operands)) as u32;
    next(core, op, clock)
}

#[inline(always)]
fn move_if<P>(holds: bool, core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    let (state, operands) = (&mut core.cpu.state, op.operands());
    let (new, old) = (operand2::<EITHER>(state, operands), state.r[operands.rd]);
    state.r[operands.rd] = select_unpredictable(holds, new, old);
    next(core, op, clock)
}

fn move_on_codes<P, const CONDITION: u8, const WIDE: bool>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
) -> Stop {
    move_if(core.cpu.state.ccr.test(CONDITION, WIDE), core, op, clock)
}

fn move_on_register<P, const CONDITION: u8>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
) -> Stop {
    move_if(test_register(CONDITION, core.cpu.state.r[op.operands().rs1]), core, op, clock)
}

fn move_on_float_codes<P>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    move_if(core.cpu.state.condition_holds(core.code.site(op).instruction()), core, op, clock)
}

fn save<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    let (state, operands) = (&mut core.cpu.state, op.operands());
    if state.save_trap().is_some() {
        return general(core, op, clock);
    }
    let sum = state.r[operands.rs1].wrapping_add(operand2::<EITHER>(state, operands));
    state.save();
    state.r[operands.rd] = sum;
    next(core, op, clock)
}

fn restore<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
    let (state, operands) = (&mut core.cpu.state, op.operands());
    if state.restore_trap().is_some() {
        return general(core, op, clock);
    }
    let sum = state.r[operands.rs1].wrapping_add(operand2::<EITHER>(state, operands));
    state.restore();
    state.r[operands.rd] = sum;
    next(core, op, clock)
}
