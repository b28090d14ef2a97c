//! Fused pairs: one handler for two neighbouring operations, which halves their dispatches.
//!
//! Fusing only replaces the first operation's handler. The second keeps its own, so a slow path or
//! a suspension between the two needs to know nothing of it.

use twinplane_memory::Cycle;

use super::control::{NOT_ZERO, OnCodes, OnRegister, ZERO};
use super::exit::DirectExit;
use super::float::Rounded;
use super::integer::{Compare, Constant, Move, Operate};
use super::memory::{Load, Store};
use super::{IMMEDIATE, REGISTER};
use crate::interpreter::Core;
use crate::interpreter::threaded::{Cursor, Handler, Stagger, Stop};
use crate::isa::Opcode::{self, *};
use crate::port::MemoryPort;

/// An operation that can run straight into another.
pub(super) trait Work: Sized {
    /// Tells it from others of its length; see [`Stagger`].
    const SALT: u8;
    /// The slots that it takes.
    const SLOTS: u8 = 1;
    /// Whether it always sets `FSR.cexc`, so that the operation before it need not.
    const SETS_EXCEPTIONS: bool = false;

    /// Does this operation, and then `Next`. The handler was given `start`, and did `Before` there.
    fn run<P: MemoryPort, Before: Work, Next: Work>(
        core: &mut Core<P>,
        start: Cursor<P>,
        clock: Cycle,
    ) -> Stop;

    /// Goes on with this operation, once the handler has done `Before` and `Last`.
    #[inline(always)]
    fn after<P: MemoryPort, Before: Work, Last: Work>(
        core: &mut Core<P>,
        start: Cursor<P>,
        clock: Cycle,
    ) -> Stop {
        Self::run::<P, Last, Nothing>(core, start, clock)
    }
}

/// What a handler does before its first operation, and after its last.
pub(super) struct Nothing;

impl Work for Nothing {
    const SALT: u8 = 0;
    const SLOTS: u8 = 0;

    #[inline(always)]
    fn run<P: MemoryPort, Before: Work, Next: Work>(
        core: &mut Core<P>,
        start: Cursor<P>,
        clock: Cycle,
    ) -> Stop {
        start.skip(Before::SLOTS).run(core, clock)
    }

    #[inline(always)]
    fn after<P: MemoryPort, Before: Work, Last: Work>(
        core: &mut Core<P>,
        start: Cursor<P>,
        clock: Cycle,
    ) -> Stop {
        start.step::<(Before, Last)>().run(core, clock)
    }
}

impl<Before: Work, Last: Work> Stagger for (Before, Last) {
    const SLOTS: u8 = Before::SLOTS + Last::SLOTS;
    const SALT: usize = 3 * Before::SALT as usize + Last::SALT as usize;
}

/// The handler of one operation.
pub(super) fn alone<P: MemoryPort, Only: Work>() -> Handler<P> {
    Only::run::<P, Nothing, Nothing>
}

// Every pair is a function in the binary, so operations fuse only with those of a kind of code.
const INTEGER: u8 = 1;
const FLOAT: u8 = 2;
const BOTH: u8 = INTEGER | FLOAT;

/// What an operation does, as far as fusing cares.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::interpreter) enum Kind {
    /// An instruction, with the form of its second operand.
    Instruction(Opcode, u8),
    Compare(u8),
    Move,
    Constant,
    /// A branch on `xcc` if it is `wide`, else on `icc`.
    OnCodes {
        condition: u8,
        wide: bool,
    },
    OnRegister(u8),
    DirectExit,
}

macro_rules! common {
    ($($kind:pat => $work:ty, $code:ident;)*) => {
        fn followed_by<P: MemoryPort, First: Work, const CODE: u8>(
            second: Kind,
        ) -> Option<Handler<P>> {
            match second {
                $($kind => if const { CODE & $code != 0 } {
                    Some(First::run::<P, Nothing, $work>)
                } else {
                    None
                },)*
                Kind::DirectExit => Some(First::run::<P, Nothing, DirectExit>),
                Kind::OnRegister(ZERO) => Some(First::run::<P, Nothing, OnRegister<ZERO>>),
                Kind::OnRegister(NOT_ZERO) => Some(First::run::<P, Nothing, OnRegister<NOT_ZERO>>),
                _ => None,
            }
        }

        fn pair<P: MemoryPort>(first: Kind, second: Kind) -> Option<Handler<P>> {
            match first {
                $($kind => followed_by::<P, $work, $code>(second),)*
                _ => None,
            }
        }
    };
}

// The operations that fuse with each other: most of what compilers emit in loops.
common! {
    Kind::Instruction(Add, REGISTER) => Operate<{ Add as u8 }, REGISTER>, BOTH;
    Kind::Instruction(Add, IMMEDIATE) => Operate<{ Add as u8 }, IMMEDIATE>, BOTH;
    Kind::Instruction(Sub, REGISTER) => Operate<{ Sub as u8 }, REGISTER>, INTEGER;
    Kind::Instruction(And, REGISTER) => Operate<{ And as u8 }, REGISTER>, INTEGER;
    Kind::Instruction(And, IMMEDIATE) => Operate<{ And as u8 }, IMMEDIATE>, INTEGER;
    Kind::Instruction(Or, REGISTER) => Operate<{ Or as u8 }, REGISTER>, INTEGER;
    Kind::Instruction(Xor, REGISTER) => Operate<{ Xor as u8 }, REGISTER>, INTEGER;
    Kind::Instruction(Mulx, REGISTER) => Operate<{ Mulx as u8 }, REGISTER>, INTEGER;
    Kind::Instruction(Sllx, IMMEDIATE) => Operate<{ Sllx as u8 }, IMMEDIATE>, BOTH;
    Kind::Instruction(Srlx, IMMEDIATE) => Operate<{ Srlx as u8 }, IMMEDIATE>, INTEGER;
    Kind::Instruction(Srl, IMMEDIATE) => Operate<{ Srl as u8 }, IMMEDIATE>, INTEGER;
    Kind::Instruction(Sra, IMMEDIATE) => Operate<{ Sra as u8 }, IMMEDIATE>, BOTH;
    Kind::Move => Move, INTEGER;
    Kind::Constant => Constant, INTEGER;
    Kind::Compare(REGISTER) => Compare<REGISTER>, BOTH;
    Kind::Compare(IMMEDIATE) => Compare<IMMEDIATE>, INTEGER;
    Kind::Instruction(Lduw, REGISTER) => Load<{ Lduw as u8 }, REGISTER>, BOTH;
    Kind::Instruction(Lduw, IMMEDIATE) => Load<{ Lduw as u8 }, IMMEDIATE>, INTEGER;
    Kind::Instruction(Ldx, REGISTER) => Load<{ Ldx as u8 }, REGISTER>, INTEGER;
    Kind::Instruction(Ldx, IMMEDIATE) => Load<{ Ldx as u8 }, IMMEDIATE>, BOTH;
    Kind::Instruction(Lddf, REGISTER) => Load<{ Lddf as u8 }, REGISTER>, FLOAT;
    Kind::Instruction(Lddf, IMMEDIATE) => Load<{ Lddf as u8 }, IMMEDIATE>, FLOAT;
    Kind::Instruction(Stw, REGISTER) => Store<{ Stw as u8 }, REGISTER>, INTEGER;
    Kind::Instruction(Stw, IMMEDIATE) => Store<{ Stw as u8 }, IMMEDIATE>, INTEGER;
    Kind::Instruction(Stx, IMMEDIATE) => Store<{ Stx as u8 }, IMMEDIATE>, INTEGER;
    Kind::Instruction(Stdf, REGISTER) => Store<{ Stdf as u8 }, REGISTER>, FLOAT;
    Kind::Instruction(Stdf, IMMEDIATE) => Store<{ Stdf as u8 }, IMMEDIATE>, FLOAT;
    Kind::Instruction(Faddd, REGISTER) => Rounded<{ Faddd as u8 }>, FLOAT;
    Kind::Instruction(Fsubd, REGISTER) => Rounded<{ Fsubd as u8 }>, FLOAT;
    Kind::Instruction(Fmuld, REGISTER) => Rounded<{ Fmuld as u8 }>, FLOAT;
}

fn compare_and_branch<P: MemoryPort, const CONDITION: u8, const WIDE: bool, const FORM: u8>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
) -> Stop {
    Compare::<FORM>::run::<P, Nothing, OnCodes<CONDITION, WIDE>>(core, op, clock)
}

/// The handler for two neighbours, if they fuse.
pub(in crate::interpreter) fn fuse<P: MemoryPort>(first: Kind, second: Kind) -> Option<Handler<P>> {
    let Kind::OnCodes { condition, wide } = second else { return pair(first, second) };
    macro_rules! with {
        ($($argument:tt)*) => { super::by_condition!(condition, compare_and_branch, $($argument)*) };
    }
    Some(match (first, wide) {
        (Kind::Compare(REGISTER), true) => with!(true, REGISTER),
        (Kind::Compare(REGISTER), false) => with!(false, REGISTER),
        (Kind::Compare(IMMEDIATE), true) => with!(true, IMMEDIATE),
        (Kind::Compare(IMMEDIATE), false) => with!(false, IMMEDIATE),
        _ => return None,
    })
}
