//! A lane: the processors that one host thread runs.

use twinplane_cpu::port::MemoryPort;
use twinplane_cpu::{Core, Request};
use twinplane_memory::{CpuId, Cycle};

use super::backplane::Backplane;
use super::probe::{Activity, Stopwatch};

/// A processor that waits for the host.
#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub time: Cycle,
    pub cpu: CpuId,
    pub request: Request,
}

/// Of `n` lanes, lane `i` has processors `i`, `i + n` and so on, which spreads a few busy ones.
pub(crate) struct Lane<B: Backplane> {
    pub cores: Vec<Box<Core<B::Port>>>,
    pub backplane: B,
    pub calls: Vec<Call>,
    pub outbox: Vec<B::Message>,
    pub stopwatch: Option<Box<Stopwatch>>,
    /// When each processor next has anything to do.
    due: Vec<Cycle>,
    /// The places of the processors to visit: those that are neither idle nor held for the host.
    live: u64,
    /// Where each processor of the machine is in `cores`, if it is.
    places: [Option<u8>; CpuId::LIMIT],
    /// Whether to visit every processor in every quantum, and skip none while any is awake.
    plain: bool,
}

impl<B: Backplane> Lane<B> {
    pub fn new(cores: Vec<Box<Core<B::Port>>>, backplane: B, plain: bool) -> Self {
        let mut places = [None; CpuId::LIMIT];
        (0..).zip(&cores).for_each(|(place, core)| places[core.cpu.id.index()] = Some(place));
        // Room for all, which also keeps other lanes' data off these host cache lines.
        let mut due = Vec::with_capacity(CpuId::LIMIT + 16);
        due.resize(cores.len(), Cycle(0));
        Self {
            cores,
            backplane,
            calls: Vec::new(),
            outbox: Vec::new(),
            stopwatch: None,
            due,
            live: 0,
            places,
            plain,
        }
    }

    #[inline(always)]
    fn due(core: &Core<B::Port>) -> Cycle {
        core.next_action().min(core.port.next_event())
    }

    /// Tells the probe, if there is one, what the lane has just done.
    #[inline(always)]
    pub fn lap(&mut self, activity: Activity, reached: Cycle) {
        if let Some(stopwatch) = &mut self.stopwatch {
            stopwatch.lap(activity, reached);
        }
    }

    /// Takes in what the host has done to the processors.
    pub fn refresh(&mut self) {
        self.live = 0;
        for (place, core) in self.cores.iter().enumerate() {
            self.due[place] = Self::due(core);
            let idle = core.cpu.is_halted() && self.due[place] == Cycle::NEVER;
            self.live |= u64::from(self.plain || !idle) << place;
        }
    }

    /// When anything next happens in the lane, if it has run up to `reached`.
    #[inline]
    pub fn next(&self, reached: Cycle) -> Cycle {
        let next = places(self.live).map(|place| self.due[place]).fold(Cycle::NEVER, Cycle::min);
        let creeps = self.plain && self.cores.iter().any(|core| !core.cpu.is_halted());
        if creeps { next.min(reached) } else { next }
    }

    /// Runs the processors, in turns of a timeslice, from `start` to `end`.
    #[inline]
    pub fn run(&mut self, start: Cycle, end: Cycle) {
        self.run_by(start, end, |cores, place, limit| cores[place].run(limit));
    }

    /// As [`run`](Self::run), where `turn` runs the processor at a place up to a limit.
    #[inline(always)]
    pub fn run_by(
        &mut self,
        start: Cycle,
        end: Cycle,
        mut turn: impl FnMut(&mut [Box<Core<B::Port>>], usize, Cycle) -> Option<Request>,
    ) {
        let mut limit = start;
        while limit < end {
            limit = end.min(limit + self.backplane.timeslice());
            for place in places(self.live) {
                let due = &mut self.due[place];
                if *due >= limit && !self.plain {
                    continue;
                }
                let request = turn(&mut self.cores, place, limit);
                let core = &mut self.cores[place];
                B::end_turn(&mut core.port, limit, &mut self.outbox);
                *due = Self::due(core);
                if let Some(stopwatch) = &mut self.stopwatch {
                    stopwatch.lap(Activity::Cpu(core.cpu.id), end);
                }
                if let Some(request) = request {
                    self.calls.push(Call { time: core.now(), cpu: core.cpu.id, request });
                    self.live &= !(1 << place);
                }
            }
        }
    }

    /// Delivers and empties the outbox, which by now holds every lane's messages.
    pub fn deliver(&mut self) {
        let mut recipients = 0;
        self.backplane.deliver(&self.outbox, &mut self.cores, |cpu| {
            let place = self.places[cpu.index()]?;
            recipients |= 1 << place;
            Some(place.into())
        });
        self.outbox.clear();
        for place in places(recipients) {
            self.due[place] = Self::due(&self.cores[place]);
        }
        // This may list one that waits for the host, but then the machine stops before it runs.
        self.live |= recipients;
    }
}

#[inline(always)]
fn places(set: u64) -> impl Iterator<Item = usize> {
    CpuId::members(set).map(CpuId::index)
}
