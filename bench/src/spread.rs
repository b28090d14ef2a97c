//! How a figure varies between runs.

use serde::{Deserialize, Serialize};

/// The least, mean and greatest of some values; all zero if there are none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    /// The least.
    pub min: f64,
    /// The mean.
    pub mean: f64,
    /// The greatest.
    pub max: f64,
}

impl Spread {
    /// Sums up `values`.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let values: Vec<f64> = values.into_iter().collect();
        let extreme = |pick| values.iter().copied().reduce(pick).unwrap_or(0.0);
        Self {
            min: extreme(f64::min as fn(f64, f64) -> f64),
            mean: ratio(values.iter().sum(), values.len() as f64),
            max: extreme(f64::max),
        }
    }

    /// From the least to the greatest, as a share of the mean.
    pub fn width(&self) -> f64 {
        ratio(self.max - self.min, self.mean)
    }
}

/// `part / whole`, and zero of nothing: JSON has no way to write the alternatives.
pub(crate) fn ratio(part: f64, whole: f64) -> f64 {
    if whole == 0.0 { 0.0 } else { part / whole }
}
