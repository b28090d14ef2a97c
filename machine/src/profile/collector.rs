//! Gathers the processors' profiles, and adds them up by function and by line.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use twinplane_cpu::{Cause, Core};

use super::{Cost, Function, Line, Names, Profile, contention};
use crate::MachineConfig;
use crate::engine::{Backplane, World};

#[derive(Clone, Default)]
struct Sum {
    cost: twinplane_cpu::Cost,
    roi_cycles: u64,
}

pub(crate) struct Collector {
    block_bytes: u64,
    /// Each processor's profile, while no core has it.
    idle_profiles: Vec<Option<Box<twinplane_cpu::Profile>>>,
    /// By the instruction's address.
    sums: HashMap<u64, Sum>,
    /// Whether the region of interest has an end, so that what follows may be outside it.
    region_has_ended: bool,
}

impl Collector {
    pub fn new(config: &MachineConfig) -> Self {
        let block_bytes = config.ecache.block;
        let profiles = (0..config.cpus).map(|_| Some(twinplane_cpu::Profile::new(block_bytes)));
        let (idle_profiles, sums) = (profiles.collect(), HashMap::new());
        Self { block_bytes, idle_profiles, sums, region_has_ended: false }
    }

    /// Has a core keep its processor's profile.
    pub fn attach<B: Backplane>(&mut self, core: &mut Core<B::Port>) {
        if let Some((_, ledger)) = B::account(&mut core.port) {
            ledger.moves = Some(Default::default());
        }
        core.swap_profile(self.idle_profiles[core.cpu.id.index()].take());
    }

    /// Takes the profile back from a core that has run its last.
    pub fn detach<B: Backplane>(&mut self, core: &mut Core<B::Port>) {
        self.drain::<B>(core, !self.region_has_ended);
        self.idle_profiles[core.cpu.id.index()] = core.swap_profile(None);
    }

    /// Leaves all that has run so far outside the region of interest.
    pub fn begin_region<B: Backplane>(&mut self, world: &mut World<'_, B>) {
        world.cpus().for_each(|id| self.drain::<B>(world.core(id), false));
        self.sums.values_mut().for_each(|sum| sum.roi_cycles = 0);
    }

    /// Extends the region of interest up to now.
    pub fn end_region<B: Backplane>(&mut self, world: &mut World<'_, B>) {
        world.cpus().for_each(|id| self.drain::<B>(world.core(id), true));
        self.region_has_ended = true;
    }

    fn drain<B: Backplane>(&mut self, core: &mut Core<B::Port>, in_region: bool) {
        core.drain_costs(|pc, cost| {
            let sum = self.sums.entry(pc).or_default();
            sum.cost.add(cost);
            sum.roi_cycles += if in_region { cost.cycles() } else { 0 };
        });
    }

    /// The profile of a run in which the CPUs were `idle` for so many cycles.
    pub fn finish(self, names: &Names<'_>, idle: u64) -> Profile {
        let mut by_function: BTreeMap<_, Sum> = BTreeMap::new();
        let mut by_line: BTreeMap<_, Sum> = BTreeMap::new();
        for (&pc, sum) in &self.sums {
            let routine = names.routine(pc);
            by_function.entry(routine).or_default().add(sum);
            if let Some(source) = names.source(pc) {
                by_line.entry((source, routine)).or_default().add(sum);
            }
        }
        let mut functions: Vec<_> = by_function
            .into_iter()
            .map(|(routine, sum)| Function { symbol: routine.name(), cost: sum.into() })
            .collect();
        let mut lines: Vec<_> = by_line
            .into_iter()
            .map(|((source, routine), sum)| Line {
                source,
                symbol: routine.name(),
                cost: sum.into(),
            })
            .collect();
        functions.sort_by_key(|function| Reverse(function.cost.cycles));
        lines.sort_by_key(|line| Reverse(line.cost.cycles));
        let profiles = self.idle_profiles.into_iter().flatten();
        let contention = contention::rank(profiles, self.block_bytes, names);
        Profile { idle, functions, lines, contention }
    }
}

impl Sum {
    fn add(&mut self, other: &Sum) {
        self.cost.add(&other.cost);
        self.roi_cycles += other.roi_cycles;
    }
}

impl From<Sum> for Cost {
    fn from(Sum { cost, roi_cycles }: Sum) -> Self {
        let stalls = Cause::ALL.into_iter().zip(cost.stalls).filter(|&(_, cycles)| cycles > 0);
        Self {
            cycles: cost.cycles(),
            roi_cycles,
            instructions: cost.instructions,
            issue: cost.issue,
            stalls: stalls.map(|(cause, cycles)| (cause.name().to_owned(), cycles)).collect(),
        }
    }
}
