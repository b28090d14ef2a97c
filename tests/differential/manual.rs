//! What QEMU 7.2 gets wrong or cannot run, with answers worked out from the SPARC V9 and
//! UltraSPARC III manuals, and signals as Linux numbers them.

use crate::float::{AEXC_SHIFT, FAST, INEXACT, INVALID, ROUNDING_SHIFT, UNDERFLOW};
use crate::state::*;
use crate::suite::Suite;

const DIVISION_BY_ZERO: u64 = 2;
const OVERFLOW: u64 = 8;
const TEM_SHIFT: u32 = 23;
const NON_STANDARD: u64 = 1 << 22;

const SIGILL: u64 = 4;
const SIGEMT: u64 = 7;
const SIGFPE: u64 = 8;

const A: Place = Place::Double(0);
const B: Place = Place::Double(2);
const RESULT: Place = Place::Double(4);
const ONE: u64 = 1f64.to_bits();
const HALF: u64 = 0.5f64.to_bits();
const THREE: u64 = 3f64.to_bits();
const LARGEST: u64 = f64::MAX.to_bits();
const SMALLEST_NORMAL: u64 = f64::MIN_POSITIVE.to_bits();
/// A third, rounded to nearest, which is down.
const THIRD: u64 = 0x3fd5_5555_5555_5555;

/// Adds a snippet with one case, and all that it changes.
pub fn expect(suite: &mut Suite, code: &str, inputs: &[(Place, u64)], changes: &[(Place, u64)]) {
    let changes = changes.to_vec();
    suite.snippet(code).case(inputs.iter().copied()).amend(move |_, expected| {
        changes.iter().for_each(|&(place, value)| expected.set(place, value));
    });
}

/// The exceptions in both `cexc` and `aexc`.
fn raised(exceptions: u64) -> u64 {
    exceptions << AEXC_SHIFT | exceptions
}

#[test]
fn tininess_is_detected_before_rounding() {
    let (mut suite, _) = Suite::new();
    // (1 - 2^-52)(1 + 2^-52) is just under one, and rounds to it at any exponent.
    for fsr in [0, FAST] {
        let changes = |place, bits| [(place, bits), (FSR, raised(UNDERFLOW | INEXACT))];
        let inputs = [(A, ONE - 2), (B, SMALLEST_NORMAL + 1), (FSR, fsr)];
        expect(&mut suite, "fmuld %f0, %f2, %f4", &inputs, &changes(RESULT, SMALLEST_NORMAL));
        let inputs = [(A, 0x3f7f_fffe_0080_0001), (FSR, fsr)];
        expect(&mut suite, "fmuls %f0, %f1, %f4", &inputs, &changes(Place::Single(4), 1 << 23));
        let inputs = [(A, f64::from(f32::MIN_POSITIVE).to_bits() - 1), (FSR, fsr)];
        expect(&mut suite, "fdtos %f0, %f4", &inputs, &changes(Place::Single(4), 1 << 23));
        // From just above, the same result is no underflow.
        let inputs = [(A, f64::from(f32::MIN_POSITIVE).to_bits() + 1), (FSR, fsr)];
        let changes = [(Place::Single(4), 1 << 23), (FSR, raised(INEXACT))];
        expect(&mut suite, "fdtos %f0, %f4", &inputs, &changes);
    }
    suite.compare_with_manual();
}

#[test]
fn an_enabled_exception_raises_sigfpe_and_leaves_result_and_aexc_alone() {
    let (mut suite, _) = Suite::new();
    let (divide, multiply) = ("fdivd %f0, %f2, %f4", "fmuld %f0, %f2, %f4");
    // The code, its operands, the enabled traps, `cexc`, and `si_code`.
    for (code, a, b, enabled, cexc, si_code) in [
        (divide, ONE, 0, DIVISION_BY_ZERO, DIVISION_BY_ZERO, 3),
        (multiply, LARGEST, THREE, OVERFLOW, OVERFLOW, 4),
        (multiply, LARGEST, THREE, OVERFLOW | INEXACT, OVERFLOW, 4),
        (multiply, LARGEST, THREE, INEXACT, INEXACT, 6),
        (multiply, SMALLEST_NORMAL, HALF, UNDERFLOW, UNDERFLOW, 5),
        (divide, SMALLEST_NORMAL, THREE, INEXACT, INEXACT, 6),
        (divide, ONE, THREE, INEXACT, INEXACT, 6),
        (divide, 0, 0, INVALID, INVALID, 7),
        ("fcmped %f0, %f2", ONE, u64::MAX, INVALID, INVALID, 7),
        ("fdtoi %f0, %f4", LARGEST, 0, INVALID, INVALID, 7),
        ("fdivq %f0, %f0, %f4", 0, 0, INVALID, INVALID, 7),
    ] {
        for accrued in [0, FAST] {
            let fsr = enabled << TEM_SHIFT | accrued;
            let changes = [(FSR, fsr | cexc), (SIGNAL, SIGFPE), (SIGNAL_CODE, si_code)];
            expect(&mut suite, code, &[(A, a), (B, b), (FSR, fsr)], &changes);
        }
    }
    let fsr = (INVALID | OVERFLOW | UNDERFLOW | DIVISION_BY_ZERO) << TEM_SHIFT;
    let changes = [(RESULT, THIRD), (FSR, fsr | raised(INEXACT))];
    expect(&mut suite, divide, &[(A, ONE), (B, THREE), (FSR, fsr)], &changes);
    suite.compare_with_manual();
}

#[test]
fn interval_mode_overrides_the_rounding_direction() {
    const UP: u64 = 2;
    let (mut suite, _) = Suite::new();
    let divide = "fdivd %f0, %f2, %f4";
    for mode in 0..8 {
        for (fsr, own) in [(FAST, THIRD), (UP << ROUNDING_SHIFT, THIRD + 1)] {
            let result = if mode < 4 { own } else { THIRD + u64::from(mode == 4 + UP) };
            let gsr = mode << 25 | 0x2a;
            let inputs = [(A, ONE), (B, THREE), (FSR, fsr), (O0, gsr), (GSR, 7 << 25 | 0x2a)];
            let changes = [(RESULT, result), (FSR, fsr | raised(INEXACT)), (GSR, gsr)];
            expect(&mut suite, &format!("siam {mode}; {divide}"), &inputs, &changes);
            expect(&mut suite, &format!("wr %o0, 0, %gsr; {divide}"), &inputs, &changes);
        }
    }
    suite.compare_with_manual();
}

#[test]
fn non_standard_mode_flushes_subnormals_to_zero() {
    let (mut suite, _) = Suite::new();
    for (a, b, result, exceptions) in [
        (SMALLEST_NORMAL | 1 << 63, HALF, 1 << 63, UNDERFLOW | INEXACT),
        (SMALLEST_NORMAL - 1, LARGEST, 0, INEXACT),
        (THREE, ONE, THREE, 0),
    ] {
        let fsr = NON_STANDARD | FAST;
        let changes = [(RESULT, result), (FSR, fsr | raised(exceptions))];
        expect(&mut suite, "fmuld %f0, %f2, %f4", &[(A, a), (B, b), (FSR, fsr)], &changes);
    }
    suite.compare_with_manual();
}

#[test]
fn integer_traps_raise_their_signals_and_change_nothing() {
    let (mut suite, _) = Suite::new();
    let division = [(SIGNAL, SIGFPE), (SIGNAL_CODE, 1)];
    for name in ["udiv", "udivcc", "sdiv", "sdivcc", "udivx", "sdivx"] {
        // The 32-bit divides see only the low half of the divisor.
        let zero = if name.ends_with('x') { 0 } else { 1 << 32 };
        expect(&mut suite, &format!("{name} %o0, %o1, %o2"), &[(O1, zero)], &division);
        expect(&mut suite, &format!("{name} %o0, 0, %g0"), &[], &division);
    }
    let tag_overflow = [(SIGNAL, SIGEMT), (SIGNAL_CODE, 1)];
    let (add, subtract) = ("taddcctv %o0, %o1, %o2", "tsubcctv %o0, %o1, %o2");
    for (code, a, b) in
        [(add, 1, 4), (add, 0x7fff_fffc, 4), (subtract, 4, 2), (subtract, 1 << 31, 4)]
    {
        expect(&mut suite, code, &[(O0, a), (O1, b)], &tag_overflow);
    }
    // Overflow in 64 bits alone does not trap: `xcc` is N and V, `icc` is Z and C.
    expect(&mut suite, add, &[(O0, (1 << 63) - 4), (O1, 4)], &[(O2, 1 << 63), (CCR, 0xa5)]);
    expect(&mut suite, subtract, &[(O0, 4), (O1, 8)], &[(O2, -4i64 as u64), (CCR, 0x99)]);
    for code in ["rdpr %pstate, %o0", "wrpr %g0, 0, %pil", "done", "retry", "saved", "restored"] {
        expect(&mut suite, code, &[], &[(SIGNAL, SIGILL), (SIGNAL_CODE, 5)]);
    }
    suite.compare_with_manual();
}

#[test]
fn partial_stores_write_the_elements_that_the_mask_selects() {
    const DATA: u64 = 0x1122_3344_5566_7788;
    let (mut suite, _) = Suite::new();
    // Mask bit 0 is the least significant element of the register, in either byte order.
    for (space, mask, written) in [
        (0xc0, 0x00, 0),
        (0xc0, 0x1c1, 0xffff_0000_0000_00ff),
        (0xc2, 0x15, 0x0000_ffff_0000_ffff),
        (0xc2, 0x08, 0xffff_0000_0000_0000),
        (0xc4, 0x05, 0x0000_0000_ffff_ffff),
        (0xc4, 0x03, u64::MAX),
    ] {
        let old = 0xaaaa_aaaa_aaaa_aaaa;
        let new = DATA & written | old & !written;
        for (variant, memory) in [(0, new), (1, new), (8, new.swap_bytes()), (9, new.swap_bytes())]
        {
            let code = format!("stda %f0, [%o0 + %o1] {:#x}", space + variant);
            let inputs = [(A, DATA), (O0, MEMORY_START), (O1, mask), (Place::Memory(0), old)];
            expect(&mut suite, &code, &inputs, &[(Place::Memory(0), memory)]);
        }
    }
    suite.compare_with_manual();
}

#[test]
fn doubles_need_only_word_alignment() {
    let (mut suite, _) = Suite::new();
    let (first, second) = (Place::Memory(0), Place::Memory(8));
    let inputs =
        [(O0, MEMORY_START + 4), (first, 1 << 32 | 2), (second, 3 << 32 | 4), (A, 5 << 32 | 6)];
    expect(&mut suite, "ldd [%o0], %f0", &inputs, &[(A, 2 << 32 | 3)]);
    expect(&mut suite, "std %f0, [%o0]", &inputs, &[(first, 1 << 32 | 5), (second, 6 << 32 | 4)]);
    suite.compare_with_manual();
}

#[test]
fn a_quad_is_one_datum_of_sixteen_bytes_in_either_order() {
    const HIGH: u64 = 0x0011_2233_4455_6677;
    const LOW: u64 = 0x8899_aabb_ccdd_eeff;
    let (mut suite, _) = Suite::new();
    let big = [HIGH, LOW];
    let little = [LOW.swap_bytes(), HIGH.swap_bytes()];
    for (form, space, [first, second]) in
        [("", "", big), ("a", "0x80", big), ("a", "0x88", little), ("a", "%asi", little)]
    {
        for (offset, register) in [(0, 0), (16, 28), (8, 32), (240, 60)] {
            let memory = [(Place::Memory(offset), first), (Place::Memory(offset + 8), second)];
            let quad = [(Place::Double(register), HIGH), (Place::Double(register + 2), LOW)];
            let address = [(O0, MEMORY_START + offset), (ASI, 0x89)];
            let load = format!("ldq{form} [%o0] {space}, %f{register}");
            expect(&mut suite, &load, &[address, memory].concat(), &quad);
            let store = format!("stq{form} %f{register}, [%o0] {space}");
            expect(&mut suite, &store, &[address, quad].concat(), &memory);
        }
    }
    suite.compare_with_manual();
}

#[test]
fn a_sum_with_carry_sets_carry_and_overflow_after_logic() {
    let (mut suite, _) = Suite::new();
    for (code, a, result, ccr) in [
        ("tst %o0; addccc %o0, 1, %o1", u64::MAX, 0, 0x55),
        ("tst %o0; addccc %o0, 1, %o1", 0x7fff_ffff, 0x8000_0000, 0x0a),
        ("tst %o0; subccc %o0, 1, %o1", 0, u64::MAX, 0x99),
    ] {
        expect(&mut suite, code, &[(O0, a)], &[(O1, result), (CCR, ccr)]);
    }
    suite.compare_with_manual();
}
