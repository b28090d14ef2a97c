//! Profiling: what each instruction cost, and which bytes of contended blocks were used.
//!
//! Nothing here is on a hit's path, and nothing changes a simulated result. Issue and dependency
//! cycles follow from how often each path ran. Every other stall goes to the instruction in
//! *focus*, which is set on each slow path before anything can stall. So the costs sum exactly to
//! the processor's counters.

mod sharing;

use rustc_hash::FxHashMap;
use twinplane_memory::Cycle;

use sharing::Sharing;
pub use sharing::{Bytes, Usage};

use super::Core;
use super::code::{CodeCache, span};
use super::threaded::{Cursor, Stop};
use crate::counters::Cause;
use crate::port::{Access, Kind, MemoryPort, Move, Stall};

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

/// The instructions whose stalls are at hand.
const ACCOUNTS: usize = 512;

/// The stalls of an instruction that was lately in focus.
#[derive(Clone, Copy)]
struct Account {
    /// Its address or, with the low bit set, its operation's place in the arena times four.
    key: u64,
    pc: u64,
    stalls: Stalls,
}

impl Account {
    const NO_KEY: u64 = 2;

    fn close(&mut self, costs: &mut FxHashMap<u64, Cost>) {
        let stalls = std::mem::take(&mut self.stalls);
        if stalls != Stalls::default() {
            costs.entry(self.pc).or_default().add(&Cost { stalls, ..Cost::default() });
        }
    }
}

/// One processor's profile.
pub struct Profile {
    /// By the instruction's address.
    costs: FxHashMap<u64, Cost>,
    /// How often the first so many instructions of each path ran, until that is multiplied out.
    runs: FxHashMap<(u32, u32), u64>,
    /// Direct-mapped, which spares a miss the search of `costs`.
    accounts: [Account; ACCOUNTS],
    /// The account of the instruction in focus.
    focus: usize,
    /// Whether that may stall without saying so, as by a trap or a call to the host.
    is_open: bool,
    /// The processor's stalls, as far as they are accounted for.
    settled: Stalls,
    sharing: Sharing,
}

impl Profile {
    /// Stands for the address of whatever the host charges before the first instruction.
    pub const BEFORE_START: u64 = u64::MAX;

    /// An empty profile, for a machine whose unit of coherence is `block_bytes`.
    pub fn new(block_bytes: u64) -> Box<Self> {
        let stalls = Stalls::default();
        Box::new(Self {
            costs: FxHashMap::default(),
            runs: FxHashMap::default(),
            accounts: [Account { key: Account::NO_KEY, pc: Self::BEFORE_START, stalls }; ACCOUNTS],
            focus: 0,
            is_open: true,
            settled: stalls,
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

    #[inline(always)]
    fn account(&mut self) -> &mut Account {
        &mut self.accounts[self.focus % ACCOUNTS]
    }

    /// Gives a stall to the instruction in focus.
    #[inline(always)]
    fn charge(&mut self, Stall { cause, cycles }: Stall) {
        self.settled[cause as usize] += cycles;
        self.account().stalls[cause as usize] += cycles;
    }

    /// Gives it the stalls of these causes that were charged unannounced.
    #[inline]
    fn settle(&mut self, causes: impl IntoIterator<Item = Cause>, stalls: &Stalls) {
        for cause in causes {
            let cycles = stalls[cause as usize] - self.settled[cause as usize];
            self.charge(Stall { cause, cycles });
        }
    }

    /// Turns to the account with this key, and says whether it is already that key's.
    #[inline(always)]
    fn turn_to(&mut self, key: u64, is_open: bool, stalls: &Stalls) -> bool {
        if std::mem::replace(&mut self.is_open, is_open) {
            self.settle([Cause::Trap, Cause::Tlb], stalls);
        }
        self.focus = (key >> 2) as usize;
        self.account().key == key
    }

    /// Gives the account in focus to another instruction.
    #[cold]
    fn reopen(&mut self, key: u64, pc: u64) {
        let account = &mut self.accounts[self.focus % ACCOUNTS];
        account.close(&mut self.costs);
        (account.key, account.pc) = (key, pc);
    }
}

impl<P> CodeCache<P> {
    /// Has the profile let go of paths and operations, which are about to be dropped.
    pub(super) fn price_runs(&mut self) {
        let Some(Profile { runs, costs, accounts, .. }) = self.profile.as_deref_mut() else {
            return;
        };
        accounts.iter_mut().for_each(|account| account.key = Account::NO_KEY);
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
        if self.is_profiling() {
            self.counters();
            self.code.price_runs();
            self.hear_moves();
        }
        if let Some(profile) = self.code.profile.as_deref_mut() {
            let by_path = [Cause::IntegerDependency, Cause::FloatDependency];
            let is_focused = |cause: &Cause| *cause != Cause::Idle && !by_path.contains(cause);
            profile.settle(Cause::ALL.into_iter().filter(is_focused), &self.cpu.counters.stalls);
            profile.accounts.iter_mut().for_each(|account| account.close(&mut profile.costs));
        }
    }

    #[inline(always)]
    pub(super) fn is_profiling(&self) -> bool {
        self.code.profile.is_some()
    }

    /// Blames the instruction at `pc` for the stalls from now on. `pc` must be precise.
    #[inline(always)]
    pub(super) fn focus_on_pc(&mut self) {
        let pc = self.cpu.state.pc & !3;
        if let Some(profile) = &mut self.code.profile
            && !profile.turn_to(pc, true, &self.cpu.counters.stalls)
        {
            profile.reopen(pc, pc);
        }
    }

    /// Blames an operation, which takes no trap, for the stalls from now on.
    #[inline(always)]
    pub(super) fn focus_on(&mut self, op: Cursor<P>) {
        let key = (self.code.arena.index(op) as u64) << 2 | 1;
        if let Some(profile) = &mut self.code.profile
            && !profile.turn_to(key, false, &self.cpu.counters.stalls)
        {
            self.reopen_account(key, op);
        }
    }

    #[cold]
    fn reopen_account(&mut self, key: u64, op: Cursor<P>) {
        let (pc, _) = self.code.locate(self.code.site(op), self.target);
        self.code.profile.iter_mut().for_each(|profile| profile.reopen(key, pc));
    }

    /// Shows the profile an access that is about to be made.
    #[inline(always)]
    pub(super) fn show_access(&mut self, access: Access) {
        if let Some(profile) = &mut self.code.profile
            && P::TIMED
            && !matches!(access.kind, Kind::Fetch | Kind::Fence | Kind::Flush)
            && let pc = profile.account().pc
            && profile.sharing.see(access, pc, self.cpu.clock)
        {
            self.cpu.mmu.unfilter(access.address);
        }
    }

    /// Charges a stall of the memory system's.
    #[inline(always)]
    pub(super) fn stall(&mut self, stall: Stall) {
        self.cpu.stall(stall.cause, stall.cycles);
        if let Some(profile) = &mut self.code.profile {
            profile.charge(stall);
            self.hear_moves();
        }
    }

    /// Takes in the blocks that the port has gained from other processors.
    #[inline(always)]
    pub(super) fn hear_moves(&mut self) {
        while self.is_profiling()
            && let Some(gained) = self.port.take_move()
        {
            self.gain(gained);
        }
    }

    #[inline(never)]
    fn gain(&mut self, gained: Move) {
        let busy = self.cpu.clock.0 - self.cpu.counters.stalls[Cause::Idle as usize];
        if let Some(profile) = &mut self.code.profile
            && let Some(page) = profile.sharing.gain(gained, self.cpu.clock, busy)
        {
            self.cpu.mmu.unfilter(page);
        }
    }
}

/// Blames an operation for a stall that has been counted, and goes on `skip` slots further.
#[inline(never)]
pub(super) fn blame<P: MemoryPort>(
    core: &mut Core<P>,
    op: Cursor<P>,
    clock: Cycle,
    cause: Cause,
    cycles: u64,
    skip: u8,
) -> Stop {
    if cycles > 0 {
        core.focus_on(op);
        core.code.profile.iter_mut().for_each(|profile| profile.charge(Stall { cause, cycles }));
    }
    op.skip(skip).run(core, clock)
}
