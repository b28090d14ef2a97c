//! What a snippet runs on and may change: registers, a little memory, and the signal that it got.

use std::fmt::{self, Display, Formatter};

/// The words of a state, as `guests/differential/state.h` numbers them.
pub const WORDS: usize = MEMORY + MEMORY_BYTES as usize / 8;
const DOUBLES: usize = 32;
const SPECIALS: usize = 64;
const MEMORY: usize = SPECIALS + SPECIAL_NAMES.len();
const SPECIAL_NAMES: [&str; 9] =
    ["%ccr", "%y", "%gsr", "%fsr", "%asi", "signal", "si_code", "si_addr", "trap pc"];

pub const CCR: Place = Place::Special(0);
pub const Y: Place = Place::Special(1);
pub const GSR: Place = Place::Special(2);
pub const FSR: Place = Place::Special(3);
pub const ASI: Place = Place::Special(4);
pub const SIGNAL: Place = Place::Special(5);
pub const SIGNAL_CODE: Place = Place::Special(6);

pub const O0: Place = Place::Integer(8);
pub const O1: Place = Place::Integer(9);
pub const O2: Place = Place::Integer(10);
pub const O3: Place = Place::Integer(11);

pub const MEMORY_BYTES: u64 = 256;
/// The state's memory ends where this page of zeros begins.
pub const READ_ONLY_PAGE: u64 = 0x2000_2000;
pub const UNMAPPED_PAGE: u64 = READ_ONLY_PAGE + 0x2000;
pub const MEMORY_START: u64 = READ_ONLY_PAGE - MEMORY_BYTES;

/// A part of a state. Registers print as the assembler writes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Integer(usize),
    Single(usize),
    Double(usize),
    Quad(usize),
    Special(usize),
    /// A doubleword, by its offset in bytes.
    Memory(u64),
}

impl Place {
    pub fn of_word(word: usize) -> Self {
        match word {
            ..DOUBLES => Place::Integer(word),
            DOUBLES..SPECIALS => Place::Double(2 * (word - DOUBLES)),
            SPECIALS..MEMORY => Place::Special(word - SPECIALS),
            _ => Place::Memory(8 * (word - MEMORY) as u64),
        }
    }

    /// The word that holds the place, or its first half.
    pub fn word(self) -> usize {
        match self {
            Place::Integer(n) => n,
            Place::Single(n) | Place::Double(n) | Place::Quad(n) => DOUBLES + n / 2,
            Place::Special(n) => SPECIALS + n,
            Place::Memory(offset) => MEMORY + offset as usize / 8,
        }
    }
}

impl Display for Place {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Place::Integer(n) => write!(f, "%{}{}", ["g", "o", "l", "i"][n / 8], n % 8),
            Place::Single(n) | Place::Double(n) | Place::Quad(n) => write!(f, "%f{n}"),
            Place::Special(n) => f.write_str(SPECIAL_NAMES[n]),
            Place::Memory(offset) => write!(f, "[{:#x}]", MEMORY_START + offset),
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct State(pub [u64; WORDS]);

impl State {
    pub const ZERO: State = State([0; WORDS]);

    pub fn get(&self, place: Place) -> u128 {
        let word = u128::from(self.0[place.word()]);
        match place {
            Place::Single(n) if n % 2 == 0 => word >> 32,
            Place::Single(_) => word & 0xffff_ffff,
            Place::Quad(_) => word << 64 | u128::from(self.0[place.word() + 1]),
            _ => word,
        }
    }

    /// A place of at most 64 bits.
    pub fn word(&self, place: Place) -> u64 {
        self.get(place) as u64
    }

    pub fn set(&mut self, place: Place, value: impl Into<u128>) {
        let (value, at) = (value.into(), place.word());
        let (low, old) = (value as u64, self.0[at]);
        match place {
            Place::Integer(0) => {}
            Place::Single(n) if n % 2 == 0 => self.0[at] = low << 32 | old & 0xffff_ffff,
            Place::Single(_) => self.0[at] = old >> 32 << 32 | low & 0xffff_ffff,
            Place::Quad(_) => (self.0[at], self.0[at + 1]) = ((value >> 64) as u64, low),
            _ => self.0[at] = low,
        }
    }
}
