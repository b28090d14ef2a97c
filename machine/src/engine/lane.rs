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
    /// When each processor next has anything to do; never, while it waits for the host.
    due: Vec<Cycle>,
    /// The processors that wait for the host, by their place in the lane.
    calling: u64,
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
            calling: 0,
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
        self.calling = 0;
        self.cores.iter().zip(&mut self.due).for_each(|(core, due)| *due = Self::due(core));
    }

    /// When anything next happens in the lane, if it has run up to `reached`.
    #[inline]
    pub fn next(&self, reached: Cycle) -> Cycle {
        let next = self.due.iter().copied().fold(Cycle::NEVER, Cycle::min);
        let creeps = self.plain && self.cores.iter().any(|core| !core.cpu.is_halted());
        if creeps { next.min(reached) } else { next }
    }

    /// Runs the processors, in turns of a timeslice, from `start` to `end`.
    #[inline]
    pub fn run(&mut self, start: Cycle, end: Cycle) {
        let mut limit = start;
        while limit < end {
            limit = end.min(limit + self.backplane.timeslice());
            for (place, (core, due)) in self.cores.iter_mut().zip(&mut self.due).enumerate() {
                if *due >= limit && (!self.plain || self.calling >> place & 1 == 1) {
                    continue;
                }
                let request = B::run(core, limit, &mut self.outbox);
                *due = Self::due(core);
                if let Some(stopwatch) = &mut self.stopwatch {
                    stopwatch.lap(Activity::Cpu(core.cpu.id), end);
                }
                if let Some(request) = request {
                    self.calls.push(Call { time: core.now(), cpu: core.cpu.id, request });
                    self.calling |= 1 << place;
                    *due = Cycle::NEVER;
                }
            }
        }
    }

    /// Delivers and empties the outbox, which by now holds every lane's messages.
    pub fn deliver(&mut self) {
        let places = &self.places;
        let place = |cpu: CpuId| places[cpu.index()].map(usize::from);
        self.backplane.deliver(&self.outbox, &mut self.cores, place);
        self.outbox.clear();
        for (core, due) in self.cores.iter().zip(&mut self.due) {
            *due = core.port.next_event().min(*due);
        }
    }
}
