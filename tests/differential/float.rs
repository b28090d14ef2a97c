//! Floating point in every rounding mode, with and without inexact already accrued.

use crate::random::Random;
use crate::state::{FSR, Place, State};
use crate::suite::{Expected, Suite};

pub const FCC_SHIFTS: [u32; 4] = [10, 32, 34, 36];
pub const ROUNDING_SHIFT: u32 = 30;
pub const AEXC_SHIFT: u32 = 5;
pub const INEXACT: u64 = 1;
pub const UNDERFLOW: u64 = 4;
pub const INVALID: u64 = 16;
/// Round to nearest with inexact accrued, in which the interpreter uses the host's arithmetic.
pub const FAST: u64 = INEXACT << AEXC_SHIFT;
const CODES_AND_EXCEPTIONS: u64 = 0x3f_0000_0fff;

/// Any rounding mode, codes and exceptions, with no trap enabled.
pub fn random_fsr(random: &mut Random) -> u64 {
    random.bits() & (3 << ROUNDING_SHIFT | CODES_AND_EXCEPTIONS)
}

/// A floating-point format, by the widths of its fields.
#[derive(Clone, Copy)]
struct Format {
    exponent: u32,
    fraction: u32,
}

impl Format {
    fn of(letter: char) -> Self {
        match letter {
            's' => Format { exponent: 8, fraction: 23 },
            'd' => Format { exponent: 11, fraction: 52 },
            _ => Format { exponent: 15, fraction: 112 },
        }
    }

    fn sign(self) -> u128 {
        1 << (self.exponent + self.fraction)
    }

    fn bias(self) -> i64 {
        (1 << (self.exponent - 1)) - 1
    }

    /// Two to a power, or zero or infinity beyond the normal range.
    fn power(self, exponent: i64) -> u128 {
        ((exponent + self.bias()).clamp(0, 2 * self.bias() + 1) as u128) << self.fraction
    }

    fn quiet(self) -> u128 {
        1 << (self.fraction - 1)
    }

    fn is_nan(self, bits: u128) -> bool {
        bits & (self.sign() - 1) > self.power(self.bias() + 1)
    }

    fn corners(self) -> Vec<u128> {
        let [normal, one, infinity] = [1 - self.bias(), 0, self.bias() + 1].map(|e| self.power(e));
        let nans = [infinity | self.quiet() | 5, infinity | self.quiet() >> 1 | 9];
        let numbers = [0, 1, normal - 1, normal, one - 1, one, one + 1, infinity - 1, infinity];
        numbers.into_iter().chain(nans).flat_map(|bits| [bits, bits | self.sign()]).collect()
    }

    /// A number near the edge of some format or integer, or an ordinary one; its fraction is
    /// random, short (so that results are exact or ties), or nearly all ones.
    fn random(self, random: &mut Random) -> u128 {
        let (bias, digits) = (self.bias(), i64::from(self.fraction));
        let edges = [bias, -bias, bias / 2, -bias / 2, digits, -digits, 31, 63, 127, -127, -149];
        let exponent = match random.below(4) {
            0 | 1 => 0,
            2 => random.pick(&edges),
            _ => random.pick(&[bias, -bias, 1023, -1023, -1074, -900, -450, 16]),
        };
        let all = (1 << self.fraction) - 1;
        let noise = (u128::from(random.bits()) << 64 | u128::from(random.bits())) & all;
        let cut = random.below(self.fraction as u64 + 1);
        let fraction = random.pick(&[noise, noise, noise >> cut << cut, all ^ noise >> cut, 0]);
        let exponent = (exponent + random.below(5) as i64 - 2).min(bias);
        random.pick(&[0, self.sign()]) | self.power(exponent) | fraction
    }
}

fn corners(letter: char) -> Vec<u128> {
    match letter {
        'i' | 'x' => crate::random::CORNERS.map(u128::from).to_vec(),
        _ => Format::of(letter).corners(),
    }
}

fn operand(random: &mut Random, letter: char) -> u128 {
    match letter {
        'i' | 'x' => random.integer().into(),
        _ => Format::of(letter).random(random),
    }
}

fn register(random: &mut Random, letter: char) -> Place {
    random.register_of(match letter {
        'i' => 's',
        'x' => 'd',
        _ => letter,
    })
}

/// An instruction's registers and formats.
#[derive(Clone, Copy)]
struct Operands {
    from: char,
    to: char,
    rs1: Option<Place>,
    rs2: Place,
    rd: Place,
}

impl Operands {
    /// Where QEMU 7.2 departs from appendix B of the SPARC V9 manual.
    fn amend(self, before: &State, expected: &mut Expected) {
        if matches!(self.from, 'i' | 'x') {
            return;
        }
        let (from, b) = (Format::of(self.from), before.get(self.rs2));
        if matches!(self.to, 'i' | 'x') {
            // A NaN with its sign set converts to the most negative integer; QEMU ignores the sign.
            if from.is_nan(b) && b & from.sign() != 0 {
                expected.set(self.rd, if self.to == 'i' { 1u64 << 31 } else { 1 << 63 });
            }
            return;
        }
        let to = Format::of(self.to);
        // A signalling NaN is invalid in every conversion; QEMU overlooks it in those that widen.
        if to.fraction > from.fraction && from.is_nan(b) && b & from.quiet() == 0 {
            expected.set(FSR, expected.state.word(FSR) | INVALID << AEXC_SHIFT | INVALID);
        }
        // Of two NaNs the second wins, unless only the first signals; QEMU chooses as the x87 does.
        if let Some(a) = self.rs1.map(|rs1| before.get(rs1))
            && from.is_nan(a)
            && from.is_nan(b)
        {
            let nan = if a & from.quiet() < b & from.quiet() { a } else { b };
            let sign = if nan & from.sign() == 0 { 0 } else { to.sign() };
            let fraction = (nan % (1 << from.fraction)) << (to.fraction - from.fraction);
            expected.set(self.rd, sign | to.power(to.bias() + 1) | to.quiet() | fraction);
        }
        // QEMU detects tininess after rounding, so it misses underflows that round up to normal.
        if expected.state.get(self.rd) & !to.sign() == to.power(1 - to.bias())
            && expected.state.word(FSR) & (INEXACT | UNDERFLOW) == INEXACT
        {
            expected.leave_open(FSR, UNDERFLOW << AEXC_SHIFT | UNDERFLOW);
        }
    }
}

/// QEMU's quad compares get the `fcc` right, but clear other fields and accrue invalid for a quiet NaN.
fn quad_compare(
    name: &str,
    fcc: usize,
    sources: [Place; 2],
) -> impl Fn(&State, &mut Expected) + use<> {
    let (quad, ordered, field) = (Format::of('q'), name == "fcmpeq", 3 << FCC_SHIFTS[fcc]);
    move |before, expected| {
        let signals = |bits| quad.is_nan(bits) && (ordered || bits & quad.quiet() == 0);
        let cexc = INVALID * u64::from(sources.iter().any(|&source| signals(before.get(source))));
        let kept = before.word(FSR) >> AEXC_SHIFT << AEXC_SHIFT & !field;
        expected.set(FSR, kept | expected.state.word(FSR) & field | cexc << AEXC_SHIFT | cexc);
    }
}

/// Runs an instruction on corners and on random operands. `from` and `to` are the letters of its
/// formats; a compare, whose `to` is `c`, writes no register.
fn instruction(
    suite: &mut Suite,
    random: &mut Random,
    name: &str,
    binary: bool,
    [from, to]: [char; 2],
) {
    // Quad precision costs a trap and has no fast path, so it gets fewer cases.
    let hardware = from != 'q' && to != 'q';
    for round in 0..8 {
        let rs2 = register(random, from);
        let other = std::iter::repeat_with(|| register(random, from)).find(|&r| r != rs2);
        let rs1 = other.filter(|_| binary).map(|r| if round == 1 { rs2 } else { r });
        let rd = if from == to && round == 2 { rs2 } else { register(random, to) };
        let sources = rs1.map_or(rs2.to_string(), |rs1| format!("{rs1}, {rs2}"));
        let snippet = match to {
            'c' => {
                let snippet = suite.snippet(format!("{name} %fcc{}, {sources}", round % 4));
                if hardware {
                    snippet
                } else {
                    snippet.amend(quad_compare(name, round % 4, [rs1.unwrap(), rs2]))
                }
            }
            _ => suite.snippet(format!("{name} {sources}, {rd}")).amend(move |before, expected| {
                Operands { from, to, rs1, rs2, rd }.amend(before, expected)
            }),
        };
        let mut case = |a: u128, b: u128, fsr: u64| {
            snippet.case(rs1.map(|rs1| (rs1, a)).into_iter().chain([(rs2, b), (FSR, fsr.into())]));
        };
        let modes = [0, 1, 2, 3].map(|rounding| rounding << ROUNDING_SHIFT);
        if round == 0 {
            for a in if binary { corners(from) } else { vec![0] } {
                for b in corners(from) {
                    modes.into_iter().chain([FAST]).for_each(|fsr| case(a, b, fsr));
                }
            }
        }
        for _ in 0..if hardware { 40 } else { 15 } {
            let (a, b) = (operand(random, from), operand(random, from));
            // Neighbours cancel, and divide to nearly one.
            let b = random.pick(&[b, b, b, b, a ^ b & 3]);
            let stale = random.bits() & CODES_AND_EXCEPTIONS;
            let more = [FAST | stale, random_fsr(random)];
            modes.into_iter().chain(more).for_each(|fsr| case(a, b, fsr));
        }
    }
}

fn arithmetic(format: char) {
    let (mut suite, mut random) = Suite::new();
    for name in ["fadd", "fsub", "fmul", "fdiv", "fsqrt", "fmov", "fneg", "fabs"] {
        let binary = matches!(name, "fadd" | "fsub" | "fmul" | "fdiv");
        instruction(&mut suite, &mut random, &format!("{name}{format}"), binary, [format; 2]);
    }
    for name in ["fcmp", "fcmpe"] {
        instruction(&mut suite, &mut random, &format!("{name}{format}"), true, [format, 'c']);
    }
    suite.compare_with_qemu();
}

#[test]
fn single_precision_matches_qemu() {
    arithmetic('s');
}

#[test]
fn double_precision_matches_qemu() {
    arithmetic('d');
}

#[test]
fn emulated_quad_precision_matches_qemu() {
    arithmetic('q');
}

#[test]
fn conversions_and_widening_multiplies_match_qemu() {
    let (mut suite, mut random) = Suite::new();
    for from in "sdqix".chars() {
        for to in "sdqix".chars() {
            if from != to && !("ix".contains(from) && "ix".contains(to)) {
                instruction(&mut suite, &mut random, &format!("f{from}to{to}"), false, [from, to]);
            }
        }
    }
    instruction(&mut suite, &mut random, "fsmuld", true, ['s', 'd']);
    instruction(&mut suite, &mut random, "fdmulq", true, ['d', 'q']);
    suite.compare_with_qemu();
}
