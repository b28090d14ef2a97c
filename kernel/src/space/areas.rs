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
}

impl Area {
    /// A range of zeros.
    pub fn anonymous(range: Range<u64>, protection: u8) -> Self {
        Self { range, protection, backing: None }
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
        same_source && lower.range.end == self.range.start && lower.protection == self.protection
    }
}

/// Areas that do not overlap, by start.
#[derive(Clone, Debug, Default)]
pub struct Areas(BTreeMap<u64, Area>);

impl Areas {
    /// The area around an address.
    pub fn find(&self, address: u64) -> Option<&Area> {
        let (_, area) = self.0.range(..=address).next_back()?;
        area.range.contains(&address).then_some(area)
    }

    /// The areas that share an address with a range, in order.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = &Area> {
        let first = self.find(range.start).map_or(range.start, |area| area.range.start);
        let end = if range.is_empty() { first } else { range.end };
        self.0.range(first..end).map(|(_, area)| area)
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
        for (_, area) in self.0.range(..bounds.end).rev() {
            if end.saturating_sub(area.range.end) >= length {
                break;
            }
            end = area.range.start;
        }
        end.checked_sub(length).filter(|&start| start >= bounds.start)
    }

    /// Fails if a change to a range might leave too many areas.
    pub fn reserve(&self, range: &Range<u64>) -> Result<(), Errno> {
        let removes_one = self.0.get(&range.start).is_some_and(|area| area.range.end <= range.end);
        require(self.0.len() < MAX_AREAS || removes_one, Errno::ENOMEM)
    }

    fn split(&mut self, address: u64) {
        if let Some((_, lower)) = self.0.range_mut(..address).next_back()
            && address < lower.range.end
        {
            let upper = Area { range: address..lower.range.end, ..lower.clone() };
            lower.range.end = address;
            self.0.insert(address, upper);
        }
    }

    fn join(&mut self, address: u64) {
        let mut both = self.0.range_mut(..=address).rev().map(|(_, area)| area);
        if let (Some(upper), Some(lower)) = (both.next(), both.next())
            && upper.range.start == address
            && upper.continues(lower)
        {
            lower.range.end = upper.range.end;
            self.0.remove(&address);
        }
    }

    /// Cuts a range out, and returns its pieces.
    pub fn remove(&mut self, range: Range<u64>) -> Vec<Area> {
        self.split(range.start);
        self.split(range.end);
        let starts: Vec<u64> = self.0.range(range).map(|(&start, _)| start).collect();
        starts.iter().filter_map(|start| self.0.remove(start)).collect()
    }

    /// Adds an area where nothing is mapped.
    pub fn insert(&mut self, area: Area) {
        let Range { start, end } = area.range;
        if start < end {
            self.0.insert(start, area);
            self.join(end);
            self.join(start);
        }
    }
}
