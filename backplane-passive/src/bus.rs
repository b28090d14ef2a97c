//! What the processors share: each other's tags, the index locks, and who has used each page.

use std::sync::OnceLock;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use twinplane_caches::check::{Violation, check};
use twinplane_caches::config::MemorySystemConfig;
use twinplane_caches::protocol::{Action, Event, Response, transition};
use twinplane_caches::{Tags, Topology};
use twinplane_memory::{CpuId, MemoryError, PAGE_BYTES, PAGE_SHIFT, PhysAddr, PhysicalMemory};

/// The bytes of a page's entry: the set of processors that have used it, and the first, plus one.
const PAGE_ENTRY: u64 = 16;

/// How a passive bus is built.
#[derive(Clone, Debug)]
pub struct PassiveOptions {
    /// How many processors.
    pub cpus: usize,
    /// How many index locks; a power of two.
    pub locks: usize,
    /// Whether to check the invariants after every transaction.
    pub check: bool,
    /// Whether to snoop every processor, and not only those that have used the page.
    pub plain: bool,
}

/// The shared part of the passive backplane.
pub struct PassiveBus {
    pub(crate) tags: Vec<Tags>,
    pub(crate) topology: Topology,
    pub(crate) config: MemorySystemConfig,
    pub(crate) options: PassiveOptions,
    locks: Vec<CachePadded<Mutex<()>>>,
    /// An entry for each page, in a mapping that the host commits only as pages are used.
    pages: PhysicalMemory,
    violation: OnceLock<Violation>,
}

/// The merged responses to a snoop.
pub(crate) struct Outcome {
    pub others_keep: bool,
    pub supplier: Option<CpuId>,
    /// The processor that first touched the page.
    pub home: CpuId,
}

fn page_entry(address: PhysAddr) -> PhysAddr {
    PhysAddr((address.0 >> PAGE_SHIFT) * PAGE_ENTRY)
}

impl PassiveBus {
    /// A bus with empty caches.
    pub fn new(config: &MemorySystemConfig, options: PassiveOptions) -> Result<Self, MemoryError> {
        Ok(Self {
            tags: (0..options.cpus).map(|_| Tags::new(config)).collect(),
            topology: Topology::new(config),
            config: config.clone(),
            locks: (0..options.locks).map(|_| CachePadded::default()).collect(),
            pages: PhysicalMemory::new(page_entry(PhysAddr(config.memory.size)).0 + PAGE_BYTES)?,
            violation: OnceLock::new(),
            options,
        })
    }

    /// The first invariant that a check found broken.
    pub fn violation(&self) -> Option<&Violation> {
        self.violation.get()
    }

    /// Lets whoever next touches a page give it a home.
    pub fn recycle_page(&self, page: PhysAddr) {
        self.pages.store(page_entry(page) + 8, 8, 0);
    }

    /// Takes the lock of a block's E-cache set, which also covers every line that it may evict.
    /// With checks on it takes the next block's too, as a load may prefetch that.
    pub(crate) fn lock(&self, block: PhysAddr) -> (MutexGuard<'_, ()>, Option<MutexGuard<'_, ()>>) {
        let index = |block| self.tags[0].set_index(block) & (self.locks.len() - 1);
        let own = index(block);
        let next = if self.options.check { index(block + self.config.ecache.block) } else { own };
        (self.locks[own.min(next)].lock(), (next != own).then(|| self.locks[own.max(next)].lock()))
    }

    /// Notes a use of a page. Returns the other processors that have used it, and the first.
    fn visit(&self, requester: CpuId, block: PhysAddr) -> (u64, CpuId) {
        let (entry, bit) = (page_entry(block), requester.bit());
        let users = self.pages.load(entry, 8);
        if users & bit == 0 {
            self.pages.store_masked(entry, bit, bit);
        }
        if self.pages.load(entry + 8, 8) == 0 {
            self.pages.compare_and_swap(entry + 8, 8, 0, u64::from(requester.0) + 1);
        }
        let everyone = u64::MAX >> (64 - self.tags.len());
        let others = if self.options.plain { everyone } else { users } & !bit;
        (others, CpuId(self.pages.load(entry + 8, 8) as u8 - 1))
    }

    /// Snoops the other caches, under the block's lock: first asks each, then tells each.
    pub(crate) fn snoop(&self, requester: CpuId, block: PhysAddr, event: Event) -> Outcome {
        let (others, home) = self.visit(requester, block);
        let response = |state| match transition(state, event).1 {
            Action::Respond(response) => response,
            _ => Response::default(),
        };
        let mut outcome = Outcome { others_keep: false, supplier: None, home };
        for cpu in CpuId::members(others) {
            let answer = response(self.tags[cpu.index()].state(block));
            outcome.others_keep |= answer.keeps;
            outcome.supplier = outcome.supplier.or(answer.supplies.then_some(cpu));
        }
        for cpu in CpuId::members(others) {
            let tags = &self.tags[cpu.index()];
            let held = tags.update(block, |state| transition(state, event).0);
            tags.honour(block, held, response(held));
        }
        outcome
    }

    /// Checks a block, under its lock, if checks are on.
    pub(crate) fn check(&self, block: PhysAddr) {
        if self.options.check
            && let Err(violation) = check(&self.tags, block)
        {
            _ = self.violation.set(violation);
        }
    }
}
