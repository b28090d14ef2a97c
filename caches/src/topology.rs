//! Boards and snooping domains, and how long data takes to come from each place.

use twinplane_cpu::Cause;
use twinplane_memory::CpuId;

use crate::config::MemorySystemConfig;

/// Where a transaction's data came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The requester had it.
    Own,
    /// Memory on the requester's board.
    Local,
    /// Memory on the board of this processor, which first touched the page.
    Remote(CpuId),
    /// This processor's cache.
    Cache(CpuId),
}

impl Source {
    /// What a wait for this data counts as.
    pub fn cause(self) -> Cause {
        match self {
            Source::Own => Cause::Upgrade,
            Source::Local | Source::Remote(_) => Cause::Memory,
            Source::Cache(_) => Cause::CacheToCache,
        }
    }
}

/// The layout of the machine.
#[derive(Clone, Debug)]
pub struct Topology(MemorySystemConfig);

impl Topology {
    /// The layout that a configuration describes.
    pub fn new(config: &MemorySystemConfig) -> Self {
        Self(config.clone())
    }

    /// The snooping domain of a processor.
    #[inline]
    pub fn domain(&self, cpu: CpuId) -> usize {
        usize::from(cpu.0 / self.0.bus.domain_cpus as u8)
    }

    /// Where data comes from, given the page's first user and the cache that supplies it, if any.
    pub fn source(&self, requester: CpuId, home: CpuId, supplier: Option<CpuId>) -> Source {
        let board = |cpu: CpuId| cpu.0 / self.0.memory.cpus_per_board as u8;
        match supplier {
            Some(cpu) => Source::Cache(cpu),
            None if board(home) == board(requester) => Source::Local,
            None => Source::Remote(home),
        }
    }

    /// The cycles from a request to its grant on an idle bus. A load's own latency, which the
    /// pipeline charges, comes on top.
    pub fn latency(&self, requester: CpuId, source: Source) -> u64 {
        let MemorySystemConfig { memory, bus, load_latency, .. } = &self.0;
        let far =
            |cpu: CpuId| u64::from(self.domain(cpu) != self.domain(requester)) * bus.directory;
        let load_to_use = match source {
            Source::Own => return bus.upgrade,
            Source::Local => memory.latency,
            Source::Remote(home) => memory.latency + memory.remote + far(home),
            Source::Cache(cpu) => memory.latency + memory.cache_to_cache + far(cpu),
        };
        load_to_use.saturating_sub(*load_latency)
    }
}
