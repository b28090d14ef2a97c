//! The quantum loop of a debugged run: one lane, which can pause anywhere in a quantum.

use twinplane_cpu::{Core, Debuggee, Pause};
use twinplane_memory::Cycle;

use super::meeting::lock;
use super::{Backplane, Engine, Host, Plan, World, start_of};

/// The most quanta between stops, at which the host looks for Ctrl-C.
const QUANTA_UNSERVED: u32 = 256;

/// A host that also serves the pauses of cores.
pub(crate) trait PausingHost<B: Backplane>: Host<B> {
    /// The core at `place` has paused in its turn, which goes on once this returns.
    fn pause(&mut self, cores: Vec<&mut dyn Debuggee>, place: usize, pause: Pause);
}

/// Cores with their port's type forgotten.
pub(crate) fn debuggees<B: Backplane>(cores: &mut [Box<Core<B::Port>>]) -> Vec<&mut dyn Debuggee> {
    cores.iter_mut().map(|core| &mut **core as &mut dyn Debuggee).collect()
}

impl<B: Backplane> World<'_, B> {
    /// The cores of a debugged run, in order.
    pub fn debuggees(&mut self) -> Vec<&mut dyn Debuggee> {
        debuggees::<B>(&mut self.lanes[0].cores)
    }
}

impl<B: Backplane> Engine<B> {
    /// Runs on this thread alone until the host ends the run.
    pub fn run_debugged(&mut self, host: &mut dyn PausingHost<B>) {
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
                lane.run_by(start, end, |cores, place, limit: Cycle| {
                    loop {
                        let request = cores[place].run(limit);
                        let Some(pause) = cores[place].take_pause() else { break request };
                        host.pause(debuggees::<B>(cores), place, pause);
                    }
                });
                world.reached = world.reached.max(end);
                if !lane.outbox.is_empty() {
                    lane.deliver();
                }
                next = lane.next(world.reached);
            }
        }
        self.reached = world.reached;
        drop(world);
        self.gather(shared);
    }
}
