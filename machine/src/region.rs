//! The region of interest: from its first beginning to its last end.

use crate::statistics::{RoiSource, Tally};

pub(crate) struct Region {
    pub source: RoiSource,
    pub start: Tally,
    /// Nothing, if it lasts to the end of the run.
    pub end: Option<Tally>,
    /// What the processors' requests stand for.
    marked_by: RoiSource,
}

impl Region {
    /// The whole run, until something marks a region.
    pub fn new(start: Tally, marked_by: RoiSource) -> Self {
        Self { source: RoiSource::WholeRun, start, end: None, marked_by }
    }

    pub fn begin(&mut self, tally: impl FnOnce() -> Tally) {
        if self.source != self.marked_by {
            (self.source, self.start) = (self.marked_by, tally());
        }
    }

    pub fn end(&mut self, tally: impl FnOnce() -> Tally) {
        if self.source == self.marked_by {
            self.end = Some(tally());
        }
    }

    /// Speaks up if the guest has exited and the region is not the one that the user named.
    pub fn warn_of_missing_calls(&self, start: &str, stop: &str) {
        const HINT: &str = "a function that the compiler inlined is never called";
        if self.source != RoiSource::Functions {
            tracing::warn!("--roi is ignored, as `{start}` was not called; {HINT}");
        } else if self.end.is_none() {
            tracing::warn!(
                "--roi: the region lasts to the end of the run, as `{stop}` was not called after \
                 `{start}`; {HINT}"
            );
        }
    }

    /// The guest has threads, which begins the region if nothing else has.
    pub fn threaded(&mut self, tally: impl FnOnce() -> Tally) {
        if self.source == RoiSource::WholeRun {
            (self.source, self.start) = (RoiSource::FirstThread, tally());
        }
    }
}
