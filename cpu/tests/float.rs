//! Floating-point traps as privileged code sees them, which no Linux program can.

use twinplane_cpu::float::{emulate, execute};
use twinplane_cpu::isa::Instruction;
use twinplane_cpu::state::{State, Trap};

const FADDQ: u32 = 0x43;
const FDIVD: u32 = 0x4e;
const FMOVS: u32 = 0x01;
const ACCRUED_INEXACT: u64 = 1 << 5;

fn fpop1(opf: u32, rd: u32) -> Instruction {
    Instruction::decode(2 << 30 | rd << 25 | 0x34 << 19 | opf << 5)
}

fn ftt(state: &State) -> u64 {
    state.fsr.get() >> 14 & 7
}

#[test]
fn quad_and_undefined_operations_trap_as_unimplemented_and_keep_cexc() {
    for opf in [FADDQ, 0x1ff] {
        let mut state = State::new(1);
        state.fsr.set(0x15);
        assert_eq!(execute(&mut state, fpop1(opf, 4)), Err(Trap::FP_EXCEPTION_OTHER));
        assert_eq!(state.fsr.get(), 3 << 14 | 0x15);
    }
}

#[test]
fn emulation_refuses_a_misaligned_quad_register() {
    let mut state = State::new(1);
    assert_eq!(emulate(&mut state, fpop1(FADDQ, 31)), Err(Trap::FP_EXCEPTION_OTHER));
    assert_eq!(ftt(&state), 6);
}

#[test]
fn the_trap_type_outlasts_a_load_of_the_fsr_but_not_the_next_operation() {
    let mut state = State::new(1);
    state.fsr.set(1 << 27);
    assert_eq!(execute(&mut state, fpop1(FDIVD, 4)), Err(Trap::FP_EXCEPTION_IEEE_754));
    state.fsr.set(ACCRUED_INEXACT);
    assert_eq!((ftt(&state), state.fsr.is_fast()), (1, false));
    assert_eq!(execute(&mut state, fpop1(FMOVS, 4)), Ok(()));
    assert_eq!((ftt(&state), state.fsr.is_fast()), (0, true));
}

#[test]
fn no_word_of_the_floating_point_or_vis_spaces_panics() {
    let mut state = State::new(1);
    for n in 0..3 << 17 {
        let fields = (n as u32).wrapping_mul(0x9e37_79b9) & 0x3e07_ffff;
        let instruction = Instruction::decode(2 << 30 | (0x34 + n as u32 % 3) << 19 | fields);
        let noise = u64::wrapping_mul(n, 0x9e37_79b9_7f4a_7c15);
        state.f.set_double(instruction.rs1(), noise);
        state.f.set_double(instruction.rs2(), noise.rotate_left(n as u32));
        state.r.set(instruction.rs2() % 32, noise);
        state.fsr.set(noise >> 20);
        state.set_gsr(noise.swap_bytes());
        if instruction.is_vis() {
            twinplane_cpu::vis::execute(&mut state, instruction);
        } else if instruction.is_fpop() {
            let trapped = emulate(&mut state, instruction).is_err();
            assert_eq!(trapped, ftt(&state) != 0, "{instruction}");
        }
    }
}

#[test]
fn an_ieee_trap_reports_one_exception_and_changes_neither_result_nor_aexc() {
    use twinplane_cpu::float::flag::{INEXACT, OVERFLOW, UNDERFLOW};
    // The dividend, the divisor, the enabled traps, and `cexc`.
    for (a, b, enabled, cexc) in [
        (f64::MAX, 0.3, OVERFLOW | INEXACT, OVERFLOW),
        (f64::MAX, 0.3, INEXACT, INEXACT),
        (f64::MIN_POSITIVE, 3.0, UNDERFLOW | INEXACT, UNDERFLOW),
        (f64::MIN_POSITIVE, 2.0, UNDERFLOW, UNDERFLOW),
    ] {
        let (mut state, tem) = (State::new(1), u64::from(enabled) << 23);
        state.f.set_double(0, a.to_bits());
        state.f.set_double(2, f64::to_bits(b));
        state.fsr.set(tem);
        let divide = Instruction::decode(fpop1(FDIVD, 4).word | 2);
        assert_eq!(execute(&mut state, divide), Err(Trap::FP_EXCEPTION_IEEE_754));
        assert_eq!((state.fsr.get(), state.f.double(4)), (tem | 1 << 14 | u64::from(cexc), 0));
    }
}
