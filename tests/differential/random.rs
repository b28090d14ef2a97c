//! Seeded choices of operands and registers.

use std::ops::{Deref, DerefMut};

use crate::state::Place;

/// Integers at the edges of carries, overflows, signs and tags, in 32 and in 64 bits.
pub const CORNERS: [u64; 14] = [
    0,
    1,
    4,
    0x7fff_ffff,
    0x8000_0000,
    0xffff_ffff,
    0x1_0000_0000,
    0x7fff_fffc,
    0xffff_ffff_8000_0000,
    0xffff_ffff_0000_0000,
    0x8000_0000_8000_0000,
    i64::MAX as u64,
    i64::MIN as u64,
    u64::MAX,
];

/// The shared generator, with the choices that only these tests make.
pub struct Random(twinplane_fuzz::Random);

impl Deref for Random {
    type Target = twinplane_fuzz::Random;
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Random {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(twinplane_fuzz::Random::new(seed))
    }

    /// A corner, a neighbour of one, or a number of any length and sign.
    pub fn integer(&mut self) -> u64 {
        match self.below(4) {
            0 => self.pick(&CORNERS),
            1 => self.pick(&CORNERS).wrapping_add(self.below(9)).wrapping_sub(4),
            2 => (self.bits() as i64 >> self.below(64)) as u64,
            _ => self.bits(),
        }
    }

    /// A signed immediate of `width` bits.
    pub fn immediate(&mut self, width: u32) -> i64 {
        let (limit, any) = (1 << (width - 1), self.bits() as i64 >> (64 - width));
        self.pick(&[0, 1, -1, limit - 1, -limit, any, any, any])
    }

    /// Any integer register but the stack and frame pointers.
    pub fn register(&mut self) -> Place {
        match self.below(32) as usize {
            14 | 30 => Place::Integer(0),
            n => Place::Integer(n),
        }
    }

    /// As [`register`](Self::register), but one that can hold a value.
    pub fn writable_register(&mut self) -> Place {
        std::iter::repeat_with(|| self.register()).find(|&r| r != Place::Integer(0)).unwrap()
    }

    /// A register by its letter: `r` integer, `s` single, `d` double or `q` quad.
    pub fn register_of(&mut self, kind: char) -> Place {
        let n = self.below(32) as usize;
        match kind {
            's' => Place::Single(n),
            'd' => Place::Double(2 * n),
            'q' => Place::Quad(n / 2 * 4),
            _ => self.register(),
        }
    }
}
