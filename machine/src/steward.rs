//! What happens whenever the machine stops: requests and timers are served, and the run may end.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use twinplane_cpu::{Hardware, Request};
use twinplane_memory::{CpuId, Cycle};

use crate::debug::{KernelEntry, Session};
use crate::digest::digest;
use crate::engine::{Backplane, Call, Host, Plan, World};
use crate::events::Tap;
use crate::profile::Collector;
use crate::region::Region;
use crate::statistics::{RoiSource, Tally};
use crate::supervisor::Supervisor;
use crate::timeline::Recorder;
use crate::{Ending, LoggedTransaction, RunOptions};

/// The host time between reports of progress.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// Where simulated time ends, some eighty years on. Later timers never fire.
const END_OF_TIME: Cycle = Cycle(Cycle::NEVER.0 / 2);

/// The state in which a run ended.
pub(crate) struct Finish {
    pub ending: Ending,
    pub tally: Tally,
    pub digest: String,
    pub transactions: Vec<LoggedTransaction>,
}

pub(crate) struct Steward<'a> {
    pub supervisor: &'a mut dyn Supervisor,
    pub region: Region,
    pub finish: Option<Finish>,
    /// What stands between it and the engine, if the run's events are wanted.
    pub tap: Option<Tap<'a>>,
    pub profile: Option<Collector>,
    pub timeline: Option<Recorder>,
    pub debugger: Option<Session>,
    /// What the kernel has done that the debugger has yet to take, if there is a debugger.
    pub entries: Option<Vec<KernelEntry>>,
    /// Whether to stop, with no finish, once the region of interest has begun.
    pub awaits_region: bool,
    options: &'a RunOptions,
    /// The host time so far, counted once for each thread that was in use.
    thread_time: Duration,
    served: Instant,
    reported: Instant,
}

impl<'a> Steward<'a> {
    pub fn new(supervisor: &'a mut dyn Supervisor, options: &'a RunOptions, start: Tally) -> Self {
        let marked_by =
            if options.roi.is_some() { RoiSource::Functions } else { RoiSource::Markers };
        let (reported, region) = (start.host_time, Region::new(start, marked_by));
        Self {
            supervisor,
            region,
            finish: None,
            tap: None,
            profile: None,
            timeline: None,
            debugger: options.gdb.clone().map(|port| Session::new(port, options.control.clone())),
            entries: None,
            awaits_region: false,
            options,
            thread_time: Duration::ZERO,
            served: reported,
            reported,
        }
    }

    /// How many host threads were in use, on average, since `start`.
    pub fn mean_threads(&self, start: Instant) -> f64 {
        // A run too short to measure gives NaN, which `max` drops.
        self.thread_time.div_duration_f64(self.served - start).max(1.0)
    }

    /// Notes what the kernel has just done, for a processor and its thread or else for a timer.
    fn note_entry(&mut self, cpu: Option<CpuId>, thread: Option<u32>) {
        if let (Some(entries), Some(kernel)) = (&mut self.entries, self.supervisor.kernel()) {
            entries.push(KernelEntry { cpu, thread, effects: kernel.take_effects() });
        }
    }

    fn answer<B: Backplane>(
        &mut self,
        world: &mut World<'_, B>,
        call: Call,
    ) -> ControlFlow<Ending> {
        let Call { time, cpu, request } = call;
        match request {
            Request::RoiBegin => self.region.begin(|| begin(world, time, &mut self.profile)),
            Request::RoiEnd => self.region.end(|| {
                self.profile.iter_mut().for_each(|profile| profile.end_region(world));
                Tally::take(world, time)
            }),
            Request::RedState(trap) => {
                let state = &world.cpu(cpu).state;
                return Break(Ending::Failed(format!(
                    "{cpu} entered RED state: trap {:#x} at PC {:#x}, at trap level {}",
                    trap.0, state.pc, state.tl
                )));
            }
            _ => {
                let thread = self.supervisor.thread_on(cpu);
                match &mut self.timeline {
                    Some(timeline) => timeline.answer(world, self.supervisor, call)?,
                    None => self.supervisor.answer(world, cpu, request)?,
                }
                self.note_entry(Some(cpu), thread);
            }
        }
        if self.supervisor.has_threads() {
            self.region.threaded(|| begin(world, time, &mut self.profile));
        }
        Continue(())
    }

    fn plan<B: Backplane>(&mut self, world: &mut World<'_, B>) -> ControlFlow<Ending, Plan> {
        if let Some(violation) = self.options.check.then(|| world.violation()).flatten() {
            return Break(Ending::Failed(violation));
        }
        for call in world.take_calls() {
            self.answer(world, call)?;
        }
        let limit =
            self.options.max_cycles.map_or(END_OF_TIME, |cycles| END_OF_TIME.min(Cycle(cycles)));
        loop {
            if self.options.control.is_interrupted() {
                return Break(Ending::Interrupted);
            }
            let next = world.next();
            let timer = self.supervisor.next_timer().filter(|&timer| timer < END_OF_TIME);
            // A timer is served between quanta, at the first boundary that is not before it.
            let quantum = world.backplane().quantum();
            let boundary =
                timer.map_or(Cycle::NEVER, |timer| Cycle(timer.0.next_multiple_of(quantum)));
            let until = boundary.min(limit);
            if next < until {
                let plan = Plan { next, until };
                return Continue(match &mut self.timeline {
                    Some(timeline) => timeline.pace(world, self.supervisor, plan),
                    None => plan,
                });
            }
            if next >= END_OF_TIME && timer.is_none() {
                let is_stuck = world.cpus().all(|id| world.cpu(id).is_halted());
                return Break(Ending::Failed(match is_stuck {
                    true => self.supervisor.deadlock(),
                    false => format!("simulated time ran out, at cycle {}", END_OF_TIME.0),
                }));
            }
            world.reached = world.reached.max(until);
            match timer {
                Some(timer) if boundary < limit => self.supervisor.timer(world, timer)?,
                _ => return Break(Ending::CycleLimit),
            }
            self.note_entry(None, None);
        }
    }

    /// Brings every processor to the end of its block, so that it can move to another backplane.
    fn settle<B: Backplane>(&mut self, world: &mut World<'_, B>) -> ControlFlow<Ending> {
        for cpu in world.cpus() {
            while let Some(request) = world.core(cpu).finish_block() {
                let time = world.core(cpu).now();
                self.answer(world, Call { time, cpu, request })?;
            }
        }
        Continue(())
    }

    fn conclude<B: Backplane>(&mut self, world: &mut World<'_, B>, ending: Ending) -> Finish {
        let least = if ending == Ending::CycleLimit { world.reached } else { Cycle(0) };
        let time = world.cpus().map(|id| world.cpu(id).clock()).fold(least, Cycle::max);
        self.timeline.iter_mut().for_each(|timeline| timeline.conclude(world, time));
        let mut records = Vec::new();
        for id in world.cpus() {
            if let Some((_, ledger)) = B::account(&mut world.core(id).port) {
                records.append(&mut ledger.log);
            }
        }
        records.sort();
        let transactions = records.into_iter().map(|record| LoggedTransaction {
            cycle: record.cycle,
            cpu: record.cpu,
            transaction: record.transaction,
            block: record.block,
            address: self.supervisor.virtual_address(record.block),
        });
        Finish {
            // A system call that Ctrl-C cut short may have made the guest give up.
            ending: if self.options.control.is_interrupted() {
                Ending::Interrupted
            } else {
                ending
            },
            tally: Tally::take(world, time),
            digest: digest(world, self.supervisor),
            transactions: transactions.collect(),
        }
    }
}

/// The counters at the start of the region of interest, which the profile learns of too.
fn begin<B: Backplane>(
    world: &mut World<'_, B>,
    time: Cycle,
    profile: &mut Option<Collector>,
) -> Tally {
    profile.iter_mut().for_each(|profile| profile.begin_region(world));
    Tally::take(world, time)
}

impl<B: Backplane> Host<B> for Steward<'_> {
    fn serve(&mut self, world: &mut World<'_, B>) -> Option<Plan> {
        if let Some(mut tap) = self.tap.take() {
            let plan = tap.serve(self, world);
            self.tap = Some(tap);
            return plan;
        }
        let now = Instant::now();
        self.thread_time +=
            (now - std::mem::replace(&mut self.served, now)) * world.threads() as u32;
        if now >= self.reported + REPORT_INTERVAL {
            self.reported = now;
            let instructions = world.cpus().map(|id| world.core(id).counters().instructions).sum();
            self.options.control.report(world.reached, instructions);
        }
        let mut step = self.plan(world).map_continue(Some);
        if step.is_continue() && self.awaits_region && self.region.source != RoiSource::WholeRun {
            self.awaits_region = false;
            step = self.settle(world).map_continue(|()| None);
        }
        match step {
            Continue(plan) => plan,
            Break(ending) => {
                self.finish = Some(self.conclude(world, ending));
                None
            }
        }
    }
}
