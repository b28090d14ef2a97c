//! The quantum loop of a debugged run: one lane, which can pause anywhere in a quantum.

use twinplane_cpu::{Core, Request};
use twinplane_memory::{Cycle, PhysicalMemory};

use super::meeting::lock;
use super::{Backplane, Engine, Host, Plan, World, start_of};

/// The most quanta between stops, at which the host looks for Ctrl-C.
const QUANTA_UNSERVED: u32 = 256;

/// A host that also runs each turn, and so can serve the pauses in it.
pub(crate) trait PausingHost<B: Backplane>: Host<B> {
    /// Runs the core at `place` up to `limit`.
    fn turn(
        &mut self,
        cores: &mut [Box<Core<B::Port>>],
        place: usize,
        limit: Cycle,
    ) -> Option<Request>;

    /// Whether to stop at the end of this quantum. Other stops follow from the machine's state.
    fn wants_stop(&self) -> bool;
}

impl<B: Backplane> World<'_, B> {
    /// The cores of a debugged run, in order.
    pub fn cores(&mut self) -> &mut [Box<Core<B::Port>>] {
        &mut self.lanes[0].cores
    }
}

impl<B: Backplane> Engine<B> {
    /// An engine for copies of another's parts. Its host sets the time at the first stop.
    pub fn replica(
        cores: Vec<Box<Core<B::Port>>>,
        backplane: B,
        memory: PhysicalMemory,
        plain: bool,
    ) -> Self {
        Self { cores, backplane, memory, plain, reached: Cycle(0), probe: None }
    }

    /// Runs on this thread alone until the host ends the run.
    pub fn run_debugged(&mut self, host: &mut impl PausingHost<B>) {
        let (shared, quantum) = (self.share_out(1), self.backplane.quantum());
        let lanes = vec![lock(&shared.lanes[0])];
        let mut world = World { lanes, memory: &self.memory, reached: self.reached };
        while let Some(Plan { mut next, until }) = host.serve(&mut world) {
            let lane = &mut *world.lanes[0];
            for _ in 0..QUANTA_UNSERVED {
                if next >= until || !lane.calls.is_empty() {
                    break;
                }
                let start = start_of(next, world.reached, quantum);
                let end = until.min(start + quantum);
                lane.run_by(start, end, |cores, place, limit| host.turn(cores, place, limit));
                world.reached = world.reached.max(end);
                if !lane.outbox.is_empty() {
                    lane.deliver();
                }
                next = lane.next(world.reached);
                if host.wants_stop() {
                    break;
                }
            }
        }
        self.reached = world.reached;
        drop(world);
        self.gather(shared);
    }
}
