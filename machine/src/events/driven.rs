//! A run that a model drives: always the earliest thing next, on whichever processor.
//!
//! A processor runs one step at a time: a fetch, or the access that follows one. The model hears
//! of an access before any later one takes effect, so it sees the very order that memory does,
//! and its latencies decide every race. There is no quantum; this loop replaces the engine's.

use twinplane_cpu::{Cause, Request};
use twinplane_memory::event::{Access, EventKind, Reference};
use twinplane_memory::{CpuId, Cycle};

use super::stream::Streams;
use super::{Event, MAX_LATENCY, Model};
use crate::engine::{Backplane, Call, Host, Plan, World};
use crate::steward::Steward;

/// The most steps between visits to the steward, which notices an interruption.
const STEPS: u32 = 1 << 12;

#[derive(Clone, Copy, Default)]
struct Processor {
    /// When the latency of its last event ends.
    free: Cycle,
    /// What it asks of the host, once its events have been heard.
    request: Option<Request>,
}

struct Driver<'a, 'm> {
    streams: &'a mut Streams,
    model: &'a mut Model<'m>,
    processors: Vec<Processor>,
    /// When each processor has its next event, step or request.
    due: Vec<Cycle>,
    /// The time of the last event that the model heard.
    now: Cycle,
}

/// Runs the machine until the steward ends the run.
pub(super) fn run<B: Backplane>(
    streams: &mut Streams,
    model: &mut Model<'_>,
    steward: &mut Steward<'_>,
    world: &mut World<'_, B>,
) {
    let count = streams.cpus.len();
    let (processors, due) = (vec![Processor::default(); count], vec![Cycle::NEVER; count]);
    let mut driver = Driver { streams, model, processors, due, now: Cycle(0) };
    loop {
        let plan = steward.serve(world);
        driver.streams.read_history(steward.supervisor, world);
        let Some(Plan { until, .. }) = plan else { return driver.finish() };
        for id in world.cpus() {
            // Timers are served late, and what they wake must not start in the model's past.
            world.core(id).catch_up(driver.now);
            driver.schedule(world, id);
        }
        driver.run_until(world, until);
    }
}

impl Driver<'_, '_> {
    fn next_event(&self, cpu: usize) -> Option<Cycle> {
        let event = self.streams.cpus[cpu].events.front()?;
        Some(event.cycle.max(self.processors[cpu].free).max(self.now))
    }

    fn schedule<B: Backplane>(&mut self, world: &mut World<'_, B>, id: CpuId) {
        let step = world.core(id).next_action();
        self.due[id.index()] = self.next_event(id.index()).unwrap_or(step);
    }

    /// Runs up to `until`, or to the first request.
    fn run_until<B: Backplane>(&mut self, world: &mut World<'_, B>, until: Cycle) {
        for _ in 0..STEPS {
            let earliest = world.cpus().zip(&self.due).min_by_key(|&(_, due)| due);
            let Some((id, &time)) = earliest.filter(|&(_, &time)| time < until) else { return };
            world.reached = world.reached.max(time);
            let (cpu, core) = (id.index(), world.core(id));
            if self.streams.cpus[cpu].events.is_empty() {
                if let Some(request) = self.processors[cpu].request.take() {
                    return world.add_call(Call { time, cpu: id, request });
                }
                self.processors[cpu].request = core.run(time + 1);
                self.streams.read_log(core);
            }
            while self.next_event(cpu).is_some_and(|cycle| cycle <= time)
                && let Some((cause, cycles)) = self.deliver(cpu)
            {
                core.cpu.stall(cause, cycles);
            }
            self.schedule(world, id);
        }
    }

    /// Tells the model a processor's next event, and returns the stall that it answers with.
    fn deliver(&mut self, cpu: usize) -> Option<(Cause, u64)> {
        self.now = self.next_event(cpu)?;
        let event = Event { cycle: self.now, ..self.streams.cpus[cpu].events.pop_front()? };
        let latency = (self.model)(event).min(MAX_LATENCY);
        let stall = match event.kind {
            EventKind::Halted(_) | EventKind::ThreadExit(_) => (Cause::Idle, 0),
            EventKind::Reference(Reference { access: Access::Fetch, .. }) => {
                (Cause::ICache, latency)
            }
            _ => (Cause::Memory, latency),
        };
        self.processors[cpu].free = self.now + stall.1;
        Some(stall)
    }

    /// Tells the model the events that are left when the run has ended.
    fn finish(&mut self) {
        let cpus = 0..self.processors.len();
        while let Some((_, cpu)) =
            cpus.clone().filter_map(|cpu| Some((self.next_event(cpu)?, cpu))).min()
        {
            self.deliver(cpu);
        }
    }
}
