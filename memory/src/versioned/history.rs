//! A line's versions and written bits, and the rollback history that tells which are stale.

use std::collections::VecDeque;

/// The frames of a working area, whose written bits for a line are one word.
pub(super) const AREA_FRAMES: u64 = u16::BITS as u64;

/// Versions of lines this long are worth copying now and then, to keep little room to spare.
const LONG_LINE: usize = 256;
/// The spare room is then about one part in this many.
const SPARE: usize = 8;

/// Answers: what is the deepest rollback since a given time? Time counts rollbacks.
///
/// The thesis has an entry for each rollback, and lowers the recent ones that a new rollback
/// undercuts. Here those are merged, so that both fields rise along the list.
#[derive(Default)]
pub(super) struct RollbackHistory {
    /// The time of a rollback, and the first frame that it emptied.
    entries: VecDeque<(u64, u64)>,
    now: u64,
}

impl RollbackHistory {
    pub fn now(&self) -> u64 {
        self.now
    }

    pub fn record(&mut self, frame: u64) {
        while self.entries.back().is_some_and(|&(_, earlier)| earlier >= frame) {
            self.entries.pop_back();
        }
        self.entries.push_back((self.now, frame));
        self.now += 1;
    }

    fn deepest_since(&self, time: u64) -> u64 {
        let first = self.entries.partition_point(|&(at, _)| at < time);
        self.entries.get(first).map_or(u64::MAX, |&(_, frame)| frame)
    }

    /// No written bits are left before `frame`, so one rollback deeper than it says it all.
    pub fn forget_before(&mut self, frame: u64) {
        while self.entries.get(1).is_some_and(|&(_, deepest)| deepest <= frame) {
            self.entries.pop_front();
        }
    }
}

/// One line's written bits in one working area. At least one is set.
#[derive(Clone, Copy)]
struct WrittenBits {
    area: u64,
    bits: u16,
    /// When the bits were last known to be right.
    tag: u64,
    /// The line's versions in earlier areas, with those archived.
    earlier: usize,
}

impl WrittenBits {
    fn before(self, frame: u64) -> u16 {
        let count = frame.saturating_sub(self.area * AREA_FRAMES).min(AREA_FRAMES);
        self.bits & ((1u32 << count) - 1) as u16
    }
}

/// A line's versions, oldest first: one for each written bit.
#[derive(Default)]
pub(super) struct Versions<const LINE: usize> {
    written: VecDeque<WrittenBits>,
    data: VecDeque<[u8; LINE]>,
    archived: usize,
}

impl<const LINE: usize> Versions<LINE> {
    pub fn is_empty(&self) -> bool {
        self.written.is_empty()
    }

    /// Clears the bits of frames that were rolled back, and names each area that is left with
    /// none. The other methods expect this to have been done since the last rollback.
    ///
    /// A rollback that spared a bit spared all before it, so this stops at the first such bit.
    pub fn settle(&mut self, rollbacks: &RollbackHistory, mut emptied: impl FnMut(u64)) {
        while let Some(last) = self.written.back_mut().filter(|last| last.tag != rollbacks.now) {
            last.bits = last.before(rollbacks.deepest_since(last.tag));
            last.tag = rollbacks.now;
            self.data.truncate(last.earlier - self.archived + last.bits.count_ones() as usize);
            if last.bits == 0 {
                emptied(last.area);
                self.written.pop_back();
            }
        }
    }

    /// The last version before frame `limit`, and its frame.
    pub fn before(&self, limit: u64) -> Option<(u64, &[u8; LINE])> {
        let end = match self.written.back()? {
            last if last.area <= limit / AREA_FRAMES => self.written.len(),
            _ => self.written.partition_point(|written| written.area <= limit / AREA_FRAMES),
        };
        let written = self.written.range(..end).rfind(|written| written.before(limit) != 0)?;
        let bits = written.before(limit);
        let index = written.earlier - self.archived + bits.count_ones() as usize - 1;
        Some((written.area * AREA_FRAMES + u64::from(bits.ilog2()), &self.data[index]))
    }

    /// The version of the current `frame`, made from the most recent one if there is none yet.
    pub fn open(&mut self, frame: u64, tag: u64, archive: &[u8; LINE]) -> &mut [u8; LINE] {
        let (area, bit) = (frame / AREA_FRAMES, 1 << (frame % AREA_FRAMES));
        if self.written.back().is_none_or(|last| last.area != area) {
            let earlier = self.archived + self.data.len();
            self.written.push_back(WrittenBits { area, bits: 0, tag, earlier });
        }
        if let Some(last) = self.written.back_mut().filter(|last| last.bits & bit == 0) {
            last.bits |= bit;
            if LINE >= LONG_LINE && self.data.len() == self.data.capacity() {
                self.data.reserve_exact(1 + self.data.len() / SPARE);
            }
            self.data.push_back(*self.data.back().unwrap_or(archive));
        }
        let last = self.data.len() - 1;
        &mut self.data[last]
    }

    /// Drops the versions of the oldest working area, of which `archive` keeps the last.
    pub fn archive(&mut self, area: u64, archive: &mut [u8; LINE]) {
        if let Some(first) = self.written.front().filter(|first| first.area == area) {
            let count = first.bits.count_ones() as usize;
            *archive = self.data[count - 1];
            self.data.drain(..count);
            self.archived += count;
            self.written.pop_front();
            let spare = self.data.len() / SPARE;
            if LINE >= LONG_LINE && self.data.capacity() > self.data.len() + 2 * spare + 1 {
                self.data.shrink_to(self.data.len() + spare);
            }
        }
    }

    /// The host memory that the versions take.
    pub fn footprint(&self) -> usize {
        size_of::<Self>()
            + self.written.capacity() * size_of::<WrittenBits>()
            + self.data.capacity() * LINE
    }
}
