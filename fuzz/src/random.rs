//! Seeded choices.

use rand_xoshiro::SplitMix64;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

/// The same choices from a seed on every host.
#[derive(Clone, Debug)]
pub struct Random(SplitMix64);

impl Random {
    /// Any seed is as good as any other, and neighbours give unrelated choices.
    pub fn new(seed: u64) -> Self {
        Self(SplitMix64::seed_from_u64(seed))
    }

    /// Any 64 bits.
    #[inline]
    pub fn bits(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// A number from 0 up to, and not including, `limit`.
    #[inline]
    pub fn below(&mut self, limit: u64) -> u64 {
        self.bits() % limit
    }

    /// A place among `length` things.
    pub fn index(&mut self, length: usize) -> usize {
        self.below(length as u64) as usize
    }

    /// True once in so many times.
    pub fn one_in(&mut self, times: u64) -> bool {
        self.below(times) == 0
    }

    /// One of the choices.
    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.index(choices.len())]
    }

    /// A number where arithmetic tends to go wrong: small, or beside a power of two.
    pub fn corner(&mut self) -> u64 {
        let base = match self.below(4) {
            0 => 0,
            1 => 1 << self.pick(&[7, 8, 15, 16, 31, 32, 63]),
            2 => 1 << self.below(64),
            _ => return self.bits() >> self.below(64),
        };
        u64::wrapping_add(base, self.pick(&[0, 0, 0, 1, 2, -1, -1, -2, -8i64]) as u64)
    }
}
