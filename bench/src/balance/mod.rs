//! `twinplane speedup`: how evenly the work of a quantum is shared, and what speedup that allows.

mod distribution;
mod model;

pub use distribution::{Distribution, Prediction, parse_amount};
pub use model::Model;
