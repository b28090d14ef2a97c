//! Threaded code: operations in one array, each of which ends by calling the next one's handler.
//!
//! Fast, because an optimising build turns that call into a jump, with the core, the cursor and
//! the clock in registers. Where it stays a call, the core's horizon bounds the depth.
//!
//! Safe, because a [`Cursor`] only ever points into the [`Arena`], which never moves or shrinks,
//! and because every slot is at all times a whole operation with a real handler. The arena ends in
//! more padding than any step forward covers, and the padding's handler goes no further. Cursors
//! live only in the core that owns the arena.
#![allow(unsafe_code)]

mod duplicate;

use std::cell::Cell;
use std::ptr::NonNull;

use twinplane_memory::Cycle;

use super::Core;

/// Why a run of operations came back to the core's loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    /// The state is precise, and the next block is to be found from `pc`.
    Boundary,
    /// An exit is suspended at the horizon, and may go on at once.
    Pause,
    /// The quantum is over, or the host is needed.
    Yield,
}

/// Runs the operation at a cursor and all that follow. The clock is that of the block's start,
/// plus the stalls since.
pub(super) type Handler<P> = fn(&mut Core<P>, Cursor<P>, Cycle) -> Stop;

/// An operation's decoded fields. What each means is up to its handler.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Operands {
    pub rd: u8,
    pub rs1: u8,
    pub rs2: u8,
    pub extra: u8,
    pub immediate: i16,
    /// The cycles from the block's start to the end of this instruction's group.
    pub at: u16,
}

impl Operands {
    /// Keeps 32 bits in place of `immediate` and `at`.
    pub fn with_constant(self, constant: u32) -> Self {
        Self { immediate: constant as i16, at: (constant >> 16) as u16, ..self }
    }

    #[inline(always)]
    pub fn constant(&self) -> u32 {
        u32::from(self.immediate as u16) | u32::from(self.at) << 16
    }

    /// Keeps 64 bits in place of every field.
    pub fn from_word(word: u64) -> Self {
        let [rd, rs1, rs2, extra] = (word as u32).to_le_bytes();
        Self { rd, rs1, rs2, extra, ..Self::default() }.with_constant((word >> 32) as u32)
    }

    #[inline(always)]
    pub fn word(&self) -> u64 {
        let low = u32::from_le_bytes([self.rd, self.rs1, self.rs2, self.extra]);
        u64::from(low) | u64::from(self.constant()) << 32
    }
}

/// Eight bytes in which every pattern is valid under every reading.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
union Payload {
    operands: Operands,
    /// How often an exit was taken since its counts were last folded.
    runs: u64,
    /// The slot that an exit leads to.
    successor: *const (),
}

// SAFETY: `successor` points into the arena that holds it, and moves between threads with it.
unsafe impl Send for Payload {}

#[repr(C, align(16))]
struct Slot<P> {
    handler: Cell<Handler<P>>,
    payload: Cell<Payload>,
}

/// A position in an arena.
pub(super) struct Cursor<P>(NonNull<Slot<P>>);

impl<P> Clone for Cursor<P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Cursor<P> {}

// SAFETY: a cursor moves between threads only inside the core that owns its arena.
unsafe impl<P> Send for Cursor<P> {}

/// The slots that an exit takes: its operation, and the two of its [`Link`].
pub(super) const EXIT_SLOTS: usize = 3;
/// More than the longest step forward, with an exit's slots after it.
const PADDING: usize = u8::MAX as usize + 1 + EXIT_SLOTS;

impl<P> Cursor<P> {
    #[inline(always)]
    fn slot(&self) -> &Slot<P> {
        // SAFETY: the cursor points at an initialised slot of a live arena; see the module's note.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    pub fn operands(&self) -> &Operands {
        // SAFETY: any bytes are valid operands. An operation's slot is written only while its
        // block is built, when no handler runs.
        unsafe { &(*self.slot().payload.as_ptr()).operands }
    }

    /// The slot `slots` further on. Only for the handler that was given this cursor.
    #[inline(always)]
    pub fn skip(self, slots: u8) -> Self {
        // SAFETY: padding handlers never step, and the padding outlasts any step from before it.
        Self(unsafe { self.0.add(slots.into()) })
    }

    /// Runs the operation here and all that follow.
    #[inline(always)]
    pub fn run(self, core: &mut Core<P>, clock: Cycle) -> Stop {
        self.slot().handler.get()(core, self, clock)
    }

    /// As [`skip`](Self::skip), for the end of a handler.
    #[inline(always)]
    pub fn step<S: Stagger>(self) -> Self {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: this is `skip`, in one instruction with prefixes that 64-bit code ignores.
        #[allow(clippy::pointers_in_nomem_asm_block, reason = "the pointer is only added to")]
        unsafe {
            let mut slot = self.0.as_ptr();
            std::arch::asm!(
                ".fill {prefixes}, 1, 0x2e",
                "add {slot}, {bytes}",
                prefixes = const S::SALT % 7,
                slot = inout(reg) slot,
                bytes = const S::SLOTS as usize * size_of::<Slot<P>>(),
                options(pure, nomem, nostack),
            );
            Self(NonNull::new_unchecked(slot))
        }
        #[cfg(not(target_arch = "x86_64"))]
        self.skip(S::SLOTS)
    }

    /// The link of the exit here.
    #[inline(always)]
    pub fn link(self) -> Link<P> {
        Link(self.skip(1))
    }

    /// The link whose stub is here.
    pub fn as_link(self) -> Link<P> {
        Link(self)
    }
}

/// The length of a step from one handler to the next, in slots and in host code.
///
/// AMD's Zen cores tell indirect jumps apart, in their branch history, by the low bits of each
/// jump's own address. Handlers are aligned and many are of one length, so unless the steps before
/// their jumps differ, a run of them looks all alike and nearly every dispatch is mispredicted.
pub(super) trait Stagger {
    const SLOTS: u8;
    /// Differs between handlers that are alike.
    const SALT: usize;
}

/// The two slots after an exit. The first, the *stub*, holds the count of its runs, and the second
/// its successor. A link that is cut leads to its stub, so following one takes no test.
pub(super) struct Link<P>(Cursor<P>);

impl<P> Link<P> {
    #[inline(always)]
    pub fn count_run(&self) {
        let runs = self.take_runs().wrapping_add(1);
        self.0.slot().payload.set(Payload { runs });
    }

    #[inline(always)]
    pub fn take_runs(&self) -> u64 {
        // SAFETY: any bytes are a valid count.
        unsafe { self.0.slot().payload.replace(Payload { runs: 0 }).runs }
    }

    #[inline(always)]
    pub fn successor(&self) -> Cursor<P> {
        // SAFETY: from `push_exit` on, this holds what `join` wrote: a slot of the same arena.
        unsafe {
            let successor = self.0.skip(1).slot().payload.get().successor;
            Cursor(NonNull::new_unchecked(successor.cast_mut().cast()))
        }
    }

    pub fn join(&self, successor: Cursor<P>) {
        self.0.skip(1).slot().payload.set(Payload { successor: successor.0.as_ptr().cast() });
    }

    pub fn cut(&self) {
        self.join(self.0);
    }
}

/// Has a value loaded straight into one of the host's floating-point registers. The compiler would
/// take it through an integer one if it is also stored, which lengthens every chain of results.
#[inline(always)]
pub(super) fn as_float(bits: u64) -> f64 {
    #[cfg_attr(not(target_arch = "x86_64"), allow(unused_mut))]
    let mut value = f64::from_bits(bits);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: this is no instruction at all.
    unsafe {
        std::arch::asm!("/* {} */", inout(xmm_reg) value, options(pure, nomem, nostack, preserves_flags));
    }
    value
}

fn padding<P>(_: &mut Core<P>, _: Cursor<P>, _: Cycle) -> Stop {
    Stop::Boundary
}

/// The operations of all decoded blocks.
pub(super) struct Arena<P> {
    /// Never grows past the capacity that it starts with, so it never moves.
    slots: Vec<Slot<P>>,
    used: usize,
}

impl<P> Arena<P> {
    /// Reserves room for `capacity` slots; the host commits them as they are used.
    pub fn new(capacity: usize) -> Self {
        let mut slots = Vec::with_capacity(capacity + PADDING);
        slots.resize_with(PADDING, Self::blank);
        Self { slots, used: 0 }
    }

    fn blank() -> Slot<P> {
        Slot { handler: Cell::new(padding), payload: Cell::new(Payload { runs: 0 }) }
    }

    pub fn len(&self) -> usize {
        self.used
    }

    pub fn room(&self) -> usize {
        self.slots.capacity() - PADDING - self.used
    }

    pub fn push(&mut self, handler: Handler<P>, operands: Operands) {
        assert!(self.room() > 0, "room is made before a block is built");
        self.slots.push(Self::blank());
        self.used += 1;
        self.patch(self.used - 1, handler, operands);
    }

    /// Adds an exit, with a count of zero and a link that is cut, and so leads to `stub`.
    pub fn push_exit(&mut self, handler: Handler<P>, operands: Operands, stub: Handler<P>) {
        self.push(handler, operands);
        self.push(stub, Operands::default());
        self.push(padding, Operands::default());
        self.cursor(self.used - EXIT_SLOTS).link().cut();
    }

    pub fn patch(&mut self, index: usize, handler: Handler<P>, operands: Operands) {
        let slot = &self.slots[..self.used][index];
        slot.handler.set(handler);
        slot.payload.set(Payload { operands });
    }

    pub fn set_handler(&mut self, index: usize, handler: Handler<P>) {
        self.slots[..self.used][index].handler.set(handler);
    }

    /// Forgets every operation. The caller drops every cursor.
    pub fn clear(&mut self) {
        self.slots.clear();
        self.slots.resize_with(PADDING, Self::blank);
        self.used = 0;
    }

    pub fn cursor(&self, index: usize) -> Cursor<P> {
        assert!(index <= self.used);
        // SAFETY: the index is inside the vector, whose pointer is not null and covers all of it.
        Cursor(unsafe { NonNull::new_unchecked(self.slots.as_ptr().add(index).cast_mut()) })
    }

    #[inline]
    pub fn index(&self, cursor: Cursor<P>) -> usize {
        (cursor.0.addr().get() - self.slots.as_ptr().addr()) / size_of::<Slot<P>>()
    }
}
