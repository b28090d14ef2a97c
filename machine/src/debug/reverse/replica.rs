//! A second machine, which repeats the first one's run from a snapshot and the log of stops.

use std::ops::ControlFlow::{self, Continue};

use twinplane_backplane_active::{ActivePort, Interconnect};
use twinplane_cpu::{Core, Debuggee, Pause, Request, Triggers};
use twinplane_memory::{Cycle, MemoryError, PhysicalMemory};

use super::Moment;
use super::history::{Record, Stop, checks};
use super::image::{Difference, line_at};
use super::scene::Scene;
use crate::debug::entry::Store;
use crate::engine::{Engine, Host, PausingHost, Plan, World};

/// An allowance for a core's TLBs and its port's queues.
const SMALL_TABLES_BYTES: usize = 64 << 10;

type Cores = [Box<Core<ActivePort>>];

/// Why the past cannot be shown.
#[derive(Debug, thiserror::Error)]
pub(super) enum ReplayError {
    #[error("going back needs a second guest memory: {0}")]
    Memory(#[from] MemoryError),
    #[error("the replay parted from the run, which is a fault in twinplane; please report it")]
    Parted,
}

/// A machine after a stop, without its memory.
pub(super) struct Snapshot {
    cores: Vec<Box<Core<ActivePort>>>,
    interconnect: Interconnect,
    pub scene: Scene,
    /// That of the stop.
    pub turn: u64,
}

/// Copies of cores, with no triggers.
fn duplicate(cores: &Cores, memory: &PhysicalMemory, will_run: bool) -> Vec<Box<Core<ActivePort>>> {
    let copies = cores.iter().map(|core| {
        let mut copy =
            Box::new(core.duplicate(core.port.duplicate(memory), memory.clone(), will_run));
        copy.set_triggers(&Triggers::default());
        copy.replace_touched(None);
        copy.set_alarm(0);
        copy
    });
    copies.collect()
}

impl Snapshot {
    /// A copy to keep. Nothing runs on its `memory`.
    pub fn of(
        cores: &Cores,
        interconnect: &Interconnect,
        scene: &Scene,
        turn: u64,
        memory: &PhysicalMemory,
    ) -> Self {
        let (interconnect, scene) = (interconnect.clone(), scene.clone());
        Self { cores: duplicate(cores, memory, false), interconnect, scene, turn }
    }

    /// The host memory that it takes.
    pub fn footprint(&self) -> usize {
        let cores = self
            .cores
            .iter()
            .map(|core| core.footprint() + core.port.caches.tags.footprint() + SMALL_TABLES_BYTES);
        cores.sum::<usize>() + self.interconnect.footprint() + self.scene.footprint()
    }
}

/// Where a replica is.
#[derive(Clone, Copy)]
pub(super) enum Point<'a> {
    /// At a stop, before the kernel makes these stores.
    Stopped(&'a [Store]),
    /// At a stop, after it has made them.
    Served(&'a [Store]),
    /// At the start of the turn of the core at this place.
    Turn(usize),
    /// At a pause in it.
    Paused(usize, Pause),
    /// At its end, which has the moment of its start.
    TurnEnded(usize),
}

/// A replica, lent at a point.
pub(super) struct Visit<'a> {
    pub point: Point<'a>,
    pub now: Moment,
    pub cores: &'a mut Cores,
    pub scene: &'a Scene,
    pub memory: &'a PhysicalMemory,
    /// A moment that the visitor wants to be shown, whatever the triggers.
    pub goal: &'a mut Option<Moment>,
}

/// Stands in for the steward and the kernel.
struct Replay<'a, V> {
    record: &'a Record,
    memory: &'a PhysicalMemory,
    visitor: V,
    scene: Scene,
    /// The place of the next stop in the log.
    next: usize,
    turn: u64,
    goal: Option<Moment>,
    has_begun: bool,
    is_over: bool,
}

fn stores(stop: Option<&Stop>) -> &[Store] {
    stop.and_then(|stop| stop.deeds.as_ref()).map_or(&[], |deeds| &deeds.stores)
}

impl<V: FnMut(Visit<'_>) -> ControlFlow<()>> Replay<'_, V> {
    /// Returns nothing once the replay is over.
    #[inline]
    fn visit(&mut self, cores: &mut Cores, point: Point<'_>, check: u64) -> Option<()> {
        if self.is_over {
            return None;
        }
        let (now, goal) = (Moment { turn: self.turn, check }, &mut self.goal);
        let visit = Visit { point, now, cores, scene: &self.scene, memory: self.memory, goal };
        let flow = (self.visitor)(visit);
        self.is_over = flow.is_break();
        flow.continue_value()
    }
}

impl<V: FnMut(Visit<'_>) -> ControlFlow<()>> Host<Interconnect> for Replay<'_, V> {
    fn serve(&mut self, world: &mut World<'_, Interconnect>) -> Option<Plan> {
        let record = self.record;
        let stop = record.stops.get(self.next);
        // The first stop is the snapshot's own, whose deeds are done.
        let is_new = std::mem::replace(&mut self.has_begun, true);
        if is_new {
            self.turn += 1;
            self.visit(world.cores(), Point::Stopped(stores(stop)), 0)?;
            self.turn += 1;
        }
        let stop = stop.filter(|stop| (stop.turn, stop.checks) == (self.turn, checks(world)))?;
        if let Some(deeds) = stop.deeds.as_ref().filter(|_| is_new) {
            deeds.repeat(world);
            self.scene.apply(&deeds.scene);
        }
        world.take_calls();
        world.reached = stop.reached;
        (world.next() == stop.plan.next).then_some(())?;
        self.next += 1;
        self.visit(world.cores(), Point::Served(stores(Some(stop))), 0)?;
        Some(stop.plan)
    }
}

impl<V: FnMut(Visit<'_>) -> ControlFlow<()>> PausingHost<Interconnect> for Replay<'_, V> {
    fn turn(&mut self, cores: &mut Cores, place: usize, limit: Cycle) -> Option<Request> {
        self.turn += 1;
        self.visit(cores, Point::Turn(place), 0)?;
        loop {
            let core = &mut cores[place];
            if let Some(goal) = self.goal.filter(|goal| goal.turn == self.turn) {
                core.set_alarm(goal.check);
            }
            let request = core.run(limit);
            let Some(pause) = core.take_pause() else {
                return self.visit(cores, Point::TurnEnded(place), 0).and(request);
            };
            let check = core.checks();
            self.visit(cores, Point::Paused(place, pause), check)?;
        }
    }

    fn wants_stop(&self) -> bool {
        self.is_over
    }
}

/// Makes replicas of a recorded machine.
pub(super) struct Replicator<'a> {
    pub record: &'a Record,
    memory: PhysicalMemory,
    /// The stop that a replay last started from, with its memory's difference from the checkpoint
    /// before. It makes steps quick.
    nearby: Option<(Snapshot, Difference)>,
}

impl<'a> Replicator<'a> {
    pub fn new(record: &'a Record) -> Result<Self, ReplayError> {
        let memory = PhysicalMemory::new(record.images.end().0)?;
        Ok(Self { record, memory, nearby: None })
    }

    /// Replays from the stop that ends in `turn`, until the visitor breaks off.
    pub fn replay(
        &mut self,
        turn: u64,
        visitor: impl FnMut(Visit<'_>) -> ControlFlow<()>,
    ) -> Result<(), ReplayError> {
        let Record { images, .. } = self.record;
        let checkpoint = self.record.checkpoint_by(turn).ok_or(ReplayError::Parted)?;
        let useful = checkpoint.snapshot.turn..=turn;
        let nearby = self.nearby.as_ref().filter(|(nearby, _)| useful.contains(&nearby.turn));
        let mut start = nearby.map_or(&checkpoint.snapshot, |(snapshot, _)| snapshot);
        let none = Difference::new();
        images.restore(checkpoint.mark, nearby.map_or(&none, |(_, lines)| lines), &self.memory);
        if start.turn < turn {
            let there = self.run(start, |visit| match visit.now.turn < turn {
                true => Continue(()),
                false => ControlFlow::Break(()),
            })?;
            self.nearby = None;
            let changed = images.changed(checkpoint.mark, &self.memory).into_iter();
            let difference = changed.map(|line| (line, line_at(&self.memory, line))).collect();
            self.nearby = Some((there, difference));
            start = self.nearby.as_ref().map_or(&checkpoint.snapshot, |(snapshot, _)| snapshot);
        }
        self.run(start, visitor).map(drop)
    }

    /// Returns the replica, which is of use only if the visitor broke off after a stop.
    fn run(
        &self,
        start: &Snapshot,
        visitor: impl FnMut(Visit<'_>) -> ControlFlow<()>,
    ) -> Result<Snapshot, ReplayError> {
        let (record, memory) = (self.record, &self.memory);
        let (cores, interconnect) =
            (duplicate(&start.cores, memory, true), start.interconnect.clone());
        let (scene, turn) = (start.scene.clone(), start.turn);
        let mut engine = Engine::replica(cores, interconnect, memory.clone(), record.is_plain);
        let (next, goal, is_over) = (record.place_of(turn), None, false);
        let mut replay =
            Replay { record, memory, visitor, scene, next, turn, goal, has_begun: false, is_over };
        engine.run_debugged(&mut replay);
        let Replay { scene, turn, is_over, .. } = replay;
        is_over.then_some(()).ok_or(ReplayError::Parted)?;
        Ok(Snapshot { cores: engine.cores, interconnect: engine.backplane, scene, turn })
    }
}
