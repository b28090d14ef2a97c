//! The shape of a set-associative cache.

use serde::Serialize;

use crate::{Error, Result};

/// A din reference is one word of this many bytes, and never spans two lines.
const MIN_LINE: u64 = 4;
/// Bounds the tags of one simulated cache at 512 MB.
pub(crate) const MAX_LINES: u64 = 1 << 26;

/// A cache's size, associativity and line size, known to fit together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Geometry {
    size: u64,
    ways: u64,
    line: u64,
}

impl Geometry {
    /// A cache of `size` bytes, with `ways` lines of `line` bytes in a set.
    pub fn new(size: u64, ways: u64, line: u64) -> Result<Self> {
        let problem = if !line.is_power_of_two() || line < MIN_LINE {
            format!("the line size must be a power of two, at least {MIN_LINE}")
        } else if ways == 0 {
            "there must be at least one way".to_owned()
        } else if size / line < ways {
            "the size must be at least ways × line".to_owned()
        } else if !size.is_multiple_of(ways * line) || !(size / (ways * line)).is_power_of_two() {
            "the number of sets, size / (ways × line), must be a power of two".to_owned()
        } else if size / line > MAX_LINES {
            format!("it may have at most {MAX_LINES} lines")
        } else {
            return Ok(Self { size, ways, line });
        };
        Err(Error::Options(format!(
            "no cache has size {size}, {ways} ways and {line}-byte lines: {problem}"
        )))
    }

    /// The capacity in bytes.
    pub fn size(self) -> u64 {
        self.size
    }

    /// The lines in a set.
    pub fn ways(self) -> usize {
        self.ways as usize
    }

    /// The bytes in a line.
    pub fn line(self) -> u64 {
        self.line
    }

    /// The number of sets, a power of two.
    pub fn sets(self) -> usize {
        (self.size / self.line / self.ways) as usize
    }

    /// A number of bytes as users write it: `64K`, `8M`, `96`.
    pub fn format_size(bytes: u64) -> String {
        [(30, 'G'), (20, 'M'), (10, 'K')]
            .into_iter()
            .find(|&(shift, _)| bytes != 0 && bytes.trailing_zeros() >= shift)
            .map_or_else(|| bytes.to_string(), |(shift, unit)| format!("{}{unit}", bytes >> shift))
    }
}
