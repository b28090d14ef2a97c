//! Registers in guest memory: the `getcontext` and `setcontext` traps, on which glibc builds
//! `setjmp` too, and the parts that signal frames share with them.

use twinplane_cpu::state::{State, fprs};

use crate::Kernel;
use crate::errno::{Errno, require};
use crate::signal::SignalSet;
use crate::windows::{self, G7, O0, O1, SAVED_FP, SAVED_I7, SP, Window};

// The doublewords of a `ucontext`.
const MASK: usize = 2;
const TSTATE: usize = 4;
const PC: usize = 5;
const NPC: usize = 6;
const Y: usize = 7;
/// `%g1` to `%o7` follow, so register `n` is at this plus `n`.
const REGISTERS: usize = 7;
const FP: usize = 23;
const I7: usize = 24;
const FLOAT: usize = 26;
const FSR: usize = 58;
const GSR: usize = 60;
/// The third byte says whether the floating-point registers are present.
const FLOAT_FLAGS: usize = 62;
const LONGS: usize = 64;

/// Takes from a saved context what a program may choose: the codes, the ASI and where to go on.
pub fn set_control(state: &mut State, tstate: u64, pc: u64, npc: u64) -> Result<(), Errno> {
    require((pc | npc).is_multiple_of(4), Errno::EFAULT)?;
    state.ccr.set((tstate >> 32) as u8);
    state.asi = (tstate >> 24) as u8;
    (state.pc, state.npc) = (pc, npc);
    Ok(())
}

/// Loads the floating-point unit from 32 doubles, an FSR and a GSR.
pub fn set_float(state: &mut State, doubles: &[u64], fsr: u64, gsr: u64) {
    for (register, &value) in (0..64).step_by(2).zip(doubles) {
        state.f.set_double(register, value);
    }
    // Linux's store of the FSR cleared the trap type, and no load brings it back.
    state.fsr.clear_ftt();
    state.fsr.set(fsr);
    state.set_gsr(gsr);
    state.fprs |= fprs::FEF;
}

impl Kernel {
    pub(crate) fn get_context(&mut self) -> Result<(), Errno> {
        let thread = &mut self.threads[self.current];
        let state = &mut *thread.state;
        windows::flush_all(state, &mut self.space)?;
        let window = state.r.window(state.r.cwp());
        let mut context = [0; LONGS];
        context[MASK] = thread.signals.blocked.0;
        context[TSTATE] = state.tstate();
        (context[PC], context[NPC]) = (state.npc, state.npc.wrapping_add(4));
        context[Y] = state.y.into();
        (1..16).for_each(|register| context[REGISTERS + usize::from(register)] = state.r[register]);
        (context[FP], context[I7]) = (window[SAVED_FP], window[SAVED_I7]);
        self.space.set_longs(state.r[O0], &context)?;
        self.skip_instruction();
        Ok(())
    }

    pub(crate) fn set_context(&mut self) -> Result<(), Errno> {
        let state = &mut *self.threads[self.current].state;
        // The frames that are being left may be the very ones that overflowed the stack.
        windows::flush(state, &mut self.space);
        let context: [u64; LONGS] = self.space.longs(state.r[O0])?;
        let with_mask = state.r[O1] != 0;
        let mut window = Window::load(&mut self.space, context[REGISTERS + usize::from(SP)])?;
        (window.registers[SAVED_FP], window.registers[SAVED_I7]) = (context[FP], context[I7]);
        window.store(&mut self.space)?;
        set_control(state, context[TSTATE], context[PC], context[NPC])?;
        state.y = context[Y] as u32;
        for register in (1..16).filter(|&register| register != G7) {
            state.r[register] = context[REGISTERS + usize::from(register)];
        }
        state.r.set_window(state.r.cwp(), window.registers);
        if context[FLOAT_FLAGS].to_be_bytes()[2] != 0 {
            set_float(state, &context[FLOAT..FSR], context[FSR], context[GSR]);
        }
        if with_mask {
            self.set_blocked(SignalSet(context[MASK]));
        }
        Ok(())
    }
}
