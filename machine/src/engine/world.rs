//! The whole machine, stopped between quanta.

use std::sync::MutexGuard;

use twinplane_cpu::{Core, Cpu, Hardware};
use twinplane_memory::{CpuId, Cycle, PhysAddr, PhysicalMemory};

use super::backplane::Backplane;
use super::lane::{Call, Lane};

/// Every lane, in the hands of one thread.
pub(crate) struct World<'a, B: Backplane> {
    pub(super) lanes: Vec<MutexGuard<'a, Lane<B>>>,
    pub(super) memory: &'a PhysicalMemory,
    /// The end of the last quantum that ran.
    pub reached: Cycle,
}

impl<B: Backplane> World<'_, B> {
    pub fn core(&mut self, id: CpuId) -> &mut Core<B::Port> {
        let count = self.lanes.len();
        &mut self.lanes[id.index() % count].cores[id.index() / count]
    }

    pub fn cpus(&self) -> impl Iterator<Item = CpuId> + use<B> {
        CpuId::all(self.cpu_count())
    }

    /// How many host threads run the machine.
    pub fn threads(&self) -> usize {
        self.lanes.len()
    }

    pub fn backplane(&self) -> &B {
        &self.lanes[0].backplane
    }

    /// The processors that wait for the host, in (cycle, CPU) order.
    pub fn take_calls(&mut self) -> Vec<Call> {
        let mut calls: Vec<_> =
            self.lanes.iter_mut().flat_map(|lane| lane.calls.drain(..)).collect();
        calls.sort_by_key(|call| (call.time, call.cpu));
        calls
    }

    /// Adds a call that was made outside the quantum loop.
    pub fn add_call(&mut self, call: Call) {
        self.lanes[0].calls.push(call);
    }

    /// When anything next happens, given all that the host has done.
    pub fn next(&mut self) -> Cycle {
        let reached = self.reached;
        let next = self.lanes.iter_mut().map(|lane| {
            if B::STRICT {
                lane.cores.iter_mut().for_each(|core| core.catch_up(reached));
            }
            lane.refresh();
            lane.next(reached)
        });
        next.fold(Cycle::NEVER, Cycle::min)
    }

    /// The first invariant that a check found broken.
    pub fn violation(&self) -> Option<String> {
        let mut cores = self.lanes.iter().flat_map(|lane| &lane.cores);
        cores.find_map(|core| self.backplane().violation(&core.port)).map(|found| found.to_string())
    }
}

impl<B: Backplane> Hardware for World<'_, B> {
    fn cpu_count(&self) -> usize {
        self.lanes.iter().map(|lane| lane.cores.len()).sum()
    }

    fn cpu(&mut self, id: CpuId) -> &mut Cpu {
        &mut self.core(id).cpu
    }

    fn memory(&self) -> &PhysicalMemory {
        self.memory
    }

    fn recycle_page(&mut self, page: PhysAddr) {
        for lane in &mut self.lanes {
            let Lane { backplane, cores, .. } = &mut **lane;
            backplane.recycle_page(page, cores);
        }
    }

    fn code_changed(&mut self) {
        self.lanes.iter_mut().flat_map(|lane| &mut lane.cores).for_each(|core| core.code_changed());
    }
}
