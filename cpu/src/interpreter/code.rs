//! The cache of decoded blocks, and what maps an operation back to its instruction.
//!
//! A block is decoded once for each mode and pipeline state that it is entered in, so its timing
//! is part of its code. Running it only counts the exit that it leaves by; the statistics are
//! multiplied out when someone asks for them.
//!
//! One number, the epoch, stands for "every line fetched since is still in the I-cache, unchanged,
//! and mapped as it was". Anything that might disturb code just starts a new epoch, which cuts the
//! links between blocks that the last one made.

mod duplicate;

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::mode::Mode;
use super::profile::Profile;
use super::threaded::{Arena, Cursor, Link};
use crate::counters::{Cause, Counters};
use crate::isa::{Class, Instruction, Opcode, TABLE};
use crate::timing::{Snapshot, Wait};

const JUMPS: usize = 1024;

/// A pipeline state, by its place in the cache's list. Zero is the empty pipeline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct PipelineId(pub u32);

/// What a block is decoded for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Entry {
    pub pc: u64,
    /// The pipeline state above the mode's eight bits.
    variant: u32,
}

impl Entry {
    #[inline(always)]
    pub fn new(pc: u64, mode: Mode, pipeline: PipelineId) -> Self {
        Self { pc, variant: pipeline.0 << 8 | u32::from(mode.0) }
    }

    pub fn mode(self) -> Mode {
        Mode(self.variant as u8)
    }

    pub fn pipeline(self) -> PipelineId {
        PipelineId(self.variant >> 8)
    }

    #[inline(always)]
    fn jump_index(self) -> usize {
        ((self.pc >> 2) as usize ^ (self.variant >> 5) as usize) % JUMPS
    }
}

/// A run of instructions that is fetched together.
#[derive(Clone)]
pub(super) struct Block {
    pub pc: u64,
    pub words: Range<u32>,
    pub first_slot: u32,
    pub paths: Range<u32>,
    /// The I-cache lines that it covers.
    pub lines: u8,
    /// The epoch in which it was last seen to be current.
    pub epoch: u32,
    /// Whether it is on the list of blocks with counts to fold.
    pub listed: bool,
}

/// One way through a block.
#[derive(Clone)]
pub(super) struct Path {
    pub block: u32,
    pub steps: Range<u32>,
    pub exit_slot: u32,
    /// Where it leads, if that is known without running it.
    pub target: Option<u64>,
    /// Which of its instructions sits in a delay slot, ahead of the target. If that is one past
    /// the last, the slot is left to a block of its own.
    pub delay_slot: Option<u8>,
    pub pipeline: PipelineId,
}

/// One instruction on a path.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub wait: Wait,
    pub opcode: Opcode,
}

impl Step {
    /// What its wait counts as.
    #[inline]
    pub fn cause(self) -> Cause {
        if self.wait.on_float { Cause::FloatDependency } else { Cause::IntegerDependency }
    }
}

/// Where an operation came from.
#[derive(Clone, Copy)]
pub(super) struct Site {
    pub path: u32,
    pub word: u32,
    pub opcode: Opcode,
    /// The instructions before it in the block.
    pub index: u8,
}

impl Site {
    #[inline]
    pub fn instruction(self) -> Instruction {
        Instruction { word: self.word, row: &TABLE[self.opcode as usize] }
    }
}

struct Jump<P> {
    pc: u64,
    variant: u32,
    epoch: u32,
    cursor: Cursor<P>,
}

pub(super) struct CodeCache<P> {
    /// Never zero, which marks what has not been seen in any epoch.
    pub epoch: u32,
    /// Blocks entered in this epoch: what indirect jumps and trap entries look in first.
    jumps: [Jump<P>; JUMPS],
    /// The links that were joined in this epoch.
    links: Vec<Link<P>>,
    pub arena: Arena<P>,
    /// One for each slot of the arena.
    pub sites: Vec<Site>,
    pub blocks: Vec<Block>,
    pub paths: Vec<Path>,
    pub steps: Vec<Step>,
    pub words: Vec<u32>,
    pub directory: FxHashMap<Entry, u32>,
    snapshots: Vec<Snapshot>,
    snapshot_ids: FxHashMap<Snapshot, PipelineId>,
    listed: Vec<u32>,
    pub profile: Option<Box<Profile>>,
}

pub(super) fn span(range: &Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}

impl<P> CodeCache<P> {
    #[inline(always)]
    pub fn new(slots: usize) -> Self {
        let arena = Arena::new(slots);
        let cursor = arena.cursor(0);
        let empty = Snapshot::default();
        Self {
            epoch: 1,
            jumps: std::array::from_fn(|_| Jump { pc: 0, variant: 0, epoch: 0, cursor }),
            links: Vec::new(),
            arena,
            sites: Vec::new(),
            blocks: Vec::new(),
            paths: Vec::new(),
            steps: Vec::new(),
            words: Vec::new(),
            directory: FxHashMap::default(),
            snapshots: vec![empty.clone()],
            snapshot_ids: FxHashMap::from_iter([(empty, PipelineId::default())]),
            listed: Vec::new(),
            profile: None,
        }
    }

    /// Starts a new epoch.
    #[cold]
    pub fn disturb(&mut self) {
        self.epoch += 1;
        self.links.drain(..).for_each(|link| link.cut());
    }

    /// Makes a link that is cut lead to a block, until the epoch ends.
    pub fn join(&mut self, link: Link<P>, successor: Cursor<P>) {
        link.join(successor);
        self.links.push(link);
    }

    /// Whether the epoch is near enough to wrapping that the cache must be cleared.
    pub fn is_old(&self) -> bool {
        self.epoch > u32::MAX / 2
    }

    /// Drops every block, having folded its counts. Returns the new name of the one pipeline
    /// state that is kept.
    pub fn clear(&mut self, keep: PipelineId, counters: &mut Counters) -> PipelineId {
        self.fold(counters, None);
        self.price_runs();
        if self.is_old() {
            self.jumps.iter_mut().for_each(|jump| jump.epoch = 0);
            self.epoch = 1;
        }
        let kept = std::mem::take(&mut self.snapshots[keep.0 as usize]);
        self.arena.clear();
        self.sites.clear();
        self.blocks.clear();
        self.paths.clear();
        self.steps.clear();
        self.words.clear();
        self.directory.clear();
        self.snapshots.clear();
        self.snapshot_ids.clear();
        self.intern(Snapshot::default());
        self.intern(kept)
    }

    pub fn intern(&mut self, snapshot: Snapshot) -> PipelineId {
        *self.snapshot_ids.entry(snapshot).or_insert_with_key(|snapshot| {
            self.snapshots.push(snapshot.clone());
            PipelineId(self.snapshots.len() as u32 - 1)
        })
    }

    pub fn snapshot(&self, id: PipelineId) -> &Snapshot {
        &self.snapshots[id.0 as usize]
    }

    /// The block for an entry, if it was entered in this epoch and is still remembered.
    #[inline(always)]
    pub fn jump(&self, entry: Entry) -> Option<Cursor<P>> {
        let jump = &self.jumps[entry.jump_index()];
        (jump.pc == entry.pc && jump.variant == entry.variant && jump.epoch == self.epoch)
            .then_some(jump.cursor)
    }

    /// Notes that a block is about to run, and was current in `epoch`.
    pub fn enter(&mut self, entry: Entry, id: u32, epoch: u32) -> Cursor<P> {
        let block = &mut self.blocks[id as usize];
        block.epoch = epoch;
        if !std::mem::replace(&mut block.listed, true) {
            self.listed.push(id);
        }
        let cursor = self.arena.cursor(block.first_slot as usize);
        self.jumps[entry.jump_index()] =
            Jump { pc: entry.pc, variant: entry.variant, epoch, cursor };
        cursor
    }

    #[inline]
    pub fn site(&self, cursor: Cursor<P>) -> Site {
        self.sites[self.arena.index(cursor)]
    }

    /// The `pc` and `npc` at a site; `target` is that of the last indirect jump.
    #[inline]
    pub fn locate(&self, site: Site, target: u64) -> (u64, u64) {
        let path = &self.paths[site.path as usize];
        let target = path.target.unwrap_or(target);
        let pc = self.blocks[path.block as usize].pc.wrapping_add(4 * u64::from(site.index));
        if path.delay_slot == Some(site.index) {
            (pc, target)
        } else if usize::from(site.index) == path.steps.len() {
            (target, target.wrapping_add(4))
        } else {
            (pc, pc.wrapping_add(4))
        }
    }

    /// Counts `times` runs of the first `length` instructions of a path. Returns one run's cycles.
    pub fn count(&mut self, path: u32, length: usize, times: u64, counters: &mut Counters) -> u64 {
        if let Some(profile) = &mut self.profile {
            profile.ran(path, length, times);
        }
        let path = &self.paths[path as usize];
        counters.instructions += times * length as u64;
        counters.fetches += times * u64::from(self.blocks[path.block as usize].lines);
        let mut cycles = 0;
        for &step @ Step { wait, opcode } in &self.steps[span(&path.steps)][..length] {
            counters.issue += times * u64::from(wait.issues);
            counters.stalls[step.cause() as usize] += times * u64::from(wait.stalled);
            cycles += u64::from(wait.cycles());
            match (TABLE[opcode as usize].class, opcode) {
                (_, Opcode::Prefetch | Opcode::Membar) => {}
                (Class::Load | Class::SlowLoad, _) | (_, Opcode::Ldfsr | Opcode::Ldxfsr) => {
                    counters.loads += times;
                }
                (Class::Store | Class::Atomic, _) | (_, Opcode::Stfsr | Opcode::Stxfsr) => {
                    counters.stores += times;
                }
                (Class::Branch, _) | (_, Opcode::Return) => counters.branches += times,
                _ => {}
            }
        }
        cycles
    }

    /// Adds the exits' counts to `counters`. `running` is a position in a block that is under way.
    pub fn fold(&mut self, counters: &mut Counters, running: Option<Cursor<P>>) {
        while let Some(id) = self.listed.pop() {
            self.blocks[id as usize].listed = false;
            for index in self.blocks[id as usize].paths.clone() {
                let path = &self.paths[index as usize];
                let runs = self.arena.cursor(path.exit_slot as usize).link().take_runs();
                self.count(index, path.steps.len(), runs, counters);
            }
        }
        // Blocks get back on the list by being entered, which the new epoch forces.
        self.disturb();
        if let Some(cursor) = running {
            let id = self.paths[self.site(cursor).path as usize].block;
            self.blocks[id as usize].listed = true;
            self.listed.push(id);
        }
    }
}
