//! Arithmetic in software, complete for every format and mode.
//!
//! `rustc_apfloat` rounds. What is SPARC's own is added here: which NaN comes out, what an
//! integer overflow gives, and that tininess is detected before rounding.

use rustc_apfloat::ieee::{Double, Quad, Single};
use rustc_apfloat::{Float, FloatConvert, Round, Status, StatusAnd};

use super::operation::{Arithmetic, Format, Mode, Operator, Outcome, Rounding, flag};

/// The result and exceptions of an operation.
#[inline(never)]
pub(super) fn evaluate(arithmetic: Arithmetic, a: u128, b: u128, mode: Mode) -> Outcome {
    let Arithmetic { operator, from, to } = arithmetic;
    let a = if matches!(operator, Operator::Sqrt | Operator::Convert) { 0 } else { a };
    if mode.flush_to_zero && (from.is_subnormal(a) || from.is_subnormal(b)) {
        let flush = |bits| if from.is_subnormal(bits) { bits & from.sign() } else { bits };
        let mut outcome = evaluate(arithmetic, flush(a), flush(b), mode);
        if outcome.flags == 0 && !to.is_nan(outcome.bits) {
            outcome.flags = flag::INEXACT;
        }
        return outcome;
    }
    if !to.is_integer() && (from.is_nan(a) || from.is_nan(b)) {
        return propagate_nan(from, to, a, b);
    }
    match to {
        Format::Single => to_float::<Single>(arithmetic, a, b, mode),
        Format::Double => to_float::<Double>(arithmetic, a, b, mode),
        Format::Quad => to_float::<Quad>(arithmetic, a, b, mode),
        Format::Int | Format::Long => to_integer(from, to, b),
    }
}

/// A signalling NaN wins over a quiet one, and otherwise the second operand over the first.
fn propagate_nan(from: Format, to: Format, a: u128, b: u128) -> Outcome {
    let rank = |bits| u8::from(from.is_nan(bits)) + u8::from(from.is_signalling(bits));
    let nan = if rank(a) > rank(b) { a } else { b };
    let fraction = nan << (128 - from.fraction_width()) >> (128 - to.fraction_width());
    let sign = if nan & from.sign() == 0 { 0 } else { to.sign() };
    let flags = if from.is_signalling(nan) { flag::INVALID } else { 0 };
    Outcome { bits: sign | to.infinity() | to.quiet() | fraction, flags }
}

/// Any operand, exactly.
fn widen(format: Format, bits: u128) -> Quad {
    match format {
        Format::Single => Single::from_bits(bits).convert(&mut false).value,
        Format::Double => Double::from_bits(bits).convert(&mut false).value,
        Format::Quad => Quad::from_bits(bits),
        Format::Int => Quad::from_i128((bits as i32).into()).value,
        Format::Long => Quad::from_i128((bits as i64).into()).value,
    }
}

/// Truncates. What does not fit, a NaN too, gives the integer farthest from zero with its sign.
fn to_integer(from: Format, to: Format, bits: u128) -> Outcome {
    let integer = widen(from, bits).to_i128_r(to.width() as usize, Round::TowardZero, &mut false);
    if integer.status.contains(Status::INVALID_OP) {
        let bits = if bits & from.sign() == 0 { to.sign() - 1 } else { to.sign() };
        return Outcome { bits, flags: flag::INVALID };
    }
    let flags = if integer.status.contains(Status::INEXACT) { flag::INEXACT } else { 0 };
    Outcome { bits: integer.value as u128 & to.mask(), flags }
}

fn to_float<F: Float>(arithmetic: Arithmetic, a: u128, b: u128, mode: Mode) -> Outcome
where
    Quad: FloatConvert<F>,
{
    let Arithmetic { operator, from, to } = arithmetic;
    let operand = |bits| match from == to {
        true => F::from_bits(bits),
        false => widen(from, bits).convert(&mut false).value,
    };
    // The result times two to the power of `scale`.
    let compute = |round: Round, scale: i32| {
        let scaled = |bits| if scale == 0 { operand(bits) } else { operand(bits).scalbn(scale) };
        match operator {
            Operator::Add => scaled(a).add_r(scaled(b), round),
            Operator::Subtract => scaled(a).sub_r(scaled(b), round),
            Operator::Multiply => scaled(a).mul_r(operand(b), round),
            Operator::Divide => scaled(a).div_r(operand(b), round),
            Operator::Sqrt => sqrt(operand(b), round),
            Operator::Convert => widen(from, b).scalbn(scale).convert_r(round, &mut false),
        }
    };
    let round = match mode.rounding {
        Rounding::Nearest => Round::NearestTiesToEven,
        Rounding::Zero => Round::TowardZero,
        Rounding::Up => Round::TowardPositive,
        Rounding::Down => Round::TowardNegative,
    };
    let StatusAnd { status, value } = compute(round, 0);
    let bits = value.to_bits();
    if status.contains(Status::INVALID_OP) {
        return Outcome { bits: to.sign() - 1, flags: flag::INVALID };
    }
    if status.contains(Status::DIV_BY_ZERO) {
        return Outcome { bits, flags: flag::DIVISION_BY_ZERO };
    }
    let inexact = status.contains(Status::INEXACT);
    let tiny = value.is_denormal()
        || inexact && value.is_zero()
        || inexact
            && to.magnitude(bits) == to.smallest_normal()
            && compute(Round::TowardZero, 0).value.is_denormal();
    if tiny && mode.flush_to_zero {
        return Outcome { bits: bits & to.sign(), flags: flag::UNDERFLOW | flag::INEXACT };
    }
    // The library reports no overflow where rounding stops at the largest number.
    let overflow = status.contains(Status::OVERFLOW)
        || inexact
            && to.magnitude(bits) == to.infinity() - 1
            && compute(Round::TowardZero, -1).value.ilogb() >= F::MAX_EXP;
    let underflow = tiny && (inexact || mode.trap_underflow);
    let flags = (u8::from(inexact) * flag::INEXACT)
        | (u8::from(underflow) * flag::UNDERFLOW)
        | (u8::from(overflow) * flag::OVERFLOW);
    Outcome { bits, flags }
}

/// The root, a bit at a time, to two places more than the format holds and a sticky bit.
fn sqrt<F: Float>(value: F, round: Round) -> StatusAnd<F> {
    if value.is_zero() || value.is_pos_infinity() {
        return Status::OK.and(value);
    }
    if value.is_negative() {
        return Status::INVALID_OP.and(F::NAN);
    }
    let precision = F::PRECISION as i32;
    let half_exponent = value.ilogb().div_euclid(2);
    // The value over an even power of two lies in [1, 4); its two integer bits go on top.
    let significand = value.scalbn(precision - 1 - 2 * half_exponent).to_u128(128).value;
    let mut digits = significand << (127 - precision);
    let (mut root, mut remainder) = (0u128, 0u128);
    for _ in 0..precision + 2 {
        remainder = remainder << 2 | digits >> 126;
        digits <<= 2;
        let trial = root << 2 | 1;
        root <<= 1;
        if remainder >= trial {
            remainder -= trial;
            root |= 1;
        }
    }
    F::from_u128_r(root | u128::from(remainder != 0), round)
        .map(|root| root.scalbn(half_exponent - precision - 1))
}
