//! What the random tests share: a seeded generator, damage to files, and the loop over seeds.
//!
//! A test gives [`campaign`] a case that follows from a seed alone. `docs/fuzzing.md` says how to
//! run one for longer.

mod campaign;
mod damage;
mod random;

pub use campaign::campaign;
pub use random::Random;
