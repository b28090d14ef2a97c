//! Moving register windows to and from the stack, where the host has to do it.

pub use twinplane_cpu::state::STACK_BIAS;
use twinplane_cpu::state::{State, WINDOWS};

use crate::errno::{Errno, require};
use crate::space::AddressSpace;

/// `%g1`, which holds the number of a system call.
pub const G1: u8 = 1;
/// `%g7`, the thread pointer.
pub const G7: u8 = 7;
/// `%o0`, the first argument and the result.
pub const O0: u8 = 8;
/// `%o1`.
pub const O1: u8 = 9;
/// `%o2`.
pub const O2: u8 = 10;
/// `%sp`.
pub const SP: u8 = 14;
/// `%o7`, where a call leaves its own address.
pub const O7: u8 = 15;
/// The index of `%fp` in a saved window.
pub const SAVED_FP: usize = 14;
/// The index of `%i7` in a saved window.
pub const SAVED_I7: usize = 15;
/// The size of a saved window.
pub const WINDOW_BYTES: u64 = 128;

/// The locals and ins of one frame.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    /// The frame's `%sp`.
    pub sp: u64,
    pub registers: [u64; 16],
}

fn frame(sp: u64) -> Result<u64, Errno> {
    let address = sp.wrapping_add(STACK_BIAS);
    require(address.is_multiple_of(8), Errno::EFAULT).map(|()| address)
}

impl Window {
    /// Writes the window to its frame.
    pub fn store(&self, space: &mut AddressSpace) -> Result<(), Errno> {
        space.set_longs(frame(self.sp)?, &self.registers)
    }

    /// Reads the window of the frame at `sp`.
    pub fn load(space: &mut AddressSpace, sp: u64) -> Result<Self, Errno> {
        Ok(Self { sp, registers: space.longs(frame(sp)?)? })
    }
}

/// The windows that are in registers, from the current one outwards.
pub fn live(state: &State) -> impl Iterator<Item = Window> {
    (0..=state.canrestore.min(WINDOWS - 2)).map(|depth| {
        let window = state.r.cwp() + WINDOWS - depth;
        Window { sp: state.r.window(window + 1)[SAVED_FP], registers: state.r.window(window) }
    })
}

fn keep_only_current(state: &mut State) {
    (state.canrestore, state.cansave) = (0, WINDOWS - 2);
}

/// Sets up a new thread: it has one window, and the nucleus cleans each other before its use.
pub fn begin(state: &mut State) {
    keep_only_current(state);
    state.cleanwin = 0;
}

/// Writes every live window to the stack, and returns those whose frames are not writable.
pub fn flush(state: &mut State, space: &mut AddressSpace) -> Vec<Window> {
    let stranded = live(state).filter(|window| window.store(space).is_err()).collect();
    keep_only_current(state);
    stranded
}

/// Writes every live window to the stack, which has to have room for them.
pub fn flush_all(state: &mut State, space: &mut AddressSpace) -> Result<(), Errno> {
    require(flush(state, space).is_empty(), Errno::EFAULT)
}

/// Reads the current window from the frame that `%sp` now names.
pub fn reload(state: &mut State, space: &mut AddressSpace) -> Result<(), Errno> {
    let window = Window::load(space, state.r[SP])?;
    state.r.set_window(state.r.cwp(), window.registers);
    Ok(())
}
