//! Random programs, in which each instruction feeds the next: they find what goes wrong only
//! between instructions, in lazy codes, deferred exceptions and buffered stores.

use crate::control::{CONDITIONS, FLOAT_CONDITIONS, REGISTER_CONDITIONS};
use crate::float::{FAST, random_fsr};
use crate::integer::{ARITHMETIC, MULTIPLIES, SHIFTS};
use crate::memory::{LOADS, STORES};
use crate::random::Random;
use crate::state::{CCR, FSR, MEMORY_START, Place};
use crate::suite::Suite;

/// Few registers, so that most instructions depend on a recent one.
const INTEGERS: [Place; 7] = {
    use Place::Integer;
    [Integer(0), Integer(1), Integer(8), Integer(9), Integer(16), Integer(23), Integer(24)]
};
const DOUBLES: [Place; 4] =
    [Place::Double(0), Place::Double(2), Place::Double(32), Place::Double(62)];
const SINGLES: [Place; 3] = [Place::Single(8), Place::Single(9), Place::Single(11)];
/// Never written. With no division by zero there is no NaN, which QEMU would choose wrongly.
const DIVISOR: Place = Place::Double(20);
/// Points into the memory.
const BASE: Place = Place::Integer(29);

fn integer_instruction(random: &mut Random) -> String {
    let [a, b, rd] = [(); 3].map(|()| random.pick(&INTEGERS));
    let b = if random.below(3) == 0 { random.immediate(10).to_string() } else { b.to_string() };
    let (condition, codes) = (random.pick(&CONDITIONS), random.pick(&["%icc", "%xcc"]));
    match random.below(16) {
        0 => format!("{} {a}, {b}, {rd}", random.pick(&MULTIPLIES)),
        1 => format!("{} {a}, {}, {rd}", random.pick(&SHIFTS).0, random.below(32)),
        2 => format!("mov{condition} {codes}, {b}, {rd}"),
        3 => format!("movr{} {a}, {b}, {rd}", random.pick(&REGISTER_CONDITIONS)),
        4 => format!("rd {}, {rd}", random.pick(&["%ccr", "%y"])),
        5 => format!("sethi %hi({}), {rd}", random.bits() as u32),
        6 => format!("{} {a}, 7, {rd}", random.pick(&["udivx", "sdivx", "udivcc", "sdivcc"])),
        7 | 8 => {
            let (name, _, size) = random.pick(&LOADS[..7]);
            format!("{name} [{BASE} + {}], {rd}", random.below(16 / size) * size)
        }
        9 => {
            let (name, _, size) = random.pick(&STORES[..4]);
            format!("{name} {a}, [{BASE} + {}]", random.below(16 / size) * size)
        }
        _ => match random.pick(&ARITHMETIC) {
            // After logic or a divide QEMU loses their carry and overflow, unless it has had to
            // work out the codes in between. `manual` has the pair without the read.
            name @ ("addccc" | "subccc") => format!("rd %ccr, %g0; {name} {a}, {b}, {rd}"),
            name => format!("{name} {a}, {b}, {rd}"),
        },
    }
}

fn float_instruction(random: &mut Random) -> String {
    let (size, registers) = random.pick(&[('d', &DOUBLES[..]), ('d', &DOUBLES), ('s', &SINGLES)]);
    let [a, b, rd] = [(); 3].map(|()| random.pick(registers));
    let (single, double) = (random.pick(&SINGLES), random.pick(&DOUBLES));
    let (condition, n) = (random.pick(&FLOAT_CONDITIONS), random.below(4));
    match random.below(14) {
        0 => format!("fdiv{size} {a}, {DIVISOR}, {rd}"),
        1 => format!("fsqrt{size} {DIVISOR}, {rd}"),
        2 => format!("{}{size} {a}, {rd}", random.pick(&["fmov", "fneg", "fabs"])),
        3 => format!("fcmp{size} %fcc{n}, {a}, {b}"),
        4 => format!("fmov{size}{condition} %fcc{n}, {a}, {rd}"),
        5 => format!("fdtos {double}, {single}"),
        6 => format!("fstod {single}, {double}"),
        7 => {
            format!("f{size}to{}", random.pick(&[&format!("i {a}, %f24"), &format!("x {a}, %f26")]))
        }
        8 => format!("stx %fsr, [{BASE} + {}]", 8 * random.below(8)),
        9 => format!("std {double}, [{BASE} + 8]"),
        10 => format!("fmul{size} {a}, {DIVISOR}, {rd}"),
        _ => format!("{}{size} {a}, {b}, {rd}", random.pick(&["fadd", "fsub"])),
    }
}

/// A branch forward, whose delay slot is whatever comes next.
fn branch(random: &mut Random) -> String {
    let (annul, target) = (random.pick(&["", ",a"]), 8 + 4 * random.below(3));
    let (name, tested) = match random.below(4) {
        0 => {
            (format!("br{}", random.pick(&REGISTER_CONDITIONS)), random.pick(&INTEGERS).to_string())
        }
        1 => (format!("fb{}", random.pick(&FLOAT_CONDITIONS)), format!("%fcc{}", random.below(4))),
        _ => (format!("b{}", random.pick(&CONDITIONS)), random.pick(&["%icc", "%xcc"]).into()),
    };
    format!("{name}{annul} {tested}, . + {target}; {}", integer_instruction(random))
}

fn programs(generators: &[fn(&mut Random) -> String]) {
    let (mut suite, mut random) = Suite::new();
    for _ in 0..600 {
        let length = 2 + random.below(80);
        let lines: Vec<_> = (0..length).map(|_| random.pick(generators)(&mut random)).collect();
        let snippet = suite.snippet(lines.join("; ") + "; nop; nop");
        for _ in 0..6 {
            let any = random_fsr(&mut random);
            let mut inputs = vec![(FSR, random.pick(&[FAST, FAST, 0, any]))];
            inputs.extend([(BASE, MEMORY_START), (CCR, random.below(256))]);
            inputs.extend(INTEGERS.map(|register| (register, random.integer())));
            let mut number = || (1 + random.below(400)) as f64 / random.pick(&[64.0, 97.0]);
            inputs.extend(DOUBLES.map(|register| (register, number().to_bits())));
            inputs.extend(SINGLES.map(|register| (register, (number() as f32).to_bits().into())));
            inputs.push((DIVISOR, (1.0 + number()).to_bits()));
            snippet.case(inputs);
        }
    }
    suite.compare_with_qemu();
}

#[test]
fn random_integer_programs_match_qemu() {
    programs(&[integer_instruction]);
}

#[test]
fn random_floating_point_programs_match_qemu() {
    programs(&[float_instruction]);
}

#[test]
fn random_programs_with_branches_match_qemu() {
    programs(&[integer_instruction, integer_instruction, float_instruction, branch]);
}
