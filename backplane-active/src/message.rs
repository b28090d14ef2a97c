//! What passes between processors.

use twinplane_caches::protocol::{Response, Transaction};
use twinplane_memory::{CpuId, Cycle, PhysAddr};

/// Something that one processor sent during a quantum.
#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub(crate) sent: Cycle,
    pub(crate) block: PhysAddr,
    pub(crate) from: CpuId,
    pub(crate) body: Body,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Body {
    /// Asks for the address bus.
    Request(Transaction),
    /// Answers a snoop.
    Response(CpuId, Response),
}

/// A request's place on the bus.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    /// When every cache sees it.
    pub snoop: Cycle,
    /// The cycles that it waited behind other requests.
    pub wait: u64,
    /// How many caches will answer.
    pub responses: u32,
    /// How many domains' buses it took.
    pub buses: u32,
    /// The processor that first touched the page.
    pub home: CpuId,
}
