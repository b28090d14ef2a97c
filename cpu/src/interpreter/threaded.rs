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

    /// Keeps an address in place of every field.
    pub fn from_address(address: u64) -> Self {
        let [rd, rs1, rs2, extra] = (address as u32).to_le_bytes();
        Self { rd, rs1, rs2, extra, ..Self::default() }.with_constant((address >> 32) as u32)
    }

    #[inline(always)]
    pub fn address(&self) -> u64 {
        let low = u32::from_le_bytes([self.rd, self.rs1, self.rs2, self.extra]);
        u64::from(low) | u64::from(self.constant()) << 32
    }
}

/// The contents of the two slots after an exit, which are never run.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Tally {
    /// The epoch in which the exit's successor was found.
    pub epoch: u32,
    /// How often the exit was taken since its counts were last folded.
    pub count: u32,
}

/// Eight bytes in which every pattern is valid under every reading.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
union Payload {
    operands: Operands,
    tally: Tally,
    /// Bytes from the exit to its successor's first operation.
    distance: i64,
}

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

/// The slots that an exit takes: its operation, its [`Tally`] and its successor.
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

    /// The tally of the exit here.
    #[inline(always)]
    pub fn tally(self) -> Tally {
        // SAFETY: any bytes are a valid tally.
        unsafe { self.skip(1).slot().payload.get().tally }
    }

    #[inline(always)]
    pub fn set_tally(self, tally: Tally) {
        self.skip(1).slot().payload.set(Payload { tally });
    }

    /// The successor of the exit here; the exit itself until one is set.
    #[inline(always)]
    pub fn successor(self) -> Self {
        // SAFETY: an exit's third slot holds zero or what `set_successor` wrote, which is the
        // distance to a slot of the same arena.
        unsafe { Self(self.0.byte_offset(self.skip(2).slot().payload.get().distance as isize)) }
    }

    pub fn set_successor(self, successor: Self) {
        let distance = successor.0.addr().get().wrapping_sub(self.0.addr().get()) as isize as i64;
        self.skip(2).slot().payload.set(Payload { distance });
    }
}

/// Shifts the rest of a handler by a few bytes, which depend on `A` and `B`.
///
/// AMD's Zen cores tell indirect jumps apart, in their branch history, by the low bits of each
/// jump's own address. Handlers are aligned and many are of one length, so without this, a run of
/// them looks all alike and nearly every dispatch is mispredicted.
#[inline(always)]
pub(super) fn stagger<const A: u8, const B: u8>() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: this is one instruction that does nothing.
    unsafe {
        std::arch::asm!(
            ".nops {bytes}",
            bytes = const 1 + (2 * A as usize + 5 * B as usize) % 10,
            options(nomem, nostack, preserves_flags),
        );
    }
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
        Slot { handler: Cell::new(padding), payload: Cell::new(Payload { distance: 0 }) }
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

    /// Adds an exit, with a count of zero and no successor.
    pub fn push_exit(&mut self, handler: Handler<P>, operands: Operands) {
        self.push(handler, operands);
        for _ in 1..EXIT_SLOTS {
            self.push(padding, Operands::default());
        }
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
