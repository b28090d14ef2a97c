//! Integer arithmetic, logic, moves and the state registers.

use crate::control::{CONDITIONS, FLOAT_CONDITIONS, REGISTER_CONDITIONS};
use crate::random::{CORNERS, Random};
use crate::state::{CCR, FSR, O0, O1, O2, Place, Y};
use crate::suite::{Snippet, Suite};

pub const ARITHMETIC: [&str; 20] = [
    "add", "addcc", "addc", "addccc", "sub", "subcc", "subc", "subccc", "and", "andcc", "andn",
    "andncc", "or", "orcc", "orn", "orncc", "xor", "xorcc", "xnor", "xnorcc",
];
pub const MULTIPLIES: [&str; 5] = ["mulx", "umul", "umulcc", "smul", "smulcc"];
pub const SHIFTS: [(&str, u64); 6] =
    [("sll", 32), ("srl", 32), ("sra", 32), ("sllx", 64), ("srlx", 64), ("srax", 64)];

fn add_case(snippet: &mut Snippet, random: &mut Random, operands: &[(Place, u64)]) {
    let y = random.integer() & 0xffff_ffff;
    snippet.case([(CCR, random.below(256)), (Y, y)].iter().chain(operands).copied());
}

/// An operation on every pair of corners, on random registers, and with immediates.
/// Its second operand is always `allowed`; `finish` sees each snippet with its destination.
fn operation(
    (suite, random): &mut (Suite, Random),
    name: &str,
    allowed: fn(u64) -> bool,
    finish: fn(&mut Snippet, Place),
) {
    let snippet = suite.snippet(format!("{name} %o0, %o1, %o2"));
    for a in CORNERS {
        for b in CORNERS.into_iter().filter(|&b| allowed(b)) {
            add_case(snippet, random, &[(O0, a), (O1, b)]);
        }
    }
    finish(snippet, O2);
    for round in 0..24 {
        let (rs1, rs2, other) = (random.register(), random.writable_register(), random.register());
        let rd = random.pick(&[rs1, rs2, Place::Integer(0), other, other, other]);
        let immediate = Some(random.immediate(13)).filter(|&i| round % 2 == 0 && allowed(i as u64));
        let second = immediate.map_or(rs2.to_string(), |i| i.to_string());
        let snippet = suite.snippet(format!("{name} {rs1}, {second}, {rd}"));
        for _ in 0..12 {
            let a = random.integer();
            let b = std::iter::repeat_with(|| random.integer()).find(|&b| allowed(b)).unwrap();
            add_case(snippet, random, &[(rs1, a), (rs2, b)]);
        }
        finish(snippet, rd);
    }
}

fn operations(names: &[&str], allowed: fn(u64) -> bool, finish: fn(&mut Snippet, Place)) {
    let mut parts = Suite::new();
    names.iter().for_each(|name| operation(&mut parts, name, allowed, finish));
    parts.0.compare_with_qemu();
}

#[test]
fn sums_differences_and_logic_match_qemu() {
    operations(&ARITHMETIC, |_| true, |_, _| {});
}

#[test]
fn tagged_arithmetic_matches_qemu() {
    operations(&["taddcc", "tsubcc"], |_| true, |_, _| {});
}

#[test]
fn multiplies_match_qemu() {
    operations(&MULTIPLIES, |_| true, |_, _| {});
}

#[test]
fn multiply_steps_match_qemu() {
    // The manual leaves the upper half of the result, and `xcc`, undefined.
    operations(
        &["mulscc"],
        |_| true,
        |snippet, rd| {
            snippet.amend(move |_, expected| {
                expected.leave_open(rd, u64::MAX << 32);
                expected.leave_open(CCR, 0xf0);
            });
        },
    );
}

#[test]
fn divides_match_qemu() {
    let names = ["udiv", "udivcc", "sdiv", "sdivcc", "udivx", "sdivx"];
    operations(&names, |divisor| divisor as u32 != 0, |_, _| {});
}

#[test]
fn shifts_counts_and_constants_match_qemu() {
    let (mut suite, mut random) = Suite::new();
    for (name, width) in SHIFTS {
        let by_register = suite.snippet(format!("{name} %o0, %o1, %o2"));
        for count in 0..256 {
            by_register.case([(O0, random.integer()), (O1, random.bits() << 7 | count & 127)]);
        }
        for count in 0..width {
            let (rs1, rd) = (random.register(), random.register());
            let snippet = suite.snippet(format!("{name} {rs1}, {count}, {rd}"));
            snippet.case([(rs1, random.bits())]).case([(rs1, random.integer())]);
            snippet.case([(rs1, u64::MAX)]);
        }
    }
    for _ in 0..64 {
        let (rs2, rd) = (random.register(), random.register());
        let (immediate, high) = (random.immediate(13), random.integer() as u32);
        for code in [
            format!("popc {rs2}, {rd}"),
            format!("popc {immediate}, {rd}"),
            format!("sethi %hi({high}), {rd}"),
            format!("sethi %hi({high}), {rd}; or {rd}, {immediate}, {rs2}"),
        ] {
            suite.snippet(code).case([(rs2, random.integer())]).case([(rs2, random.bits())]);
        }
    }
    suite.compare_with_qemu();
}

#[test]
fn state_registers_match_qemu() {
    let (mut suite, mut random) = Suite::new();
    for register in ["%y", "%ccr", "%asi"] {
        for _ in 0..8 {
            for second in ["%o1".into(), random.immediate(13).to_string()] {
                let code = format!("wr %o0, {second}, {register}; rd {register}, %o2");
                let snippet = suite.snippet(code);
                for _ in 0..8 {
                    snippet.case([(O0, random.integer()), (O1, random.integer())]);
                }
            }
        }
    }
    suite.snippet("rd %pc, %o0; nop; rd %pc, %o1").case([(O0, 0u64)]);
    for code in ["fmovs %f1, %f31", "fmovd %f2, %f32", "fzero %f62", "faddd %f32, %f34, %f0"] {
        suite.snippet(format!("wr %g0, 4, %fprs; {code}; rd %fprs, %o0")).case([(O0, 0u64)]);
    }
    suite.compare_with_qemu();
}

#[test]
fn conditional_moves_match_qemu() {
    let (mut suite, mut random) = Suite::new();
    let moves = |random: &mut Random, width: u32| {
        let (rd, immediate) = (random.writable_register(), random.immediate(width));
        let mut forms = vec![("mov".to_string(), format!("{immediate}, {rd}"))];
        for (name, kind) in [("mov", 'r'), ("fmovs", 's'), ("fmovd", 'd'), ("fmovq", 'q')] {
            let (from, to) = (random.register_of(kind), random.register_of(kind));
            forms.push((name.into(), format!("{from}, {to}")));
        }
        forms
    };
    for (condition, float_condition) in CONDITIONS.into_iter().zip(FLOAT_CONDITIONS) {
        for codes in ["%icc", "%xcc"] {
            for (name, operands) in moves(&mut random, 11) {
                let code = format!("{name}{condition} {codes}, {operands}");
                let snippet = suite.snippet(&code);
                for bits in 0..16u64 {
                    snippet.case([(CCR, bits << 4 | (15 - bits))]);
                }
                let snippet = suite.snippet(format!("cmp %o0, %o1; {code}"));
                for _ in 0..8 {
                    snippet.case([(O0, random.pick(&CORNERS)), (O1, random.pick(&CORNERS))]);
                }
            }
        }
        for (n, shift) in crate::float::FCC_SHIFTS.into_iter().enumerate() {
            for (name, operands) in moves(&mut random, 11) {
                let snippet = suite.snippet(format!("{name}{float_condition} %fcc{n}, {operands}"));
                for fcc in 0..4u64 {
                    snippet.case([(FSR, fcc << shift | random.below(1024))]);
                }
            }
        }
    }
    for condition in REGISTER_CONDITIONS {
        for (name, operands) in moves(&mut random, 10) {
            let name = name.replace("mov", "movr");
            let rs1 = random.writable_register();
            let snippet = suite.snippet(format!("{name}{condition} {rs1}, {operands}"));
            for value in CORNERS {
                snippet.case([(rs1, value)]);
            }
        }
    }
    suite.compare_with_qemu();
}
