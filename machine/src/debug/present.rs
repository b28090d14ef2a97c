//! The real machine under a debugger. It only ever goes forward, and waits while GDB is in the past.

use twinplane_backplane_active::Interconnect;
use twinplane_cpu::{Core, Debuggee, Request};
use twinplane_memory::{Cycle, PhysicalMemory};

use super::entry::Store;
use super::reverse::{History, Moment, Processors, travel};
use super::session::Session;
use super::target::{Target, debuggees};
use crate::engine::{Backplane, Engine, Host, NoBackplane, Passive, PausingHost, Plan, World};
use crate::steward::Steward;

/// A backplane, as a debugger sees it.
pub(crate) trait Debuggable: Backplane {
    /// The machine, if its backplane is the one whose runs can be replayed.
    fn replayable<'a, 'b>(_: &'a mut World<'b, Self>) -> Option<&'a mut World<'b, Interconnect>> {
        None
    }
}

impl Debuggable for NoBackplane {}
impl Debuggable for Passive {}

impl Debuggable for Interconnect {
    fn replayable<'a, 'b>(world: &'a mut World<'b, Self>) -> Option<&'a mut World<'b, Self>> {
        Some(world)
    }
}

/// A steward, with a debugger between it and the engine.
struct Debugged<'a, 'b> {
    steward: &'a mut Steward<'b>,
    session: &'a mut Session,
    memory: PhysicalMemory,
    history: History,
    /// The number of the turn under way; see [`Moment`].
    turn: u64,
    /// Whether history is to begin anew at the end of this quantum.
    restarts: bool,
}

impl Debugged<'_, '_> {
    /// Lends the machine to the session; and again, each time that GDB comes back from the past.
    fn lend(
        &mut self,
        cores: Vec<&mut dyn Debuggee>,
        paused: Option<usize>,
        mut to: impl FnMut(&mut Session, &mut Target),
    ) {
        let now = Moment { turn: self.turn, check: paused.map_or(0, |at| cores[at].checks()) };
        let cores = cores.into_iter().map(|core| core as &mut dyn Debuggee).collect();
        let (memory, kernel) = (&self.memory, self.steward.supervisor.kernel());
        let mut target = Target { cores, memory, kernel, past: None, now, paused, changed: false };
        to(self.session, &mut target);
        while self.session.reversal.is_some() {
            if travel(self.session, &self.history, &mut target) {
                to(self.session, &mut target);
            }
        }
        if target.changed {
            self.history.clear();
            self.restarts = true;
        }
    }
}

impl<B: Debuggable> Host<B> for Debugged<'_, '_> {
    fn serve(&mut self, world: &mut World<'_, B>) -> Option<Plan> {
        self.turn += 1;
        self.session.history.is_possible =
            B::replayable(world).is_some() && self.steward.supervisor.kernel().is_some();
        self.lend(debuggees(world.cores()), None, Session::attend);
        if self.session.control.is_interrupted() {
            // A guest that is killed at a breakpoint must not make its next system call.
            world.take_calls();
        }
        let before = Processors::of(world.cores());
        let plan = self.steward.serve(world);
        let entries = self.steward.entries.replace(Vec::new()).unwrap_or_default();
        if let Some(ending) = self.steward.finish.as_ref().map(|finish| finish.ending.clone()) {
            let cores = debuggees(world.cores());
            self.lend(cores, None, |session, target| session.end(target, &ending));
            self.session.part(&ending);
        }
        let (plan, stores) = (plan?, Store::all(&entries));
        (self.turn, self.restarts) = (self.turn + 1, false);
        if let (Some(world), Some(kernel)) =
            (B::replayable(world), self.steward.supervisor.kernel())
        {
            let limit = if self.session.is_attached() { self.session.history.limit } else { 0 };
            self.history.limit_to(limit);
            self.history.record(world, kernel, (self.turn, plan), &before, &entries);
            self.history.describe(&mut self.session.history);
        }
        if !stores.is_empty() {
            let cores = debuggees(world.cores());
            self.lend(cores, None, |session, target| session.stored(target, &stores));
        }
        Some(plan)
    }
}

impl<B: Debuggable> PausingHost<B> for Debugged<'_, '_> {
    fn turn(
        &mut self,
        cores: &mut [Box<Core<B::Port>>],
        place: usize,
        limit: Cycle,
    ) -> Option<Request> {
        self.turn += 1;
        loop {
            let request = cores[place].run(limit);
            let Some(pause) = cores[place].take_pause() else { break request };
            let all = debuggees(cores);
            self.lend(all, Some(place), |session, target| session.pause(target, place, pause));
        }
    }

    fn wants_stop(&self) -> bool {
        self.restarts
    }
}

/// Runs an engine under a debugger, until the steward stops it.
pub(crate) fn run<B: Debuggable>(
    engine: &mut Engine<B>,
    steward: &mut Steward<'_>,
    session: &mut Session,
) {
    engine.cores.iter_mut().for_each(|core| core.set_triggers(&session.triggers));
    if let Some(kernel) = steward.supervisor.kernel() {
        kernel.take_effects();
    }
    steward.entries = Some(Vec::new());
    let (memory, history) = (engine.memory.clone(), History::new(engine.plain));
    let mut host = Debugged { steward, session, memory, history, turn: 0, restarts: false };
    engine.run_debugged(&mut host);
}
