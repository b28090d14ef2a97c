//! Normalised histograms of host times, from rising times and how often each occurs.

use serde::{Deserialize, Serialize};

use crate::report::plot::round_step;
use crate::spread::ratio;

/// The most bins.
const BINS: f64 = 120.0;
/// The bins reach to the time that this share of the samples stays within,
const SHOWN: f64 = 0.9999;
/// but no further than this many times the 99th percentile.
const LONGEST_TAIL: f64 = 4.0;
/// Narrower bins would show the steps of the clock. In microseconds, like every time here.
const FINEST: f64 = 0.02;

#[derive(Debug, Serialize, Deserialize)]
pub struct Histogram {
    pub mean: f64,
    pub median: f64,
    pub percentile_99: f64,
    pub bin_width: f64,
    /// Each bin's share of the samples, from zero up.
    pub shares: Vec<f64>,
    /// The share of those past the last bin.
    pub beyond: f64,
}

fn total(times: &[(f64, u64)]) -> f64 {
    times.iter().map(|&(_, count)| count as f64).sum()
}

pub(super) fn mean(times: &[(f64, u64)]) -> f64 {
    ratio(times.iter().map(|&(time, count)| time * count as f64).sum(), total(times))
}

/// The least time that `share` of the samples stay within.
fn quantile(times: &[(f64, u64)], share: f64) -> f64 {
    let mut missing = share * total(times);
    let reached = times.iter().find(|&&(_, count)| {
        missing -= count as f64;
        missing <= 0.0
    });
    reached.map_or(0.0, |&(time, _)| time)
}

impl Histogram {
    /// How far bins must reach to show the tail of `times`, but not at the cost of their bulk.
    pub(super) fn reach(times: &[(f64, u64)]) -> f64 {
        quantile(times, SHOWN).min(LONGEST_TAIL * quantile(times, 0.99))
    }

    pub(super) fn new(times: &[(f64, u64)], reach: f64) -> Self {
        let bin_width = round_step(FINEST.max(reach / BINS));
        let mut shares = vec![0.0; (reach / bin_width) as usize + 1];
        let (mut beyond, total) = (0.0, total(times));
        for &(time, count) in times {
            *shares.get_mut((time / bin_width) as usize).unwrap_or(&mut beyond) +=
                count as f64 / total;
        }
        shares.truncate(shares.iter().rposition(|&share| share > 0.0).map_or(0, |last| last + 1));
        let [median, percentile_99] = [0.5, 0.99].map(|share| quantile(times, share));
        Self { mean: mean(times), median, percentile_99, bin_width, shares, beyond }
    }

    /// The outline of the bars.
    pub(super) fn outline(&self) -> impl Iterator<Item = (f64, f64)> {
        let bins = (0..).zip(&self.shares);
        bins.flat_map(|(bin, &share)| {
            [bin, bin + 1].map(|edge| (f64::from(edge) * self.bin_width, share))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_sum_to_one_with_what_lies_beyond_the_bins() {
        let histogram = Histogram::new(&[(0.1, 2), (0.4, 2), (1.2, 3), (1000.0, 1)], 50.0);
        assert_eq!((&histogram.shares[..], histogram.beyond), (&[0.5, 0.0, 0.375][..], 0.125));
        assert_eq!((histogram.median, histogram.percentile_99), (0.4, 1000.0));
        assert!((histogram.mean - 1004.6 / 8.0).abs() < 1e-12);
    }
}
