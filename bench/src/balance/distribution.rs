//! Distributions of a quantum's host time, and the paper's model of the speedup that they allow.

use std::f64::consts::SQRT_2;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::spread::ratio;

const MAX_TERMS: usize = 32;
/// No time or weight is larger, which keeps every sum finite.
const LARGEST: f64 = 1e15;
/// A term's least share of all the weight. The integral's rounding would swamp a smaller one.
const LEAST_SHARE: f64 = 1e-9;
/// A normal distribution is integrated over this many standard deviations each way.
const REACH: i32 = 9;
/// The strips into which the integral cuts the stretch between two landmarks.
const STRIPS: usize = 2048;

/// The model's answer for one number of threads.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Prediction {
    /// N.
    pub threads: usize,
    /// The expected greatest of N independent samples, in microseconds.
    pub expected_max: f64,
    /// The speedup of the paper's equation 4.
    pub speedup: f64,
}

/// A distribution function F, as steps.
pub struct Steps {
    /// Before this time, F is 0.
    start: f64,
    /// The width of each step and F on it. After the last, F is 1.
    steps: Vec<(f64, f64)>,
}

impl Steps {
    /// The distribution of samples, from rising times and how often each was seen.
    pub(super) fn of_counts(counts: &[(f64, u64)]) -> Self {
        let (total, mut seen) = (counts.iter().map(|&(_, count)| count as f64).sum(), 0.0);
        let steps = counts.windows(2).map(|pair| {
            seen += pair[0].1 as f64;
            (pair[1].0 - pair[0].0, ratio(seen, total))
        });
        Self { steps: steps.collect(), start: counts.first().map_or(0.0, |&(time, _)| time) }
    }

    /// The greatest of N samples is at most t with probability F(t)^N, so its mean is the integral
    /// of 1 - F(t)^N.
    fn expected_max(&self, samples: usize) -> f64 {
        let area = |&(width, below): &(f64, f64)| width * (1.0 - below.powi(samples as i32));
        self.start + self.steps.iter().map(area).sum::<f64>()
    }

    /// Equation 4, where the work between quanta takes `serial` on average.
    pub fn predict(&self, threads: usize, serial: f64) -> Prediction {
        let (mean, expected_max) = (self.expected_max(1), self.expected_max(threads));
        let speedup = ratio(threads as f64 * mean + serial, expected_max + serial);
        Prediction { threads, expected_max, speedup }
    }
}

#[derive(Clone, Copy, Debug)]
enum Shape {
    Uniform { low: f64, high: f64 },
    Normal { mean: f64, deviation: f64 },
}

impl Shape {
    /// F, anywhere but at a landmark. A width of zero divides to an infinity, and so to a jump.
    fn below(self, time: f64) -> f64 {
        match self {
            Self::Uniform { low, high } => ((time - low) / (high - low)).clamp(0.0, 1.0),
            Self::Normal { mean, deviation } => {
                0.5 * libm::erfc((mean - time) / (deviation * SQRT_2))
            }
        }
    }

    /// Times between which F is smooth, and outside which it is flat.
    fn landmarks(self) -> Vec<f64> {
        match self {
            Self::Uniform { low, high } => vec![low, high],
            Self::Normal { mean, deviation } => {
                (-REACH..=REACH).map(|away| mean + f64::from(away) * deviation).collect()
            }
        }
    }
}

/// A weighted sum of uniform and normal distributions, as in `normal:75,5+0.1*normal:250,20`.
#[derive(Clone, Debug)]
pub struct Distribution {
    text: String,
    terms: Vec<(f64, Shape)>,
}

impl Distribution {
    /// As it was written.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Its distribution function, with the weights normalised.
    pub fn steps(&self) -> Steps {
        let total: f64 = self.terms.iter().map(|(weight, _)| weight).sum();
        let below = |time: f64| {
            let weighted = self.terms.iter().map(|(weight, shape)| weight * shape.below(time));
            // Rounding may put a node on a jump, where F is not a number; `min` then gives 1.
            (weighted.sum::<f64>() / total).min(1.0)
        };
        let mut landmarks: Vec<_> =
            self.terms.iter().flat_map(|(_, shape)| shape.landmarks()).collect();
        landmarks.sort_by(f64::total_cmp);
        landmarks.dedup();
        // Two steps a strip, at the nodes of Gauss's rule.
        let nodes = [-1.0, 1.0].map(|side| 0.5 + side * 0.5 / 3f64.sqrt());
        let steps = landmarks.windows(2).flat_map(|ends| {
            let width = (ends[1] - ends[0]) / STRIPS as f64;
            let strip = move |strip| nodes.map(|node| ends[0] + width * (strip as f64 + node));
            (0..STRIPS).flat_map(strip).map(move |time| (width / 2.0, below(time)))
        });
        Steps { steps: steps.collect(), start: landmarks[0] }
    }
}

/// A time or a weight.
pub fn parse_amount(text: &str) -> Result<f64, String> {
    let number = text.trim().parse().ok().filter(|number| (0.0..=LARGEST).contains(number));
    number.map(f64::abs).ok_or_else(|| format!("`{text}` is not a number from 0 to {LARGEST:e}"))
}

fn parse_term(text: &str) -> Result<(f64, Shape), String> {
    let form =
        || format!("`{text}` is not uniform:LOW,HIGH or normal:MEAN,SD, after an optional WEIGHT*");
    let (weight, shape) = text.split_once('*').unwrap_or(("1", text));
    let (name, figures) = shape.split_once(':').ok_or_else(form)?;
    let (first, second) = figures.split_once(',').ok_or_else(form)?;
    let shape = match (name, parse_amount(first)?, parse_amount(second)?) {
        ("uniform", low, high) if low > high => {
            return Err(format!("in `{text}`, LOW is above HIGH"));
        }
        ("uniform", low, high) => Shape::Uniform { low, high },
        // So many of its times would be below zero that the model would mean nothing.
        ("normal", mean, deviation) if deviation > mean => {
            return Err(format!("in `{text}`, SD is above MEAN, and no time can be negative"));
        }
        ("normal", mean, deviation) => Shape::Normal { mean, deviation },
        _ => return Err(form()),
    };
    Ok((parse_amount(weight)?, shape))
}

impl FromStr for Distribution {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let words: Vec<_> = text.split_inclusive([':', ',', '*', '+']).map(str::trim).collect();
        // The sign of an exponent separates no terms.
        let compact = words.concat().to_lowercase().replace("e+", "e").replace(" :", ":");
        let mut terms: Vec<_> = compact.split('+').map(parse_term).collect::<Result<_, _>>()?;
        terms.retain(|&(weight, _)| weight > 0.0);
        let total: f64 = terms.iter().map(|(weight, _)| weight).sum();
        let takes_time = |&(weight, shape): &(f64, Shape)| match shape {
            Shape::Uniform { high: time, .. } | Shape::Normal { mean: time, .. } => {
                (weight * time).is_normal()
            }
        };
        if terms.len() > MAX_TERMS {
            Err(format!("write at most {MAX_TERMS} terms"))
        } else if terms.iter().any(|(weight, _)| weight / total < LEAST_SHARE) {
            Err(format!("a weight is less than {LEAST_SHARE:e} of them all; leave its term out"))
        } else if terms.iter().any(takes_time) {
            Ok(Self { text: text.to_owned(), terms })
        } else {
            Err("some term must have a weight and a mean above 0".to_owned())
        }
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use super::*;

    #[track_caller]
    fn assert_max(text: &str, samples: usize, expected: f64) {
        let found = text.parse::<Distribution>().unwrap().steps().expected_max(samples);
        assert!(
            (found / expected - 1.0).abs() < 1e-5,
            "{text}, {samples}: {found}, not {expected}"
        );
    }

    #[test]
    fn the_maximum_of_uniform_samples_is_n_over_n_plus_one_of_the_way_up() {
        for n in [1, 2, 7, 64, 4096] {
            assert_max("uniform:5,145", n, 5.0 + 140.0 * n as f64 / (n + 1) as f64);
        }
    }

    #[test]
    fn the_maximum_of_a_few_normal_samples_has_its_closed_form() {
        let of_four = 6.0 / PI.powf(1.5) * SQRT_2.atan();
        for (n, deviations) in (1..).zip([0.0, 1.0 / PI.sqrt(), 1.5 / PI.sqrt(), of_four]) {
            assert_max("normal:75,20", n, 75.0 + 20.0 * deviations);
        }
    }

    #[test]
    fn weights_are_normalised_and_a_term_may_be_a_single_time() {
        assert_max("3*uniform:0,1 + 3 * Uniform:1,2", 3, 1.5);
        assert_max("9*normal:1e+1,0+uniform:1e6,1e6", 5, 1e6 - (1e6 - 10.0) * 0.9f64.powi(5));
    }

    #[test]
    fn a_term_of_no_weight_changes_nothing() {
        assert_max("0*normal:1e15,1e15+uniform:0,3e-9", 2, 2e-9);
    }

    #[test]
    fn the_maximum_of_two_dice_is_161_over_36() {
        let die: Vec<_> = (1..=6).map(|face| (f64::from(face), 10)).collect();
        assert!((Steps::of_counts(&die).expected_max(2) - 161.0 / 36.0).abs() < 1e-12);
    }

    #[test]
    fn nonsense_is_refused() {
        let texts = "|normal|normal:1|normal:1,2,3|normal:1,-2|uniform:3,2|gamma:1,2|normal:nan,1|\
                     normal:inf,1|0*normal:1,1|-1*normal:1,1|normal:1,1+|uniform:0,0|normal:7 5,1|\
                     normal:1,2|normal:75,75+1e15*uniform:1,1";
        for text in texts.split('|') {
            assert!(text.parse::<Distribution>().is_err(), "{text}");
        }
    }
}
