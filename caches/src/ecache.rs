//! The E-cache's tags: LRU lines, each with a stable MOESI state for each of its blocks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use twinplane_memory::PhysAddr;

use crate::config::ECacheConfig;
use crate::protocol::State;

const EMPTY: u32 = u32::MAX;
const STATE_BITS: u32 = 4;

pub(crate) struct Line {
    states: AtomicU64,
    tag: AtomicU32,
    /// Zero for the most recently used line of a set. Only the cache's own processor uses it.
    age: AtomicU32,
}

/// A handle on the tags; clones share them.
#[derive(Clone)]
pub(crate) struct ECache {
    lines: Arc<[Line]>,
    line_shift: u32,
    block_shift: u32,
    set_mask: usize,
    ways: usize,
}

/// A block whose line is in the cache.
#[derive(Clone, Copy)]
pub(crate) struct Block<'a> {
    set: &'a [Line],
    line: &'a Line,
    shift: u32,
}

#[inline(always)]
fn unpack(states: u64, shift: u32) -> State {
    State::STABLE.get((states >> shift & 15) as usize).copied().unwrap_or_default()
}

impl Block<'_> {
    #[inline(always)]
    pub fn state(self) -> State {
        unpack(self.line.states.load(Relaxed), self.shift)
    }

    /// Changes the state atomically, as a snoop may race with a silent upgrade. Returns the old.
    #[inline]
    pub fn update(self, change: impl Fn(State) -> State) -> State {
        let (Ok(old) | Err(old)) = self.line.states.fetch_update(Relaxed, Relaxed, |states| {
            let new = change(unpack(states, self.shift));
            debug_assert!(new.is_stable());
            Some(states & !(15 << self.shift) | (new as u64) << self.shift)
                .filter(|&new| new != states)
        });
        unpack(old, self.shift)
    }

    /// Makes the line the most recently used.
    #[inline(always)]
    pub fn touch(self) {
        let age = self.line.age.load(Relaxed);
        if age != 0 {
            for line in self.set {
                let other = line.age.load(Relaxed);
                line.age.store(other + u32::from(other < age), Relaxed);
            }
            self.line.age.store(0, Relaxed);
        }
    }
}

impl ECache {
    pub fn new(config: &ECacheConfig) -> Self {
        let (lines, ways) = ((config.size / config.line) as usize, config.ways as usize);
        // Empty lines are the oldest, so they are filled first.
        let line = |index: usize| Line {
            states: AtomicU64::new(0),
            tag: AtomicU32::new(EMPTY),
            age: AtomicU32::new((ways - 1 - index % ways) as u32),
        };
        Self {
            lines: (0..lines).map(line).collect(),
            line_shift: config.line.ilog2(),
            block_shift: config.block.ilog2(),
            set_mask: lines / ways - 1,
            ways,
        }
    }

    #[inline(always)]
    pub fn block_bytes(&self) -> u64 {
        1 << self.block_shift
    }

    #[inline(always)]
    pub fn set_index(&self, target: PhysAddr) -> usize {
        (target.0 >> self.line_shift) as usize & self.set_mask
    }

    #[inline(always)]
    fn set(&self, target: PhysAddr) -> &[Line] {
        &self.lines[self.set_index(target) * self.ways..][..self.ways]
    }

    #[inline(always)]
    fn shift(&self, target: PhysAddr) -> u32 {
        ((target.0 & ((1 << self.line_shift) - 1)) >> self.block_shift) as u32 * STATE_BITS
    }

    #[inline(always)]
    pub fn find(&self, target: PhysAddr) -> Option<Block<'_>> {
        let (set, tag) = (self.set(target), (target.0 >> self.line_shift) as u32);
        let line = match set {
            // Which way hits is close to random, so the usual pair is told apart without a branch.
            [_, second] => Some(&set[usize::from(second.tag.load(Relaxed) == tag)])
                .filter(|line| line.tag.load(Relaxed) == tag),
            _ => set.iter().find(|line| line.tag.load(Relaxed) == tag),
        }?;
        Some(Block { set, line, shift: self.shift(target) })
    }

    /// Finds a block's line, or gives it the oldest, passing each valid block there to `evict`.
    pub fn allocate(&self, target: PhysAddr, mut evict: impl FnMut(PhysAddr, State)) -> Block<'_> {
        self.find(target).unwrap_or_else(|| {
            let set = self.set(target);
            let line = set.iter().max_by_key(|line| line.age.load(Relaxed)).unwrap_or(&set[0]);
            let start = PhysAddr(u64::from(line.tag.load(Relaxed)) << self.line_shift);
            let states = line.states.swap(0, Relaxed);
            line.tag.store((target.0 >> self.line_shift) as u32, Relaxed);
            for block in 0..u64::BITS / STATE_BITS {
                let state = unpack(states, block * STATE_BITS);
                if state != State::Invalid {
                    evict(start + (u64::from(block) << self.block_shift), state);
                }
            }
            Block { set, line, shift: self.shift(target) }
        })
    }
}
