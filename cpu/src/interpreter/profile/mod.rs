//! Profiling: what each instruction cost, and which bytes of contended blocks were used.
//!
//! Nothing here is on a hit's path, and nothing changes a simulated result. Issue and dependency
//! cycles follow from how often each path ran. Every other stall goes to the instruction in
//! *focus*, which is set on each slow path before anything can stall. So the costs sum exactly to
//! the processor's counters, whoever charged them.

mod sharing;

use rustc_hash::FxHashMap;
use twinplane_memory::Cycle;

use sharing::Sharing;
pub use sharing::{Bytes, Usage};

use super::Core;
use super::code::{CodeCache, span};
use super::general::Abort;
use super::threaded::{Cursor, Stop};
use crate::counters::Cause;
use crate::port::{Access, Kind, MemoryPort};

type Stalls = [u64; Cause::ALL.len()];

/// What an instruction, or a set of them, cost. Idle cycles are nobody's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// How many times it completed.
    pub instructions: u64,
    /// The cycles in which it was the first to issue.
    pub issue: u64,
    /// The cycles that it stalled, indexed by [`Cause`].
    pub stalls: Stalls,
}

impl Cost {
    /// Its issue cycles and stalls together.
    pub fn cycles(&self) -> u64 {
        self.issue + self.stalls.iter().sum::<u64>()
    }

    /// Adds another's counts.
    pub fn add(&mut self, other: &Cost) {
        self.instructions += other.instructions;
        self.issue += other.issue;
        self.stalls.iter_mut().zip(other.stalls).for_each(|(sum, cycles)| *sum += cycles);
    }
}

/// One processor's profile.
pub struct Profile {
    /// By the instruction's address.
    costs: FxHashMap<u64, Cost>,
    /// How often the first so many instructions of each path ran, until that is multiplied out.
    runs: FxHashMap<(u32, u32), u64>,
    focus: u64,
    /// The processor's stalls, as far as they are in `costs`.
    settled: Stalls,
    sharing: Sharing,
}

impl Profile {
    /// Stands for the address of whatever the host charges before the first instruction.
    pub const BEFORE_START: u64 = u64::MAX;

    /// An empty profile, for a machine whose unit of coherence is `block_bytes`.
    pub fn new(block_bytes: u64) -> Box<Self> {
        Box::new(Self {
            costs: FxHashMap::default(),
            runs: FxHashMap::default(),
            focus: Self::BEFORE_START,
            settled: Stalls::default(),
            sharing: Sharing::new(block_bytes),
        })
    }

    /// The blocks that the processor took from others, by physical address, in no order.
    pub fn into_usage(self: Box<Self>) -> impl Iterator<Item = (u64, Usage)> {
        self.sharing.finish()
    }

    /// Notes `times` runs of the first `length` instructions of a path.
    #[inline(never)]
    pub(super) fn ran(&mut self, path: u32, length: usize, times: u64) {
        if times > 0 {
            *self.runs.entry((path, length as u32)).or_default() += times;
        }
    }

    /// Gives the stalls since the last call to the instruction in focus, and turns to `pc`.
    #[inline]
    fn focus(&mut self, pc: u64, stalls: &Stalls) {
        const UNFOCUSED: [Cause; 3] =
            [Cause::IntegerDependency, Cause::FloatDependency, Cause::Idle];
        let mut new: Stalls = std::array::from_fn(|cause| stalls[cause] - self.settled[cause]);
        UNFOCUSED.iter().for_each(|&cause| new[cause as usize] = 0);
        if new.iter().fold(0, |any, cycles| any | cycles) != 0 {
            self.settled = *stalls;
            self.costs.entry(self.focus).or_default().add(&Cost { stalls: new, ..Cost::default() });
        }
        self.focus = pc;
    }
}

impl<P> CodeCache<P> {
    /// Multiplies out the profile's runs, which name paths, before those are dropped.
    pub(super) fn price_runs(&mut self) {
        let Some(Profile { runs, costs, .. }) = self.profile.as_deref_mut() else { return };
        for ((path, length), times) in runs.drain() {
            let path = &self.paths[path as usize];
            let start = self.blocks[path.block as usize].pc;
            for (index, step) in (0..u64::from(length)).zip(&self.steps[span(&path.steps)]) {
                let cost = costs.entry(start.wrapping_add(4 * index)).or_default();
                cost.instructions += times;
                cost.issue += times * u64::from(step.wait.issues);
                cost.stalls[step.cause() as usize] += times * u64::from(step.wait.stalled);
            }
        }
    }
}

impl<P: MemoryPort> Core<P> {
    /// Starts or ends profiling, and returns the profile that was being kept.
    pub fn swap_profile(&mut self, profile: Option<Box<Profile>>) -> Option<Box<Profile>> {
        self.settle_profile();
        std::mem::replace(&mut self.code.profile, profile)
    }

    /// Hands over each instruction's address and its costs since the last call, in no order.
    pub fn drain_costs(&mut self, mut take: impl FnMut(u64, &Cost)) {
        self.settle_profile();
        if let Some(profile) = &mut self.code.profile {
            profile.costs.drain().for_each(|(pc, cost)| take(pc, &cost));
        }
    }

    fn settle_profile(&mut self) {
        if let Some(focus) = self.code.profile.as_ref().map(|profile| profile.focus) {
            self.counters();
            self.code.price_runs();
            self.refocus(focus);
            self.hear_moves();
        }
    }

    #[inline(always)]
    pub(super) fn is_profiling(&self) -> bool {
        self.code.profile.is_some()
    }

    /// Blames the instruction at `pc` for the stalls from now on. `pc` must be precise.
    #[inline(always)]
    pub(super) fn focus_on_pc(&mut self) {
        if self.is_profiling() {
            self.refocus(self.cpu.state.pc);
        }
    }

    /// Blames an operation for the stalls from now on.
    #[inline(never)]
    fn focus_on(&mut self, op: Cursor<P>) {
        self.refocus(self.code.locate(self.code.site(op), 0).0);
    }

    /// As [`Core::access`], for an operation that has not made `pc` precise.
    #[inline(always)]
    pub(super) fn access_by(&mut self, op: Cursor<P>, access: Access) -> Result<(), Abort> {
        if self.is_profiling() {
            self.focus_on(op);
            return self.access_in_view(access);
        }
        self.access_port(access)
    }

    #[inline(never)]
    fn refocus(&mut self, pc: u64) {
        if let Some(profile) = &mut self.code.profile {
            profile.focus(pc, &self.cpu.counters.stalls);
        }
    }

    /// As [`Core::access`], showing the access to the profile.
    #[inline(never)]
    pub(super) fn access_in_view(&mut self, access: Access) -> Result<(), Abort> {
        let has_data = !matches!(access.kind, Kind::Fetch | Kind::Fence | Kind::Flush);
        if let Some(profile) = self.code.profile.as_mut().filter(|_| has_data && P::TIMED)
            && profile.sharing.see(access, profile.focus, self.cpu.clock)
        {
            self.cpu.mmu.unfilter(access.address);
        }
        let outcome = self.access_port(access);
        self.hear_moves();
        outcome
    }

    /// Takes in the blocks that the port has gained from other processors.
    #[inline(always)]
    pub(super) fn hear_moves(&mut self) {
        while let Some(profile) = &mut self.code.profile
            && let Some(gained) = self.port.take_move()
        {
            let busy = self.cpu.clock.0 - self.cpu.counters.stalls[Cause::Idle as usize];
            if let Some(page) = profile.sharing.gain(gained, self.cpu.clock, busy) {
                self.cpu.mmu.unfilter(page);
            }
        }
    }
}

/// Charges an operation its mispredict, and goes on `skip` slots further.
#[inline(never)]
pub(super) fn mispredicted<P: MemoryPort>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
    skip: u8,
) -> Stop {
    core.focus_on(op);
    let clock = super::ops::control::penalise(core, true, clock);
    op.skip(skip).run(core, clock)
}
