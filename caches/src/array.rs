//! The tags of a small set-associative cache, which other host threads may snoop.
//!
//! Fast, because four ways are one 16-byte compare. Safe, because the set index is masked into the
//! array, and each tag is only ever written whole, as an atomic.
#![allow(unsafe_code)]

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use twinplane_memory::{PAGE_BYTES, PhysAddr};

const EMPTY: u32 = u32::MAX;
const GROUP: usize = 4;
const WAY_BITS: u32 = 4;
/// Unused groups at the end, so that no other allocation shares a host cache line with the tags.
const PADDING: usize = 8;
/// Tags leave out the address bits below the smallest line.
const TAG_SHIFT: u32 = 4;

#[repr(C, align(16))]
pub(crate) struct Group(pub [AtomicU32; GROUP]);

/// A handle on the tags; clones share them. A line is known by its *slot*.
#[derive(Clone)]
pub(crate) struct TagArray {
    /// The first four ways of every set, then the next four, and so on.
    pub groups: Arc<[Group]>,
    line_shift: u32,
    /// Shifting an index by this, and masking it with `offset_mask`, gives its group's byte offset.
    offset_shift: u32,
    offset_mask: usize,
    /// The bits of a tag that lie within a line.
    line_bits: u32,
    set_mask: usize,
    ways: usize,
    /// How many sets a physical line may be in: more than one if the index is virtual.
    colours: u64,
}

impl TagArray {
    pub fn new(size: u64, ways: u64, line: u64, virtually_indexed: bool) -> Self {
        let sets = (size / ways / line).max(1) as usize;
        let groups = sets * (ways as usize).div_ceil(GROUP) + PADDING;
        Self {
            groups: (0..groups).map(|_| Group([const { AtomicU32::new(EMPTY) }; GROUP])).collect(),
            line_shift: line.ilog2(),
            offset_shift: (line / size_of::<Group>() as u64).ilog2(),
            offset_mask: (sets - 1) * size_of::<Group>(),
            line_bits: (line >> TAG_SHIFT) as u32 - 1,
            set_mask: sets - 1,
            ways: ways as usize,
            colours: if virtually_indexed { (size / ways).div_ceil(PAGE_BYTES) } else { 1 },
        }
    }

    #[inline(always)]
    pub fn line(&self) -> u64 {
        1 << self.line_shift
    }

    /// The length of a table with an entry for each slot.
    pub fn slots(&self) -> usize {
        self.groups.len() * GROUP
    }

    #[inline(always)]
    fn tag(&self, target: PhysAddr) -> u32 {
        (target.0 >> TAG_SHIFT) as u32 | self.line_bits
    }

    #[inline(always)]
    fn set(&self, index: u64) -> usize {
        (index >> self.line_shift) as usize & self.set_mask
    }

    /// The first of four ways, in the set that `index` selects, that holds `tag`.
    #[inline(always)]
    fn near(&self, index: u64, tag: u32) -> Option<usize> {
        let offset = (index >> self.offset_shift) as usize & self.offset_mask;
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE2 is part of x86-64. `new` made a group, of 16 aligned bytes, at every masked
        // offset. The processor reads each aligned tag whole, so this is four relaxed atomic loads.
        let ways = unsafe {
            use std::arch::x86_64::{_mm_castsi128_ps, _mm_movemask_ps, _mm_set1_epi32};
            let mut lanes = _mm_set1_epi32(tag as i32);
            std::arch::asm!(
                "pcmpeqd {lanes}, [{groups} + {offset}]",
                lanes = inout(xmm_reg) lanes,
                groups = in(reg) self.groups.as_ptr(),
                offset = in(reg) offset,
                options(readonly, nostack, preserves_flags),
            );
            _mm_movemask_ps(_mm_castsi128_ps(lanes)) as u32
        };
        #[cfg(not(target_arch = "x86_64"))]
        let ways: u32 = (0..)
            .zip(&self.groups[offset / size_of::<Group>()].0)
            .map(|(way, cell)| u32::from(cell.load(Relaxed) == tag) << way)
            .sum();
        (ways != 0).then(|| offset / size_of::<AtomicU32>() + ways.trailing_zeros() as usize)
    }

    /// As [`find`](Self::find), but looks in the first four ways only.
    #[inline(always)]
    pub fn find_near(&self, index: u64, target: PhysAddr) -> Option<usize> {
        self.near(index, self.tag(target))
    }

    /// The slot that holds `target`, in the set that `index` selects.
    #[inline(always)]
    pub fn find(&self, index: u64, target: PhysAddr) -> Option<usize> {
        let found = self.find_near(index, target);
        if found.is_none() && self.ways > GROUP {
            self.scan(index, self.tag(target))
        } else {
            found
        }
    }

    #[cold]
    fn scan(&self, index: u64, tag: u32) -> Option<usize> {
        self.set_slots(index).find(|&slot| self.cell(slot).load(Relaxed) == tag)
    }

    #[inline(always)]
    fn slot(&self, set: usize, way: usize) -> usize {
        (way / GROUP * (self.set_mask + 1) + set) * GROUP + way % GROUP
    }

    /// The slots of the set that `index` selects.
    #[inline(always)]
    fn set_slots(&self, index: u64) -> impl Iterator<Item = usize> + '_ {
        let set = self.set(index);
        (0..self.ways).map(move |way| self.slot(set, way))
    }

    #[inline(always)]
    fn cell(&self, slot: usize) -> &AtomicU32 {
        &self.groups[slot / GROUP].0[slot % GROUP]
    }

    /// An empty slot in the set that `index` selects.
    #[inline(always)]
    pub fn vacancy(&self, index: u64) -> Option<usize> {
        match self.ways {
            GROUP => self.near(index, EMPTY),
            _ => self.scan(index, EMPTY),
        }
    }

    /// The slot, in the set that `index` selects, whose entry in `table` has the least `key`.
    #[inline(always)]
    pub fn least<T>(&self, index: u64, table: &[T], key: impl Fn(&T) -> u64) -> usize {
        // Keys carry their way, so that the choice needs no branch.
        let set = self.set(index);
        let rank = |way: usize| key(&table[self.slot(set, way)]) << WAY_BITS | way as u64;
        let best = match table[set * GROUP..].first_chunk::<GROUP>() {
            Some(group) if self.ways == GROUP => (0..)
                .zip(group)
                .fold(u64::MAX, |best, (way, entry)| best.min(key(entry) << WAY_BITS | way)),
            _ => (0..self.ways).map(rank).fold(u64::MAX, u64::min),
        };
        self.slot(set, best as usize % (1 << WAY_BITS))
    }

    /// The slot that `random` picks in the set that `index` selects.
    #[inline(always)]
    pub fn pick(&self, index: u64, random: u32) -> usize {
        self.slot(self.set(index), random as usize & (self.ways - 1))
    }

    #[inline(always)]
    pub fn put(&self, slot: usize, target: PhysAddr) {
        self.cell(slot).store(self.tag(target), Relaxed);
    }

    /// Calls `visit` with the slot of each line that overlaps an aligned range.
    #[inline(always)]
    fn each_in(&self, start: PhysAddr, bytes: u64, mut visit: impl FnMut(usize)) {
        if bytes <= self.line() && self.colours == 1 {
            return self.find(start.0, start).map_or((), visit);
        }
        let mut line = start;
        while line < start + bytes {
            for colour in 0..self.colours {
                if let Some(slot) = self.find(line.0 + colour * PAGE_BYTES, line) {
                    visit(slot);
                }
            }
            line = line + self.line();
        }
    }

    /// Whether any line overlaps an aligned range.
    #[inline(always)]
    pub fn overlaps(&self, start: PhysAddr, bytes: u64) -> bool {
        let mut found = false;
        self.each_in(start, bytes, |_| found = true);
        found
    }

    /// Removes the lines that overlap an aligned range, and says whether there were any.
    #[inline(always)]
    pub fn remove(&self, start: PhysAddr, bytes: u64) -> bool {
        let mut found = false;
        self.each_in(start, bytes, |slot| {
            self.cell(slot).store(EMPTY, Relaxed);
            found = true;
        });
        found
    }
}
