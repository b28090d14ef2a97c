//! The checkpoints and the log of stops, within a limit of host memory.

use std::collections::VecDeque;

use twinplane_backplane_active::Interconnect;
use twinplane_cpu::{Debuggee, Hardware};
use twinplane_kernel::Kernel;
use twinplane_memory::Cycle;
use twinplane_memory::versioned::Mark;

use super::deeds::{Deeds, Processors, written};
use super::image::{Images, LINE};
use super::replica::Snapshot;
use super::scene::Scene;
use super::{Extent, Moment, Span};
use crate::debug::entry::KernelEntry;
use crate::engine::{Plan, World};

/// The least work between checkpoints, in instructions and turns.
const INTERVAL: u64 = 2 << 20;
/// The interval grows by one for so many bytes that a checkpoint compares or copies.
const BYTES_PER_WORK: usize = 4;
/// Beyond this many checkpoints, older ones are thinned out, up to so much work apart.
const DENSE_CHECKPOINTS: usize = 24;
const WIDEST_GAP: u64 = 32 * INTERVAL;
/// A checkpoint is also due once the stops since the last take one such part of the limit.
const PARTS: usize = 8;

/// One stop of the machine.
pub(super) struct Stop {
    /// The turn that stands for the moment after it.
    pub turn: u64,
    /// The sum of the processors' checks, by which a replay knows that it is exact.
    pub checks: u64,
    pub reached: Cycle,
    pub plan: Plan,
    /// Nothing if the kernel did not run.
    pub deeds: Option<Box<Deeds>>,
}

impl Stop {
    fn footprint(&self) -> usize {
        // The queue may be half empty.
        2 * size_of::<Self>() + self.deeds.as_ref().map_or(0, |deeds| deeds.footprint())
    }
}

/// The machine after a stop.
pub(super) struct Checkpoint {
    pub snapshot: Snapshot,
    pub mark: Mark,
    work: u64,
    bytes: usize,
}

/// A history that is not empty. Its first stop is that of its first checkpoint.
pub(super) struct Record {
    pub checkpoints: VecDeque<Checkpoint>,
    pub stops: VecDeque<Stop>,
    pub images: Images,
    /// Whether the engine skips no quanta, which bears on how turns are numbered.
    pub is_plain: bool,
    /// As of the last stop.
    scene: Scene,
    /// The host memory that the checkpoints and stops take.
    bytes: usize,
    /// That of the stops since the last checkpoint.
    recent_bytes: usize,
}

pub struct History {
    pub(super) record: Option<Record>,
    is_plain: bool,
    limit: usize,
    /// The work at which the next checkpoint is due.
    due: u64,
}

pub(super) fn checks(world: &mut World<'_, Interconnect>) -> u64 {
    world.cores().iter().map(|core| core.checks()).sum()
}

impl History {
    /// An empty history of an engine.
    pub fn new(is_plain: bool) -> Self {
        Self { record: None, is_plain, limit: 0, due: 0 }
    }

    /// Forgets everything, and begins again at the next stop.
    pub fn clear(&mut self) {
        (self.record, self.due) = (None, 0);
    }

    /// Sets the limit, in bytes.
    pub fn limit_to(&mut self, limit: usize) {
        if std::mem::replace(&mut self.limit, limit) != limit {
            self.due = 0;
            self.make_room(0);
        }
    }

    /// Tells a session what it holds.
    pub fn describe(&self, extent: &mut Extent) {
        extent.span = self.record.as_ref().and_then(|record| {
            let (first, last) = (record.stops.front()?, record.stops.back()?);
            let (start, bytes) = (Moment::start_of(first.turn), record.footprint());
            Some(Span { start, cycles: (first.reached, last.reached), bytes })
        });
    }

    /// Takes in the stop that has just been served, which ends in this turn and plan.
    pub fn record(
        &mut self,
        world: &mut World<'_, Interconnect>,
        kernel: &mut Kernel,
        (turn, plan): (u64, Plan),
        before: &Processors,
        entries: &[KernelEntry],
    ) {
        let (checks, reached) = (checks(world), world.reached);
        let stop = || Stop { turn, checks, reached, plan, deeds: None };
        let work = checks + turn;
        self.make_room(written(entries).map(|(_, length)| length).sum());
        if let Some(record) = &mut self.record {
            written(entries).for_each(|(start, _)| record.images.include(start));
            let deeds = (!entries.is_empty())
                .then(|| Box::new(Deeds::of(world, kernel, &record.scene, before, entries)));
            record.log(Stop { deeds, ..stop() });
        }
        let is_long = |record: &Record| record.recent_bytes > self.limit / PARTS;
        if self.limit > 0 && (work >= self.due || self.record.as_ref().is_some_and(is_long)) {
            self.checkpoint(world, kernel, stop(), work);
        }
        self.make_room(0);
    }

    fn checkpoint(
        &mut self,
        world: &mut World<'_, Interconnect>,
        kernel: &mut Kernel,
        stop: Stop,
        work: u64,
    ) {
        let memory = world.memory().clone();
        let last = self.record.as_ref().and_then(|record| {
            let last = record.checkpoints.back()?;
            Some((record.images.changed(last.mark, &memory), last.bytes))
        });
        let (changed, bytes) = last.unwrap_or_default();
        self.make_room(changed.len() * LINE + bytes);
        let turn = stop.turn;
        let (record, mark) = match &mut self.record {
            Some(record) => {
                let mark = record.images.mark(&memory, &changed);
                (record, mark)
            }
            None => {
                let Some((images, mark)) = Images::new(&memory, kernel) else { return };
                let scene = Scene::of(kernel, world.cpu_count());
                (self.record.insert(Record::new(images, scene, stop, self.is_plain)), mark)
            }
        };
        let interconnect = world.backplane().clone();
        let snapshot = Snapshot::of(world.cores(), &interconnect, &record.scene, turn, &memory);
        let bytes = snapshot.footprint();
        record.checkpoints.push_back(Checkpoint { snapshot, mark, work, bytes });
        (record.bytes, record.recent_bytes) = (record.bytes + bytes, 0);
        record.thin(work);
        let cost = (record.images.guest_bytes() + bytes) / BYTES_PER_WORK;
        self.due = work + INTERVAL.max(cost as u64);
    }

    /// Forgets the oldest of it, or all, until so many more bytes fit.
    fn make_room(&mut self, bytes: usize) {
        while let Some(record) = &mut self.record
            && record.footprint() + bytes > self.limit
        {
            if record.forget_oldest().is_none() {
                // What made way for something large begins again at once.
                self.due = if bytes > 0 { 0 } else { self.due };
                self.record = None;
            }
        }
    }
}

impl Record {
    fn new(images: Images, scene: Scene, first: Stop, is_plain: bool) -> Self {
        let (bytes, checkpoints, stops) = (first.footprint(), VecDeque::new(), [first].into());
        Self { checkpoints, stops, images, is_plain, scene, bytes, recent_bytes: 0 }
    }

    fn footprint(&self) -> usize {
        self.bytes + self.images.bytes
    }

    fn log(&mut self, stop: Stop) {
        stop.deeds.iter().for_each(|deeds| self.scene.apply(&deeds.scene));
        let bytes = stop.footprint();
        (self.bytes, self.recent_bytes) = (self.bytes + bytes, self.recent_bytes + bytes);
        self.stops.push_back(stop);
    }

    /// Drops all that comes before the second checkpoint, if there is one.
    fn forget_oldest(&mut self) -> Option<()> {
        let (mark, turn) = self.checkpoints.get(1).map(|next| (next.mark, next.snapshot.turn))?;
        self.bytes -= self.checkpoints.pop_front()?.bytes;
        let gone = self.stops.drain(..self.place_of(turn));
        self.bytes -= gone.map(|stop| stop.footprint()).sum::<usize>();
        self.images.forget_before(mark);
        Some(())
    }

    /// Drops the checkpoint that leaves the smallest gap for its age.
    fn thin(&mut self, now: u64) {
        if self.checkpoints.len() <= DENSE_CHECKPOINTS {
            return;
        }
        let work = |place: usize| self.checkpoints[place].work;
        let gap = |place: usize| work(place + 1) - work(place - 1);
        let inner = (1..self.checkpoints.len() - 1).filter(|&place| gap(place) <= WIDEST_GAP);
        let least_missed = inner.max_by_key(|&place| (now - work(place)) / gap(place));
        if let Some(gone) = least_missed.and_then(|place| self.checkpoints.remove(place)) {
            self.bytes -= gone.bytes;
        }
    }

    /// Where the stop that ends in a turn is in the log.
    pub fn place_of(&self, turn: u64) -> usize {
        self.stops.partition_point(|stop| stop.turn < turn)
    }

    /// The turn of the last stop that ends before a moment.
    pub fn stop_before(&self, moment: Moment) -> Option<u64> {
        let count = self.stops.partition_point(|stop| Moment::start_of(stop.turn) < moment);
        Some(self.stops[count.checked_sub(1)?].turn)
    }

    /// The last checkpoint that is not after a turn.
    pub fn checkpoint_by(&self, turn: u64) -> Option<&Checkpoint> {
        self.checkpoints.iter().rfind(|checkpoint| checkpoint.snapshot.turn <= turn)
    }
}
