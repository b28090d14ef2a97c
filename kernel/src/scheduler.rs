//! Which thread runs where: one round-robin queue, and a preference for a thread's last processor.
//!
//! While every ready thread has a processor there is no timer, and nothing disturbs the program.

use std::collections::VecDeque;

use twinplane_cpu::{Cause, Hardware};
use twinplane_memory::{CpuId, Cycle};

use crate::Kernel;
use crate::thread::{Status, Tid};

/// The soft interrupt that brings a running thread into the kernel.
const INTERRUPT_LEVEL: u8 = 1;

#[derive(Clone, Copy, Debug, Default)]
struct Processor {
    thread: Option<Tid>,
    /// When that thread was put here.
    since: Cycle,
    /// When its slice ends; nothing once it has, until the thread enters the kernel.
    slice_end: Option<Cycle>,
    /// How many living threads ran here last.
    residents: u32,
}

/// The processors and the run queue.
#[derive(Clone, Debug)]
pub struct Scheduler {
    processors: Vec<Processor>,
    ready: VecDeque<Tid>,
    /// The processors that have no thread.
    idle: u64,
    /// The processors to interrupt.
    poked: u64,
}

impl Scheduler {
    /// That many idle processors.
    pub fn new(cpus: usize) -> Self {
        let processors = vec![Processor::default(); cpus];
        let idle = CpuId::all(cpus).map(CpuId::bit).sum();
        Self { processors, ready: VecDeque::new(), idle, poked: 0 }
    }

    /// How many processors there are.
    pub fn cpu_count(&self) -> usize {
        self.processors.len()
    }

    /// The set of them all.
    pub fn all_cpus(&self) -> u64 {
        CpuId::all(self.cpu_count()).map(CpuId::bit).sum()
    }

    /// The thread on a processor.
    pub fn thread_on(&self, cpu: CpuId) -> Option<Tid> {
        self.processors.get(cpu.index())?.thread
    }
}

impl Kernel {
    /// Puts a thread at the end of the run queue.
    pub(crate) fn make_ready(&mut self, tid: Tid) {
        let thread = &mut self.threads[tid];
        thread.status = Status::Ready;
        thread.not_before = thread.not_before.max(self.now);
        self.scheduler.ready.push_back(tid);
    }

    /// Has a thread enter the kernel soon, if it is running.
    pub(crate) fn poke(&mut self, tid: Tid) {
        let thread = &self.threads[tid];
        if let (Status::Running, Some(cpu)) = (thread.status, thread.cpu) {
            self.scheduler.poked |= cpu.bit();
        }
    }

    /// Takes the current thread off its processor.
    pub(crate) fn leave_processor(&mut self) {
        self.threads[self.current].cpu_cycles = self.cpu_cycles(self.current);
        let thread = &mut self.threads[self.current];
        thread.not_before = self.now;
        if let Some(cpu) = thread.cpu {
            self.scheduler.processors[cpu.index()].thread = None;
            self.scheduler.idle |= cpu.bit();
        }
    }

    /// Records where a thread runs, or with nothing that it never will again.
    pub(crate) fn set_residence(&mut self, tid: Tid, cpu: Option<CpuId>) {
        if let Some(old) = std::mem::replace(&mut self.threads[tid].cpu, cpu) {
            self.scheduler.processors[old.index()].residents -= 1;
        }
        if let Some(new) = cpu {
            self.scheduler.processors[new.index()].residents += 1;
        }
    }

    /// The time that a thread has spent on processors.
    pub(crate) fn cpu_cycles(&self, tid: Tid) -> u64 {
        let thread = &self.threads[tid];
        let processor = thread.cpu.map(|cpu| self.scheduler.processors[cpu.index()]);
        let running = processor.filter(|processor| processor.thread == Some(tid));
        thread.cpu_cycles + running.map_or(0, |processor| self.now.since(processor.since))
    }

    /// The processors that some thread in the run queue could use.
    fn wanted_cpus(&self) -> u64 {
        let (all, mut wanted) = (self.scheduler.all_cpus(), 0);
        for &tid in &self.scheduler.ready {
            wanted |= self.threads[tid].affinity;
            if wanted == all {
                break;
            }
        }
        wanted
    }

    /// Ends the current thread's slice.
    pub(crate) fn yield_processor(&mut self) {
        if let Some(cpu) = self.threads[self.current].cpu {
            self.scheduler.processors[cpu.index()].slice_end = None;
        }
    }

    /// When a thread should next make way for one in the run queue.
    pub(crate) fn next_slice_end(&self) -> Option<Cycle> {
        if self.scheduler.ready.is_empty() {
            return None;
        }
        let ends = CpuId::members(self.wanted_cpus());
        let first = ends.filter_map(|cpu| self.scheduler.processors[cpu.index()].slice_end).min();
        first.map(|end| end.max(self.now))
    }

    /// Interrupts the threads that have had their turn.
    pub(crate) fn expire_slices(&mut self) {
        for cpu in CpuId::members(self.wanted_cpus() & !self.scheduler.idle) {
            let processor = &mut self.scheduler.processors[cpu.index()];
            if processor.slice_end.take_if(|end| *end <= self.now).is_some() {
                self.scheduler.poked |= cpu.bit();
            }
        }
    }

    /// Lets a processor out of the kernel: back to its thread, or halted until `dispatch`.
    pub(crate) fn resume(&mut self, hardware: &mut dyn Hardware, cpu: CpuId) {
        let processor = self.scheduler.processors[cpu.index()];
        if let Some(tid) = processor.thread {
            let expired = processor.slice_end.is_none();
            let banished = self.threads[tid].affinity & cpu.bit() == 0;
            if !(banished || expired && self.wanted_cpus() & cpu.bit() != 0) {
                if expired {
                    self.start_slice(cpu);
                }
                return self.enter_user_mode(hardware, cpu, tid);
            }
            self.leave_processor();
            self.make_ready(tid);
        } else {
            self.remember_on(cpu, Self::halted);
        }
        hardware.cpu(cpu).halt();
    }

    fn start_slice(&mut self, cpu: CpuId) {
        let end = self.now.saturating_add(self.options.config.preemption);
        self.scheduler.processors[cpu.index()].slice_end = Some(end);
    }

    fn enter_user_mode(&mut self, hardware: &mut dyn Hardware, cpu: CpuId, tid: Tid) {
        self.current = tid;
        self.deliver_signals();
        self.scheduler.poked &= !cpu.bit();
        let state = &mut hardware.cpu(cpu).state;
        state.clone_from(&self.threads[tid].state);
        state.softint = 0;
    }

    /// Gives idle processors to ready threads, and posts the interrupts that were asked for.
    pub(crate) fn dispatch(&mut self, hardware: &mut dyn Hardware) {
        let mut position = 0;
        while self.scheduler.idle != 0 && self.termination.is_none() {
            let Some(&tid) = self.scheduler.ready.get(position) else { break };
            let thread = &self.threads[tid];
            let rank = |cpu: &CpuId| {
                (thread.cpu != Some(*cpu), self.scheduler.processors[cpu.index()].residents)
            };
            match CpuId::members(self.scheduler.idle & thread.affinity).min_by_key(rank) {
                Some(cpu) => {
                    self.scheduler.ready.remove(position);
                    self.switch_to(hardware, cpu, tid);
                }
                None => position += 1,
            }
        }
        for cpu in CpuId::members(std::mem::take(&mut self.scheduler.poked) & !self.scheduler.idle)
        {
            hardware.cpu(cpu).post_interrupt(INTERRUPT_LEVEL);
        }
    }

    fn switch_to(&mut self, hardware: &mut dyn Hardware, id: CpuId, tid: Tid) {
        let cpu = hardware.cpu(id);
        cpu.wake(self.threads[tid].not_before.max(self.now));
        cpu.stall(Cause::Trap, self.options.config.context_switch);
        let since = cpu.clock();
        self.set_residence(tid, Some(id));
        self.threads[tid].status = Status::Running;
        self.scheduler.idle &= !id.bit();
        let processor = &mut self.scheduler.processors[id.index()];
        (processor.thread, processor.since) = (Some(tid), since);
        processor.slice_end = Some(since.saturating_add(self.options.config.preemption));
        self.current = tid;
        self.remember(Self::dispatched);
        self.enter_user_mode(hardware, id, tid);
    }
}
