//! A model of the chip's RB cache, in the thesis's base design: 256 entries, two ways, write
//! through. An entry remembers the frame of its line's most recent version, and a rollback
//! invalidates those whose frames it empties. An ordinary cache of the same shape, which ignores
//! rollbacks, runs beside it.

use std::ops::{AddAssign, RangeInclusive};

use super::history::AREA_FRAMES;

const WAYS: usize = 2;
const SETS: usize = 256 / WAYS;

/// How the RB cache fared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RbCacheCounts {
    /// Reads and writes, one for each line touched.
    pub accesses: u64,
    /// Those that hit in the RB cache.
    pub hits: u64,
    /// Those that hit in the ordinary cache.
    pub ordinary_hits: u64,
    /// Over all misses, the frames from the current one back to the most recent version.
    pub frames_searched: u64,
    /// The working areas of those frames. The chip reads each one's written bits at once.
    pub areas_searched: u64,
}

impl AddAssign for RbCacheCounts {
    fn add_assign(&mut self, other: Self) {
        self.accesses += other.accesses;
        self.hits += other.hits;
        self.ordinary_hits += other.ordinary_hits;
        self.frames_searched += other.frames_searched;
        self.areas_searched += other.areas_searched;
    }
}

#[derive(Clone, Copy)]
struct Entry {
    line: u64,
    /// `None` for the archive frame.
    frame: Option<u64>,
}

/// Most recently used first.
type Set = [Option<Entry>; WAYS];

/// Puts `entry` first, in place of its line, an invalid way or the last. Returns whether it hit.
fn touch(set: &mut Set, entry: Entry) -> bool {
    let hit = set.iter().position(|way| way.is_some_and(|way| way.line == entry.line));
    let way = hit.or_else(|| set.iter().position(Option::is_none)).unwrap_or(WAYS - 1);
    set[..=way].rotate_right(1);
    set[0] = Some(entry);
    hit.is_some()
}

pub(super) struct RbCache {
    sets: [Set; SETS],
    ordinary: [Set; SETS],
    pub counts: RbCacheCounts,
}

impl Default for RbCache {
    fn default() -> Self {
        let empty = [[None; WAYS]; SETS];
        Self { sets: empty, ordinary: empty, counts: RbCacheCounts::default() }
    }
}

impl RbCache {
    /// An access after which the line's most recent version is in `frame`, and which on a miss
    /// looks through the frames `searched`.
    pub fn access(&mut self, line: u64, frame: Option<u64>, searched: RangeInclusive<u64>) {
        let (set, entry) = (line as usize % SETS, Entry { line, frame });
        self.counts.accesses += 1;
        self.counts.ordinary_hits += u64::from(touch(&mut self.ordinary[set], entry));
        if touch(&mut self.sets[set], entry) {
            self.counts.hits += 1;
        } else {
            let (first, last) = searched.into_inner();
            self.counts.frames_searched += last - first + 1;
            self.counts.areas_searched += last / AREA_FRAMES - first / AREA_FRAMES + 1;
        }
    }

    /// The frames from `first` on have been emptied.
    pub fn rollback(&mut self, first: u64) {
        for way in self.sets.as_flattened_mut() {
            way.take_if(|entry| entry.frame >= Some(first));
        }
    }
}
