//! The timeline of a run: which thread each CPU ran, its calls to the kernel, and regular samples
//! of its function, its stalls and the bus.
//!
//! Samples are taken at stops between quanta, which change no result. When there are too many,
//! every other one is dropped and the interval doubles, so a run of any length fits.

mod events;

use std::ops::ControlFlow;

use twinplane_cpu::Request;
use twinplane_memory::{CpuId, Cycle};

pub use events::Timeline;

use crate::Ending;
use crate::engine::{Backplane, Call, Plan, World};
use crate::statistics::Tally;
use crate::supervisor::Supervisor;

const FIRST_INTERVAL: u64 = 4096;
const MAX_SAMPLES: usize = 1024;
/// The most stretches of threads and calls that are kept.
const MAX_STRETCHES: usize = 500_000;

/// What a CPU did for a while.
struct Stretch<T> {
    cpu: CpuId,
    start: Cycle,
    end: Cycle,
    what: T,
}

struct Sample {
    tally: Tally,
    /// Where each CPU was, unless it was idle.
    pcs: Vec<Option<u64>>,
}

pub(crate) struct Recorder {
    /// Each CPU's thread, and since when.
    running: Vec<Option<(u32, Cycle)>>,
    threads: Vec<Stretch<u32>>,
    calls: Vec<Stretch<String>>,
    /// When there ceased to be room for stretches.
    full_at: Option<Cycle>,
    samples: Vec<Sample>,
    interval: u64,
    due: Cycle,
}

impl Recorder {
    /// Starts from the counters at reset.
    pub fn new(start: Tally, cpus: usize) -> Self {
        Self {
            running: vec![None; cpus],
            threads: Vec::new(),
            calls: Vec::new(),
            full_at: None,
            samples: vec![Sample { tally: start, pcs: vec![None; cpus] }],
            interval: FIRST_INTERVAL,
            due: Cycle(FIRST_INTERVAL),
        }
    }

    fn has_room(&mut self, now: Cycle) -> bool {
        if self.threads.len() + self.calls.len() >= MAX_STRETCHES {
            self.full_at.get_or_insert(now);
        }
        self.full_at.is_none()
    }

    /// Has the supervisor answer a call, and notes what that was and how long it took.
    pub fn answer<B: Backplane>(
        &mut self,
        world: &mut World<'_, B>,
        supervisor: &mut dyn Supervisor,
        Call { time: start, cpu, request }: Call,
    ) -> ControlFlow<Ending> {
        let is_kept = matches!(request, Request::HostCall(_)) && self.has_room(start);
        let what = is_kept.then(|| supervisor.reason_for_call(&world.core(cpu).cpu));
        let flow = supervisor.answer(world, cpu, request);
        let end = world.core(cpu).cpu.clock();
        self.calls.extend(what.map(|what| Stretch { cpu, start, end, what }));
        self.follow(world, supervisor);
        flow
    }

    /// Notes the threads that the supervisor has just started or stopped.
    fn follow<B: Backplane>(&mut self, world: &mut World<'_, B>, supervisor: &dyn Supervisor) {
        for cpu in world.cpus() {
            self.switch(cpu, supervisor.thread_on(cpu), world.core(cpu).cpu.clock());
        }
    }

    fn switch(&mut self, cpu: CpuId, thread: Option<u32>, now: Cycle) {
        let running = &mut self.running[cpu.index()];
        if running.map(|(thread, _)| thread) != thread
            && let Some((what, start)) = std::mem::replace(running, thread.map(|new| (new, now)))
            && self.has_room(start)
        {
            self.threads.push(Stretch { cpu, start, end: now, what });
        }
    }

    /// Takes a sample if one is due, and has the plan stop for the next.
    pub fn pace<B: Backplane>(
        &mut self,
        world: &mut World<'_, B>,
        supervisor: &dyn Supervisor,
        plan: Plan,
    ) -> Plan {
        self.follow(world, supervisor);
        let quantum = world.backplane().quantum();
        let boundary = |time: Cycle| Cycle(time.0.next_multiple_of(quantum));
        if plan.next >= boundary(self.due) {
            self.sample(world, boundary(self.due));
            // If the machine now sleeps, one more sample shows that it did.
            let woken = plan.next - plan.next.0 % self.interval;
            if woken > boundary(self.due) {
                self.sample(world, woken);
            }
            self.due = Cycle((plan.next.0 + 1).next_multiple_of(self.interval));
        }
        Plan { until: plan.until.min(boundary(self.due)), ..plan }
    }

    fn sample<B: Backplane>(&mut self, world: &mut World<'_, B>, time: Cycle) {
        if self.samples.len() >= MAX_SAMPLES {
            let mut keeps = [true, false].into_iter().cycle();
            self.samples.retain(|_| keeps.next() == Some(true));
            self.interval *= 2;
        }
        let pcs = world.cpus().map(|id| {
            let core = world.core(id);
            (!core.cpu.is_halted()).then(|| core.pc().0)
        });
        let pcs = pcs.collect();
        self.samples.push(Sample { tally: Tally::take(world, time), pcs });
    }

    /// Ends every stretch at the run's end.
    pub fn conclude<B: Backplane>(&mut self, world: &mut World<'_, B>, time: Cycle) {
        self.samples.retain(|sample| sample.tally.time < time);
        self.sample(world, time);
        world.cpus().for_each(|cpu| self.switch(cpu, None, time));
    }
}
