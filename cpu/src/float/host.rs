//! Round to nearest on the host's arithmetic, for results that are at worst inexact.
//!
//! Everything is done in double precision, and inexactness is found from the exact residual. A
//! double has more than twice a single's digits, so rounding a second time to single is harmless.

use super::operation::{Arithmetic, Format, Operator, Outcome, flag};

/// From here up, the residual of a product, quotient or root cannot underflow.
const COMFORTABLE: f64 = 1e-270;
const TWO_TO_31: f64 = (1u64 << 31) as f64;
const TWO_TO_63: f64 = (1u64 << 63) as f64;

/// A value, and whether it has been rounded.
type Rounded<T> = (T, bool);

/// The outcome, unless it involves quad precision, a NaN or an exception other than inexact.
#[inline(always)]
pub(super) fn evaluate(arithmetic: Arithmetic, a: u64, b: u64) -> Option<Outcome> {
    let Arithmetic { operator, from, to } = arithmetic;
    let (value, rounded) = match from {
        Format::Single => {
            let widen = |bits: u64| f64::from(f32::from_bits(bits as u32));
            operate(operator, widen(a), widen(b))?
        }
        Format::Double => operate(operator, f64::from_bits(a), f64::from_bits(b))?,
        Format::Int => (f64::from(b as i32), false),
        Format::Long => {
            let magnitude = (b as i64).unsigned_abs();
            let spare = magnitude.leading_zeros() + magnitude.trailing_zeros();
            let rounded = spare < u64::BITS - f64::MANTISSA_DIGITS;
            if rounded && to != Format::Double {
                return None;
            }
            (b as i64 as f64, rounded)
        }
        Format::Quad => return None,
    };
    let (bits, narrowed) = narrow(value, to)?;
    Some(Outcome { bits: bits.into(), flags: if rounded || narrowed { flag::INEXACT } else { 0 } })
}

#[inline(always)]
fn operate(operator: Operator, a: f64, b: f64) -> Option<Rounded<f64>> {
    let comfortable = |x: f64| (COMFORTABLE..f64::INFINITY).contains(&x.abs());
    let extreme = |x: f64| x == 0.0 || x.is_infinite();
    let (value, rounded) = match operator {
        Operator::Add | Operator::Subtract => {
            let b = if operator == Operator::Add { b } else { -b };
            match a + b {
                // Taking the larger operand from the sum is exact.
                sum if sum.is_finite() => (sum, sum - a != b || sum - b != a),
                sum if a.is_infinite() || b.is_infinite() => (sum, false),
                _ => return None,
            }
        }
        Operator::Multiply => match a * b {
            product if comfortable(product) => (product, a.mul_add(b, -product) != 0.0),
            product if extreme(a) || extreme(b) => (product, false),
            _ => return None,
        },
        Operator::Divide => match a / b {
            ratio if comfortable(ratio) && comfortable(a) => (ratio, ratio.mul_add(b, -a) != 0.0),
            ratio if extreme(a) || b.is_infinite() => (ratio, false),
            _ => return None,
        },
        Operator::Sqrt => match b.sqrt() {
            root if comfortable(b) => (root, root.mul_add(root, -b) != 0.0),
            root if extreme(b) => (root, false),
            _ => return None,
        },
        Operator::Convert => (b, false),
    };
    (!value.is_nan()).then_some((value, rounded))
}

#[inline(always)]
fn narrow(value: f64, to: Format) -> Option<Rounded<u64>> {
    match to {
        Format::Double => Some((value.to_bits(), false)),
        Format::Single => {
            let single = value as f32;
            let rounded = f64::from(single) != value;
            let in_range = single.is_finite() && single.abs() > f32::MIN_POSITIVE;
            (in_range || !rounded).then_some((single.to_bits().into(), rounded))
        }
        Format::Int if value.abs() < TWO_TO_31 => {
            Some((u64::from(value as i32 as u32), f64::from(value as i32) != value))
        }
        Format::Long if value.abs() < TWO_TO_63 => {
            Some((value as i64 as u64, value as i64 as f64 != value))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::super::operation::Mode;
    use super::super::soft;
    use super::*;

    /// Bits of any exponent, often near one, with fractions of any length.
    fn operands(format: Format) -> impl Iterator<Item = u64> {
        let step = |x: &u64| Some(x.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
        std::iter::successors(Some(1), step).map(move |x| {
            let bits = x.rotate_left(17) ^ x >> 9;
            let near_one = bits & !(0x7e << 56) | 0x3e << 56 | 1 << 56;
            let bits = if x >> 63 == 0 { bits } else { near_one };
            let cut = (x >> 40) % 56;
            bits >> cut << cut >> (64 - format.width())
        })
    }

    #[test]
    fn the_host_agrees_with_software_wherever_it_answers() {
        use {Format::*, Operator::*};
        let mut kinds = vec![(Multiply, Single, Double)];
        for format in [Single, Double] {
            kinds.extend([Add, Subtract, Multiply, Divide, Sqrt].map(|op| (op, format, format)));
            for other in [Single, Double, Int, Long].into_iter().filter(|&other| other != format) {
                kinds.extend([(Convert, format, other), (Convert, other, format)]);
            }
        }
        for (operator, from, to) in kinds {
            let (arithmetic, mut answered) = (Arithmetic { operator, from, to }, 0);
            for (a, b) in operands(from).zip(operands(from).skip(999)).take(50_000) {
                let Some(outcome) = evaluate(arithmetic, a, b) else { continue };
                let exact = soft::evaluate(arithmetic, a.into(), b.into(), Mode::default());
                assert_eq!(outcome, exact, "{arithmetic:?} of {a:#x} and {b:#x}");
                answered += 1;
            }
            assert!(answered > 10_000, "{arithmetic:?} answered only {answered} times");
        }
    }
}
