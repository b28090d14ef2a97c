//! What the quantum loop needs of a backplane, and how each of the three gives it.

use std::sync::Arc;

use twinplane_backplane_active::{ActivePort, Interconnect, Message};
use twinplane_backplane_passive::{PassiveBus, PassivePort};
use twinplane_caches::check::Violation;
use twinplane_caches::{CacheCounters, Ledger};
use twinplane_cpu::Core;
use twinplane_cpu::port::{MemoryPort, Untimed};
use twinplane_memory::{CpuId, Cycle, PhysAddr};

use super::meeting::Mail;

/// One host thread's view of a backplane; each thread has a clone.
pub(crate) trait Backplane: Clone + Send {
    type Port: MemoryPort;
    /// What processors send each other between quanta.
    type Message: Mail;

    /// Whether a quantum, once over, stays over. If not, a processor that stopped for the host
    /// goes on in the same quantum, and so loses no time to it.
    const STRICT: bool = false;

    /// The cycles between meetings of the host threads.
    fn quantum(&self) -> u64;

    /// The cycles that a processor runs before its thread turns to the next.
    fn timeslice(&self) -> u64 {
        self.quantum()
    }

    /// Ends the turn of a processor that has run up to `end`.
    #[inline(always)]
    fn end_turn(_port: &mut Self::Port, _end: Cycle, _outbox: &mut Vec<Self::Message>) {}

    /// Hands the messages of all threads to this thread's processors. `place` says where in
    /// `cores` a processor is, if it is there.
    fn deliver(
        &mut self,
        _messages: &[Self::Message],
        _cores: &mut [Box<Core<Self::Port>>],
        _place: impl FnMut(CpuId) -> Option<usize>,
    ) {
    }

    /// Passes on [`Hardware::recycle_page`](twinplane_cpu::Hardware::recycle_page).
    fn recycle_page(&mut self, _page: PhysAddr, _cores: &mut [Box<Core<Self::Port>>]) {}

    /// A port's counts, if it has caches.
    fn account(_port: &mut Self::Port) -> Option<(CacheCounters, &mut Ledger)> {
        None
    }

    /// The first invariant that a check found broken, as far as this port can tell.
    fn violation(&self, _port: &Self::Port) -> Option<Violation> {
        None
    }
}

/// What backplanes with no messages post.
impl Mail for () {
    fn pack(self) -> [u64; 2] {
        [0; 2]
    }

    fn unpack(_: [u64; 2]) {}
}

impl Mail for Message {
    #[inline]
    fn pack(self) -> [u64; 2] {
        self.into()
    }

    #[inline]
    fn unpack(words: [u64; 2]) -> Self {
        words.into()
    }
}

/// No timing: each instruction takes a cycle.
#[derive(Clone)]
pub(crate) struct NoBackplane;

impl Backplane for NoBackplane {
    type Port = Untimed;
    type Message = ();

    /// Long enough to make meetings rare, short enough that spinning wastes little.
    fn quantum(&self) -> u64 {
        4096
    }
}

#[derive(Clone)]
pub(crate) struct Passive {
    pub bus: Arc<PassiveBus>,
    pub quantum: u64,
    pub timeslice: u64,
}

impl Backplane for Passive {
    type Port = PassivePort;
    type Message = ();

    fn quantum(&self) -> u64 {
        self.quantum
    }

    fn timeslice(&self) -> u64 {
        self.timeslice
    }

    fn recycle_page(&mut self, page: PhysAddr, _: &mut [Box<Core<PassivePort>>]) {
        self.bus.recycle_page(page);
    }

    fn account(port: &mut PassivePort) -> Option<(CacheCounters, &mut Ledger)> {
        Some((port.caches.counters.clone(), &mut port.ledger))
    }

    fn violation(&self, _: &PassivePort) -> Option<Violation> {
        self.bus.violation().cloned()
    }
}

impl Backplane for Interconnect {
    type Port = ActivePort;
    type Message = Message;

    const STRICT: bool = true;

    fn quantum(&self) -> u64 {
        self.lookahead()
    }

    #[inline(always)]
    fn end_turn(port: &mut ActivePort, end: Cycle, outbox: &mut Vec<Message>) {
        port.finish_quantum(end, outbox);
    }

    fn deliver(
        &mut self,
        messages: &[Message],
        cores: &mut [Box<Core<ActivePort>>],
        mut place: impl FnMut(CpuId) -> Option<usize>,
    ) {
        Interconnect::deliver(self, messages, |cpu, act| {
            if let Some(index) = place(cpu) {
                act(&mut cores[index].port);
            }
        });
    }

    fn recycle_page(&mut self, page: PhysAddr, cores: &mut [Box<Core<ActivePort>>]) {
        Interconnect::recycle_page(self, page);
        cores.iter_mut().for_each(|core| core.port.recycle_page(page));
    }

    fn account(port: &mut ActivePort) -> Option<(CacheCounters, &mut Ledger)> {
        Some((port.caches.counters.clone(), port.ledger()))
    }

    fn violation(&self, port: &ActivePort) -> Option<Violation> {
        port.violation().cloned()
    }
}
