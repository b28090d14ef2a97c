//! An LRU cache whose first contents are unknown, and the joining of one to its past.

use std::hint::select_unpredictable;

use crate::{Geometry, Reference};

/// A way whose content is unknown. Other ways hold a line's number plus one.
const UNKNOWN: u64 = 0;
/// Odd, so that multiplying by it shuffles the sets.
const SHUFFLE: u64 = 0x9e37_79b9_7f4a_7c15;

/// The tags of a cache, each set from most to least recently used.
pub(super) struct Lru {
    tags: Vec<u64>,
    ways: usize,
    line_shift: u32,
    set_mask: u64,
    /// Only this many sets are simulated.
    sampled_sets: u64,
    /// The references that displaced an unknown way, in order: at most one a way.
    pub unknown: Vec<u64>,
    /// References to all sets.
    pub references: u64,
    /// References to the sets that are not simulated.
    pub skipped: u64,
    /// Misses, with the references of unknown outcome among them.
    pub misses: u64,
}

/// Moves `tag` to the front of `set`. Returns whether it missed, and the last way's old content.
#[inline(always)]
fn touch<const WAYS: usize>(set: &mut [u64], tag: u64) -> (bool, u64) {
    let last = set[set.len() - 1];
    let (mut carried, mut missing) = (tag, true);
    for way in set {
        let held = *way;
        // A few ways are shifted without a branch; among many it pays to stop at the hit.
        *way = select_unpredictable(missing, carried, held);
        missing &= held != tag;
        carried = held;
        if WAYS == 0 && !missing {
            break;
        }
    }
    (missing, last)
}

impl Lru {
    pub fn new(geometry: Geometry, sampled_sets: usize) -> Self {
        Self {
            tags: vec![UNKNOWN; geometry.sets() * geometry.ways()],
            ways: geometry.ways(),
            line_shift: geometry.line().trailing_zeros(),
            set_mask: geometry.sets() as u64 - 1,
            sampled_sets: sampled_sets as u64,
            unknown: Vec::new(),
            references: 0,
            skipped: 0,
            misses: 0,
        }
    }

    pub fn simulate(&mut self, references: &[Reference]) {
        match self.ways {
            _ if self.sampled_sets <= self.set_mask => self.run::<0, true>(references),
            1 => self.run::<1, false>(references),
            2 => self.run::<2, false>(references),
            4 => self.run::<4, false>(references),
            8 => self.run::<8, false>(references),
            _ => self.run::<0, false>(references),
        }
    }

    /// `WAYS` is 0 for a number that is known only at run time.
    fn run<const WAYS: usize, const SAMPLED: bool>(&mut self, references: &[Reference]) {
        let ways = if WAYS == 0 { self.ways } else { WAYS };
        let (tags, line_shift, set_mask) = (&mut self.tags[..], self.line_shift, self.set_mask);
        let mut misses = 0;
        for reference in references {
            let mut line = reference.address >> line_shift;
            let end = reference.address.saturating_add(u64::from(reference.size) - 1);
            // As in Dinero, a reference counts once for each line that it touches.
            loop {
                if SAMPLED && line.wrapping_mul(SHUFFLE) & set_mask >= self.sampled_sets {
                    self.skipped += 1;
                } else {
                    let start = (line & set_mask) as usize * ways;
                    let (missed, last) = touch::<WAYS>(&mut tags[start..start + ways], line + 1);
                    misses += u64::from(missed);
                    if last | u64::from(!missed) == UNKNOWN {
                        self.unknown.push(line);
                    }
                }
                if line >= end >> line_shift {
                    break;
                }
                line += 1;
                self.references += 1;
            }
        }
        self.references += references.len() as u64;
        self.misses += misses;
    }

    fn set_of(&self, line: u64) -> std::ops::Range<usize> {
        let start = (line & self.set_mask) as usize * self.ways;
        start..start + self.ways
    }

    /// Continues this cache, whose contents are known, with the `next` part of the trace.
    ///
    /// Resimulating the unknown references settles them, and leaves in each set what survives
    /// from before, behind the lines that `next` used. Only the order of those is wrong, and
    /// `next` knows it. So one pass is exact even where `next` did not fill a set.
    pub fn join(&mut self, next: &Self) {
        let mut hits = 0;
        for &line in &next.unknown {
            let set = self.set_of(line);
            hits += u64::from(!touch::<0>(&mut self.tags[set], line + 1).0);
        }
        for &line in &next.unknown {
            let set = self.set_of(line);
            let known = next.tags[set.clone()].iter().take_while(|&&tag| tag != UNKNOWN);
            self.tags[set].iter_mut().zip(known).for_each(|(way, &tag)| *way = tag);
        }
        self.references += next.references;
        self.skipped += next.skipped;
        self.misses += next.misses - hits;
    }
}
