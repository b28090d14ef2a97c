//! Copies of tags that share nothing with their originals, for a debugger's checkpoints.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::Tags;
use crate::ecache::{ECache, Line};
use crate::tags::Flag;

impl ECache {
    fn duplicate(&self) -> Self {
        let line = |line: &Line| Line {
            states: line.states.load(Relaxed).into(),
            tag: line.tag.load(Relaxed).into(),
            used: line.used.load(Relaxed).into(),
        };
        let mut copy = self.clone();
        copy.lines = self.lines.iter().map(line).collect();
        copy.evicted = self.evicted.iter().map(|set| set.load(Relaxed).into()).collect();
        copy
    }
}

impl Tags {
    /// Tags with the same contents, which go their own way. No other thread may be using these.
    pub fn duplicate(&self) -> Self {
        Self {
            dcache: self.dcache.duplicate(),
            wcache: self.wcache.duplicate(),
            icache: self.icache.duplicate(),
            pcache: self.pcache.duplicate(),
            ecache: self.ecache.duplicate(),
            fetch_disturbed: Arc::new(Flag(self.fetch_disturbed.0.load(Relaxed).into())),
        }
    }

    /// The host memory that they take.
    pub fn footprint(&self) -> usize {
        self.dcache.footprint()
            + self.wcache.footprint()
            + self.icache.footprint()
            + self.pcache.footprint()
            + size_of_val(&*self.ecache.lines)
            + size_of_val(&*self.ecache.evicted)
    }
}
