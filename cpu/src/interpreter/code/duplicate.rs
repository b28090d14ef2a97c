//! A copy of the decoded code, which a core that stands in the middle of a block needs.

use super::{CodeCache, Entry, Jump, PipelineId};
use crate::timing::Snapshot;

impl<P> CodeCache<P> {
    /// The same blocks, with no profile, in at least so many slots. No cursor may be carried over
    /// as it is.
    pub fn duplicate(&self, slots: usize) -> Self {
        let arena = self.arena.duplicate(slots);
        self.paths.iter().for_each(|path| arena.cursor(path.exit_slot as usize).link().cut());
        let cursor = arena.cursor(0);
        Self {
            jumps: std::array::from_fn(|_| Jump { pc: 0, variant: 0, epoch: 0, cursor }),
            links: Vec::new(),
            arena,
            sites: self.sites.clone(),
            blocks: self.blocks.clone(),
            paths: self.paths.clone(),
            steps: self.steps.clone(),
            words: self.words.clone(),
            directory: self.directory.clone(),
            snapshots: self.snapshots.clone(),
            snapshot_ids: self.snapshot_ids.clone(),
            listed: self.listed.clone(),
            profile: None,
            ..*self
        }
    }

    /// The host memory that its tables take.
    pub fn footprint(&self) -> usize {
        self.arena.footprint()
            + size_of_val(&self.sites[..])
            + size_of_val(&self.blocks[..])
            + size_of_val(&self.paths[..])
            + size_of_val(&self.steps[..])
            + size_of_val(&self.words[..])
            + size_of_val(&self.snapshots[..])
            + self.directory.capacity() * size_of::<(Entry, u32)>()
            + self.snapshot_ids.capacity() * size_of::<(Snapshot, PipelineId)>()
    }
}
