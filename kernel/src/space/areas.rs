//! The mapped ranges of the address space.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use crate::errno::{Errno, require};

/// The most separate ranges: Linux's default `vm.max_map_count`.
const MAX_AREAS: usize = 65_530;

/// The bits of a protection, as `mmap` takes them.
pub mod protection {
    /// Loads are allowed.
    pub const READ: u8 = 1;
    /// Stores are allowed.
    pub const WRITE: u8 = 2;
    /// Fetches are allowed.
    pub const EXECUTE: u8 = 4;
    /// Any of them; the MMU cannot forbid loads alone.
    pub const ANY: u8 = READ | WRITE | EXECUTE;
}

/// The file behind a range.
#[derive(Clone, Debug)]
pub struct Backing {
    pub file: Arc<File>,
    /// The file offset of an address is the address plus this, wrapping.
    pub displacement: u64,
    /// Whether stores reach the file.
    pub shared: bool,
    /// Whether the range may be made writable.
    pub may_write: bool,
}

/// A range of whole pages, alike in protection and source.
#[derive(Clone, Debug)]
pub struct Area {
    pub range: Range<u64>,
    pub protection: u8,
    pub backing: Option<Backing>,
    /// Whether its frames are the only copy of what Linux would keep when told to drop them:
    /// shared memory, or the contents of the program's file.
    pub is_kept: bool,
}

impl Area {
    /// A range of zeros.
    pub fn anonymous(range: Range<u64>, protection: u8) -> Self {
        Self { range, protection, backing: None, is_kept: false }
    }

    fn continues(&self, lower: &Area) -> bool {
        let same_source = match (&self.backing, &lower.backing) {
            (Some(a), Some(b)) => {
                Arc::ptr_eq(&a.file, &b.file)
                    && (a.displacement, a.shared, a.may_write)
                        == (b.displacement, b.shared, b.may_write)
            }
            (a, b) => a.is_none() && b.is_none(),
        };
        let is_alike = (lower.protection, lower.is_kept) == (self.protection, self.is_kept);
        same_source && is_alike && lower.range.end == self.range.start
    }
}

/// Areas that do not overlap.
#[derive(Clone, Debug, Default)]
pub struct Areas {
    by_start: BTreeMap<u64, Area>,
    /// The start and end of each unbroken run of areas, so that a search for room skips it whole.
    runs: BTreeMap<u64, u64>,
}

impl Areas {
    /// The area around an address.
    pub fn find(&self, address: u64) -> Option<&Area> {
        let (_, area) = self.by_start.range(..=address).next_back()?;
        area.range.contains(&address).then_some(area)
    }

    /// The areas that share an address with a range, in order.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = &Area> {
        let first = self.find(range.start).map_or(range.start, |area| area.range.start);
        let end = if range.is_empty() { first } else { range.end };
        self.by_start.range(first..end).map(|(_, area)| area)
    }

    /// Whether no address of a range is mapped.
    pub fn is_free(&self, range: Range<u64>) -> bool {
        self.overlapping(range).next().is_none()
    }

    /// Whether every address of a range is mapped.
    pub fn covers(&self, range: Range<u64>) -> bool {
        let join = |end, area: &Area| (area.range.start <= end).then_some(area.range.end);
        self.overlapping(range.clone()).try_fold(range.start, join).is_some_and(|e| e >= range.end)
    }

    /// The highest place within `bounds` that has `length` bytes free.
    pub fn gap(&self, length: u64, bounds: Range<u64>) -> Option<u64> {
        let mut end = bounds.end;
        for (&run_start, &run_end) in self.runs.range(..bounds.end).rev() {
            if end.saturating_sub(run_end) >= length {
                break;
            }
            end = run_start;
        }
        end.checked_sub(length).filter(|&start| start >= bounds.start)
    }

    /// Fails if a change to a range might leave too many areas.
    pub fn reserve(&self, range: &Range<u64>) -> Result<(), Errno> {
        let removes_one =
            self.by_start.get(&range.start).is_some_and(|area| area.range.end <= range.end);
        require(self.by_start.len() < MAX_AREAS || removes_one, Errno::ENOMEM)
    }

    /// As [`reserve`](Self::reserve), for a change that removes nothing.
    pub fn reserve_cuts(&self, range: &Range<u64>) -> Result<(), Errno> {
        let cuts = |at: u64| self.find(at).is_some_and(|area| area.range.start != at);
        let adds_one = cuts(range.start) || cuts(range.end);
        require(self.by_start.len() < MAX_AREAS || !adds_one, Errno::ENOMEM)
    }

    fn split(&mut self, address: u64) {
        if let Some((_, lower)) = self.by_start.range_mut(..address).next_back()
            && address < lower.range.end
        {
            let upper = Area { range: address..lower.range.end, ..lower.clone() };
            lower.range.end = address;
            self.by_start.insert(address, upper);
        }
    }

    fn join(&mut self, address: u64) {
        let mut both = self.by_start.range_mut(..=address).rev().map(|(_, area)| area);
        if let (Some(upper), Some(lower)) = (both.next(), both.next())
            && upper.range.start == address
            && upper.continues(lower)
        {
            lower.range.end = upper.range.end;
            self.by_start.remove(&address);
        }
    }

    /// Cuts a range out, and returns its pieces.
    pub fn remove(&mut self, range: Range<u64>) -> Vec<Area> {
        if range.is_empty() {
            return Vec::new();
        }
        self.split(range.start);
        self.split(range.end);
        let starts: Vec<u64> = self.by_start.range(range).map(|(&start, _)| start).collect();
        let removed: Vec<Area> = starts.iter().filter_map(|at| self.by_start.remove(at)).collect();
        removed.iter().for_each(|area| self.break_run(&area.range));
        removed
    }

    /// Takes a range out of the run that holds it.
    fn break_run(&mut self, range: &Range<u64>) {
        if let Some((&start, &end)) = self.runs.range(..=range.start).next_back() {
            self.runs.remove(&start);
            let pieces = [(start, range.start), (range.end, end)];
            self.runs.extend(pieces.into_iter().filter(|(start, end)| start < end));
        }
    }

    /// Adds an area where nothing is mapped.
    pub fn insert(&mut self, area: Area) {
        let Range { start, end } = area.range;
        if start < end {
            self.by_start.insert(start, area);
            self.join(end);
            self.join(start);
            let run_end = self.runs.remove(&end).unwrap_or(end);
            let below = self.runs.range(..start).next_back().filter(|run| *run.1 == start);
            self.runs.insert(below.map_or(start, |run| *run.0), run_end);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    #[test]
    fn areas_agree_with_a_table_of_addresses() {
        const SIZE: u64 = 64;
        let (mut areas, mut table) = (Areas::default(), [None; SIZE as usize]);
        for &[start, length, protection, wanted] in Random::new(1).bytes(20_000).as_chunks().0 {
            let start = u64::from(start) % SIZE;
            let range = start..SIZE.min(start + u64::from(length % 9));
            let protection = Some(protection % 3).filter(|&protection| protection != 0);
            let part = &mut table[range.start as usize..range.end as usize];
            assert_eq!(areas.covers(range.clone()), part.iter().all(Option::is_some));
            assert_eq!(areas.is_free(range.clone()), part.iter().all(Option::is_none));
            part.fill(protection);
            areas.remove(range.clone());
            if let Some(protection) = protection {
                areas.insert(Area::anonymous(range, protection));
            }

            assert!((0..SIZE).map(|at| areas.find(at).map(|area| area.protection)).eq(table));
            let stretches = table.chunk_by(|a, b| a == b).filter(|stretch| stretch[0].is_some());
            assert_eq!(areas.overlapping(0..SIZE).count(), stretches.count());
            let wanted = usize::from(wanted % 6 + 1);
            let highest = table.windows(wanted).rposition(|room| room.iter().all(Option::is_none));
            assert_eq!(areas.gap(wanted as u64, 0..SIZE), highest.map(|start| start as u64));
        }
    }
}
