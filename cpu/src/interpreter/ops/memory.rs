//! Loads and stores of plain memory.
//!
//! A hit is three tests: the horizon, the MMU's filter and the port. One that fails only the first
//! or last goes to the port from here; one that the filter does not know goes to `general`.

use twinplane_memory::{Cycle, PhysAddr, VirtAddr};

use super::fusion::{Work, alone};
use super::{IMMEDIATE, Op, REGISTER, next, opcode, operand2};
use crate::interpreter::Core;
use crate::interpreter::general::general;
use crate::interpreter::mode::Mode;
use crate::interpreter::threaded::{Cursor, Handler, Operands, Stop, stagger};
use crate::interpreter::transfer::{extend, size};
use crate::isa::{Instruction, Opcode};
use crate::port::{self, Access, Kind, MemoryPort};
use crate::semantics::asi;
use crate::state::State;

/// A form with either operand and an ASI: `extra`, or `%asi` if that is zero.
const ALTERNATE: u8 = 3;

pub(super) fn select<P: MemoryPort>(
    instruction: Instruction,
    operands: Operands,
    mode: Mode,
) -> Option<Op<P>> {
    if mode.has(Mode::UNUSUAL) {
        return None;
    }
    let immediate = instruction.immediate().is_some();
    let named = instruction.is_alternate() && !immediate;
    let extra = if named { instruction.bits(5, 8) as u8 } else { 0 };
    macro_rules! pick {
        ($($work:ident: $($name:ident)*;)*) => {
            match instruction.opcode() {
                _ if named && extra == 0 => return None,
                $($(Opcode::$name => match (instruction.is_alternate(), immediate) {
                    (true, _) => alone::<P, $work<{ Opcode::$name as u8 }, ALTERNATE>>(),
                    (_, true) => alone::<P, $work<{ Opcode::$name as u8 }, IMMEDIATE>>(),
                    (_, false) => alone::<P, $work<{ Opcode::$name as u8 }, REGISTER>>(),
                },)*)*
                Opcode::Prefetch if !P::TIMED && !instruction.is_alternate() => next,
                _ => return None,
            }
        };
    }
    let handler: Handler<P> = pick! {
        Load: Ldub Lduh Lduw Ldx Ldsb Ldsh Ldsw Ldf Lddf;
        Store: Stb Sth Stw Stx Stf Stdf;
    };
    Some((handler, Operands { extra, ..operands }))
}

const fn is_float(opcode: Opcode) -> bool {
    matches!(opcode, Opcode::Ldf | Opcode::Lddf | Opcode::Stf | Opcode::Stdf)
}

#[inline(always)]
fn locate<P, const FORM: u8>(
    core: &Core<P>,
    operands: &Operands,
    size: u64,
    write: bool,
) -> Option<(VirtAddr, PhysAddr)> {
    let state = &core.cpu.state;
    let key = match if operands.extra == 0 { state.asi } else { operands.extra } {
        _ if FORM != ALTERNATE => core.key,
        asi::AS_IF_USER_PRIMARY => core.user_key,
        asi::PRIMARY => core.primary_key,
        asi::PRIMARY_NO_FAULT if !write => core.primary_key,
        _ => return None,
    };
    let address = VirtAddr(state.r[operands.rs1]) + operand2::<FORM>(state, operands);
    Some((address, core.cpu.mmu.filtered(address, size, key, write)?))
}

#[inline(always)]
fn deliver(state: &mut State, opcode: Opcode, rd: u8, value: u64) {
    if is_float(opcode) {
        state.f.write(rd, size(opcode), value);
    } else {
        state.r[rd] = extend(opcode, value);
    }
}

#[inline(always)]
fn data(state: &State, opcode: Opcode, rd: u8) -> u64 {
    if is_float(opcode) { state.f.read(rd, size(opcode)) } else { state.r[rd] }
}

pub(super) struct Load<const OPCODE: u8, const FORM: u8>;

impl<const OPCODE: u8, const FORM: u8> Work for Load<OPCODE, FORM> {
    #[inline(always)]
    fn run<P: MemoryPort, Next: Work>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
        let (opcode, operands) = (const { opcode(OPCODE) }, op.operands());
        let Some((address, target)) = locate::<P, FORM>(core, operands, size(opcode), false) else {
            return general(core, op, clock);
        };
        if P::TIMED
            && (clock + operands.at.into() >= core.horizon || !core.port.load_hits(address, target))
        {
            return load_slowly::<P, OPCODE>(core, op, clock, address, target);
        }
        let value = core.memory.load_wrapping(target, size(opcode));
        deliver(&mut core.cpu.state, opcode, operands.rd, value);
        stagger::<OPCODE, FORM>();
        Next::after(core, op, clock)
    }
}

#[inline(never)]
fn load_slowly<P: MemoryPort, const OPCODE: u8>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
    address: VirtAddr,
    target: PhysAddr,
) -> Stop {
    let opcode = const { opcode(OPCODE) };
    let kind = if is_float(opcode) { Kind::FloatLoad } else { Kind::Load };
    let Some(clock) = core.access_at(op, clock, kind, address, target, size(opcode)) else {
        return Stop::Yield;
    };
    let value = core.read(target, size(opcode));
    deliver(&mut core.cpu.state, opcode, op.operands().rd, value);
    next(core, op, clock)
}

pub(super) struct Store<const OPCODE: u8, const FORM: u8>;

impl<const OPCODE: u8, const FORM: u8> Work for Store<OPCODE, FORM> {
    #[inline(always)]
    fn run<P: MemoryPort, Next: Work>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
        let (opcode, operands) = (const { opcode(OPCODE) }, op.operands());
        let Some((address, target)) = locate::<P, FORM>(core, operands, size(opcode), true) else {
            return general(core, op, clock);
        };
        let now = clock + operands.at.into();
        if P::TIMED && (now >= core.horizon || !core.port.store_hits(target, size(opcode), now)) {
            return store_slowly::<P, OPCODE>(core, op, clock, address, target);
        }
        core.memory.store_wrapping(
            target,
            size(opcode),
            data(&core.cpu.state, opcode, operands.rd),
        );
        stagger::<OPCODE, FORM>();
        Next::after(core, op, clock)
    }
}

#[inline(never)]
fn store_slowly<P: MemoryPort, const OPCODE: u8>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
    address: VirtAddr,
    target: PhysAddr,
) -> Stop {
    let opcode = const { opcode(OPCODE) };
    let store =
        port::Store { value: data(&core.cpu.state, opcode, op.operands().rd), mask: u64::MAX };
    match core.access_at(op, clock, Kind::Store(store), address, target, size(opcode)) {
        Some(clock) => next(core, op, clock),
        None => Stop::Yield,
    }
}

impl<P: MemoryPort> Core<P> {
    /// Makes an operation's access, and returns the clock after its stall. If it has to wait for
    /// a later quantum, suspends the operation and returns nothing.
    #[inline(always)]
    fn access_at(
        &mut self,
        op: Cursor<P>,
        clock: Cycle,
        kind: Kind,
        address: VirtAddr,
        target: PhysAddr,
        size: u64,
    ) -> Option<Cycle> {
        let at = op.operands().at.into();
        self.cpu.clock = clock + at;
        self.focus_on(op);
        if self.access(Access { kind, address, target, size }).is_ok() {
            return Some(self.cpu.clock - at);
        }
        self.suspend(|core, op, clock| op.run(core, clock), op, self.cpu.clock - at, at);
        None
    }
}
