//! Fused pairs: one handler for two neighbouring operations, which halves their dispatches.
//!
//! Fusing only replaces the first operation's handler. The second keeps its own, so a slow path or
//! a suspension between the two needs to know nothing of it.

use twinplane_memory::Cycle;

use super::EITHER;
use super::control::{DirectExit, OnCodes};
use super::float::Rounded;
use super::integer::Operate;
use super::memory::{Load, Store};
use crate::interpreter::Core;
use crate::interpreter::threaded::{Cursor, Handler, Stop};
use crate::isa::{CodeSet, Instruction, Opcode};
use crate::port::MemoryPort;

/// An operation that can run straight into another.
pub(super) trait Work {
    /// Whether it always sets `FSR.cexc`, so that the operation before it need not.
    const SETS_EXCEPTIONS: bool = false;

    /// Does the operation at `op`, and then `Next` with the one after it.
    fn run<P: MemoryPort, Next: Work>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop;

    /// Goes on with this operation, which is the one after `op`.
    #[inline(always)]
    fn after<P: MemoryPort>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
        Self::run::<P, Dispatch>(core, op.skip(1), clock)
    }
}

/// Whatever operation the slot holds.
pub(super) struct Dispatch;

impl Work for Dispatch {
    #[inline(always)]
    fn run<P: MemoryPort, Next: Work>(core: &mut Core<P>, op: Cursor<P>, clock: Cycle) -> Stop {
        op.run(core, clock)
    }
}

/// The handler of one operation.
pub(super) fn alone<P: MemoryPort, First: Work>() -> Handler<P> {
    First::run::<P, Dispatch>
}

/// What may stand second in a pair.
#[derive(Clone, Copy)]
pub(in crate::interpreter) enum Second {
    Instruction(Instruction),
    DirectExit,
}

/// The operations that fuse with each other: most of what compilers emit in loops.
macro_rules! common {
    ($instruction:expr, $then:ident) => {
        common!(@ $instruction, $then,
            Operate: Add Sub And Or Xor Sllx Srl Sra Subcc;
            Load: Lduw Ldx Lddf;
            Store: Stw Stx Stdf;
            Rounded: Faddd Fsubd Fmuld;
        )
    };
    (@ $instruction:expr, $then:ident, $($work:ident: $($name:ident)*;)*) => {
        match $instruction.opcode() {
            _ if $instruction.is_alternate() => None,
            $($(Opcode::$name => $then!($work<{ Opcode::$name as u8 }, EITHER>),)*)*
            _ => None,
        }
    };
}

fn followed_by<P: MemoryPort, First: Work>(second: Second) -> Option<Handler<P>> {
    macro_rules! pair {
        ($second:ty) => {
            Some(First::run::<P, $second> as Handler<P>)
        };
    }
    match second {
        Second::Instruction(second) => common!(second, pair),
        Second::DirectExit => pair!(DirectExit),
    }
}

fn compare_and_branch<P: MemoryPort, const CONDITION: u8, const WIDE: bool>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
) -> Stop {
    Operate::<{ Opcode::Subcc as u8 }, EITHER>::run::<P, OnCodes<CONDITION, WIDE>>(core, op, clock)
}

/// The handler for two neighbours, if they fuse. Both are in a mode that their own handlers cover.
pub(in crate::interpreter) fn fuse<P: MemoryPort>(
    first: Instruction,
    second: Second,
) -> Option<Handler<P>> {
    if let Second::Instruction(branch) = second
        && first.opcode() == Opcode::Subcc
        && matches!(branch.opcode(), Opcode::Bicc | Opcode::Bpcc)
    {
        return Some(match branch.code_set() {
            Some(CodeSet::Xcc) => {
                super::by_condition!(branch.condition(), compare_and_branch, true)
            }
            _ => super::by_condition!(branch.condition(), compare_and_branch, false),
        });
    }
    macro_rules! start {
        ($first:ty) => {
            followed_by::<P, $first>(second)
        };
    }
    common!(first, start)
}
