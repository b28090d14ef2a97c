//! When the machine stops for GDB, and what GDB is told.
//!
//! To step one thread over a breakpoint, GDB holds the others. Holding them would change the run,
//! so they go on, and each leaves a *trail* of its registers before every instruction. GDB sees
//! such a thread at the start of its trail, and resuming it follows the trail first. So no
//! breakpoint is missed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use twinplane_cpu::{Pause, Triggers, Watchpoint};

use super::GdbPort;
use super::commands::Answer;
use super::connection::Connection;
use super::entry::Store;
use super::replies::{
    SIGINT, SIGKILL, SIGTRAP, START_OF_HISTORY, console, gdb_signal, watch_cause,
};
use super::reverse::{Extent, Horizons, Moment, Reversal};
use super::target::{Target, Thread};
use super::view::View;
use crate::{Control, Ending};

/// The most instructions in all trails, at up to 1.5 KiB each. Past it, the threads catch up.
const MAX_TRAILS: usize = 1 << 16;
/// The host time between looks for GDB's Ctrl-C.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);

/// Which threads GDB has resumed.
#[derive(Default)]
pub(super) struct Resumption {
    pub all: bool,
    pub named: BTreeSet<Thread>,
    /// Those that are to stop after one instruction, and where each began.
    pub stepping: BTreeMap<Thread, u64>,
}

impl Resumption {
    fn includes(&self, thread: Thread) -> bool {
        self.all || self.named.contains(&thread)
    }
}

/// What a held thread has done that GDB has not seen.
#[derive(Default)]
pub(super) struct Trail {
    /// The point of it at which GDB last stopped.
    shown: Option<Footprint>,
    ahead: VecDeque<Footprint>,
}

/// One point of a trail.
struct Footprint {
    view: View,
    touched: Option<Watchpoint>,
    moment: Moment,
}

impl Trail {
    /// Where GDB sees the thread.
    fn seen(&self) -> Option<&Footprint> {
        self.shown.as_ref().or(self.ahead.front())
    }
}

/// The debugger's side of a run.
pub(crate) struct Session {
    /// Until GDB has connected.
    port: Option<GdbPort>,
    /// Until it has gone.
    connection: Option<Connection>,
    pub(super) control: Control,
    pub(super) triggers: Triggers,
    pub(super) trails: BTreeMap<Thread, Trail>,
    /// The thread whose registers and memory GDB means.
    pub(super) selected: Thread,
    /// The packet that told of the last stop.
    pub(super) reason: String,
    /// The one thread that a reverse command is for, if GDB has named one.
    pub(super) continued: Option<Thread>,
    /// The command to go back that GDB waits for. Whoever lent the machine carries it out.
    pub(super) reversal: Option<Reversal>,
    /// How far back each thread has been searched, until GDB goes forward again.
    pub(super) horizons: Option<Horizons>,
    pub(super) history: Extent,
    resumed: Resumption,
    looked: Instant,
}

impl Session {
    pub fn new(port: GdbPort, control: Control) -> Self {
        Self {
            port: Some(port),
            connection: None,
            control,
            triggers: Triggers::default(),
            trails: BTreeMap::new(),
            selected: 0,
            reason: String::new(),
            continued: None,
            reversal: None,
            horizons: None,
            history: Extent::default(),
            resumed: Resumption::default(),
            looked: Instant::now(),
        }
    }

    /// The threads as GDB sees them: one that has exited lives to the end of its trail.
    pub(super) fn threads(&self, target: &Target) -> BTreeSet<Thread> {
        target.threads().into_iter().chain(self.trails.keys().copied()).collect()
    }

    /// A thread as GDB sees it.
    pub(super) fn view(&self, target: &mut Target, thread: Thread) -> Option<View> {
        let Some(trail) = self.trails.get(&thread) else { return target.view(thread) };
        trail.seen().map(|seen| seen.view.clone())
    }

    /// Whether GDB is there, and the run has not been told to end.
    pub(super) fn is_attached(&self) -> bool {
        self.connection.is_some() && !self.control.is_interrupted()
    }

    /// Whether GDB has sent Ctrl-C, or gone, while the machine runs backwards.
    pub(super) fn interrupts(&mut self) -> bool {
        if self.looked.elapsed() < LOOK_INTERVAL {
            return false;
        }
        self.looked = Instant::now();
        let wants_stop = self.connection.as_mut().and_then(Connection::wants_stop);
        if wants_stop.is_none() {
            self.connection = None;
        }
        wants_stop == Some(true) || !self.is_attached()
    }

    /// Between quanta: waits for GDB at first, and later looks for its Ctrl-C.
    pub(super) fn attend(&mut self, target: &mut Target) {
        if let Some(port) = self.port.take() {
            self.connection = Connection::accept(&port, &self.control);
            self.triggers.privileged = target.kernel.is_none();
            self.set_reason(target.thread_on(0).unwrap_or(1), SIGTRAP, "");
            return self.converse(target, false);
        }
        if self.connection.is_none() || self.looked.elapsed() < LOOK_INTERVAL {
            return;
        }
        self.looked = Instant::now();
        match (self.connection.as_mut().and_then(Connection::wants_stop), self.foremost(target)) {
            (None, _) => self.detach(target),
            (Some(false), Some(_)) => {}
            (Some(true), Some(thread)) => {
                self.set_reason(thread, SIGINT, "");
                self.converse(target, true);
            }
            (Some(_), None) => {
                // Every thread that GDB resumed has exited.
                self.reason = "N".into();
                self.converse(target, true);
            }
        }
    }

    /// The resumed thread to name for a stop that none caused.
    fn foremost(&self, target: &Target) -> Option<Thread> {
        let resumed = target.threads().into_iter().filter(|&thread| self.resumed.includes(thread));
        resumed.min_by_key(|&thread| (target.place_of(thread).is_none(), thread != self.selected))
    }

    /// A core has paused in its turn.
    pub(super) fn pause(&mut self, target: &mut Target, place: usize, pause: Pause) {
        let touched = target.cores[place].replace_touched(None);
        if let Some(thread) = target.thread_on(place).filter(|_| !pause.hidden || touched.is_some())
        {
            self.meet(target, thread, pause.pc, touched);
        }
    }

    /// The kernel has just made these stores for the program.
    pub(super) fn stored(&mut self, target: &mut Target, stores: &[Store]) {
        let watched = |store: &Store| Some((store.thread, store.touches(&self.triggers)?));
        let Some((thread, point)) = stores.iter().find_map(watched) else { return };
        let thread = thread.filter(|thread| target.threads().contains(thread));
        if let Some(thread) = thread.or(self.foremost(target))
            && let Some(view) = target.view(thread)
        {
            self.meet(target, thread, view.pc, Some(point));
        }
    }

    /// Stops a thread if there is cause, or adds to its trail if GDB holds it.
    fn meet(&mut self, target: &mut Target, thread: Thread, pc: u64, touched: Option<Watchpoint>) {
        if self.resumed.includes(thread) {
            if self.stops(thread, pc, touched) {
                self.converse(target, true);
            }
        } else if let Some(view) = target.view(thread) {
            if self.trails.values().map(|trail| trail.ahead.len()).sum::<usize>() >= MAX_TRAILS {
                self.trails.clear();
            }
            let footprint = Footprint { view, touched, moment: target.now };
            self.trails.entry(thread).or_default().ahead.push_back(footprint);
        }
    }

    /// Whether a resumed thread stops before the instruction at `pc`; if so, notes why.
    fn stops(&mut self, thread: Thread, pc: u64, touched: Option<Watchpoint>) -> bool {
        let cause = match touched.filter(|point| self.triggers.watchpoints.contains(point)) {
            Some(point) => watch_cause(point),
            None if self.triggers.breakpoints.contains(&pc) => String::new(),
            None if self.resumed.stepping.get(&thread).is_some_and(|&from| from != pc) => {
                String::new()
            }
            None => return false,
        };
        self.set_reason(thread, SIGTRAP, &cause);
        true
    }

    fn set_reason(&mut self, thread: Thread, signal: u8, cause: &str) {
        self.selected = thread;
        self.reason = format!("T{signal:02x}thread:{thread:x};{cause}");
    }

    /// Tells GDB where a reverse command has led, and serves it there.
    pub(super) fn arrive(
        &mut self,
        target: &mut Target,
        thread: Option<Thread>,
        signal: u8,
        cause: &str,
    ) {
        let thread = thread.or(self.foremost(target)).or(target.threads().first().copied());
        self.set_reason(thread.unwrap_or(self.selected), signal, cause);
        self.converse(target, true);
    }

    /// Prepares to go back from `now`: a thread with a trail goes back from where GDB sees it.
    fn turn_back(&mut self, now: Moment, reversal: Reversal) {
        let horizons = self.horizons.get_or_insert_with(|| Horizons::new(now));
        for (thread, trail) in std::mem::take(&mut self.trails) {
            horizons.lower(Some(thread), trail.seen().map_or(now, |seen| seen.moment));
        }
        let named = reversal.only.into_iter().collect();
        self.resumed = Resumption { all: reversal.only.is_none(), named, ..Resumption::default() };
        self.reversal = Some(reversal);
    }

    /// Takes the resumed threads along their trails. Returns whether one of them stops there.
    fn follow_trails(&mut self) -> bool {
        while let Some(&thread) = self.trails.keys().find(|&&thread| self.resumed.includes(thread))
        {
            let mut ahead = self.trails.remove(&thread).unwrap_or_default().ahead;
            while let Some(footprint) = ahead.pop_front() {
                if self.stops(thread, footprint.view.pc, footprint.touched) {
                    self.trails.insert(thread, Trail { shown: Some(footprint), ahead });
                    return true;
                }
            }
        }
        false
    }

    /// Serves GDB until the machine has to run. It `announces` the stop unless GDB will ask.
    fn converse(&mut self, target: &mut Target, announces: bool) {
        let Some(mut connection) = self.connection.take() else { return self.detach(target) };
        if self.serve(&mut connection, target, announces).is_none() {
            return self.detach(target);
        }
        self.connection = Some(connection);
        self.triggers.always = !self.resumed.all || !self.resumed.stepping.is_empty();
        self.arm(target);
    }

    /// Has the cores pause where GDB wants them to.
    pub(super) fn arm(&self, target: &mut Target) {
        target.cores.iter_mut().for_each(|core| core.set_triggers(&self.triggers));
    }

    /// Returns nothing if GDB goes.
    fn serve(&mut self, gdb: &mut Connection, target: &mut Target, announces: bool) -> Option<()> {
        if announces {
            gdb.send(&self.reason)?;
        }
        loop {
            let answer = self.answer(target, &gdb.receive()?);
            if target.changed {
                self.history.span = None;
            }
            match answer {
                Answer::Reply(reply) => gdb.send(&reply)?,
                Answer::StopAcknowledging => {
                    gdb.send("OK")?;
                    gdb.acknowledges = false;
                }
                Answer::Resume(resumed) => {
                    (self.resumed, self.horizons) = (resumed, None);
                    if !self.follow_trails() {
                        return Some(());
                    }
                    gdb.send(&self.reason)?;
                }
                Answer::Reverse(reversal) if self.history.reaches_before(target.now) => {
                    self.turn_back(target.now, reversal);
                    return Some(());
                }
                Answer::Reverse(reversal) => {
                    if self.history.span.is_none() {
                        gdb.send(&console(&self.history.to_string()))?;
                    }
                    let thread = reversal.thread().unwrap_or(self.selected);
                    self.set_reason(thread, SIGTRAP, START_OF_HISTORY);
                    gdb.send(&self.reason)?;
                }
                Answer::Leave { kills } => {
                    if kills {
                        self.control.interrupt();
                    }
                    gdb.send("OK");
                    return None;
                }
            }
        }
    }

    /// Lets the machine run on by itself.
    pub(super) fn detach(&mut self, target: &mut Target) {
        (self.connection, self.triggers) = (None, Triggers::default());
        self.trails.clear();
        self.arm(target);
    }

    /// Lets GDB look at what is left of a run, unless the guest exited or was told to stop.
    pub(super) fn end(&mut self, target: &mut Target, ending: &Ending) {
        let (signal, message) = match ending {
            Ending::Exited(_) | Ending::Interrupted => return,
            Ending::Killed { signal, .. } => (gdb_signal(*signal), None),
            Ending::CycleLimit => (SIGKILL, Some("stopped at --max-cycles")),
            Ending::Failed(reason) => (SIGKILL, Some(reason.as_str())),
        };
        if let Some(message) = message {
            self.say(message);
        }
        let culprit = (target.kernel.as_ref().map(|kernel| kernel.last_thread()))
            .filter(|thread| self.resumed.includes(*thread) && target.threads().contains(thread));
        if let Some(thread) = culprit.or(self.foremost(target)) {
            self.trails.clear();
            self.set_reason(thread, signal, "");
            self.converse(target, true);
        }
    }

    /// Tells GDB that the program is gone.
    pub(super) fn part(&mut self, ending: &Ending) {
        self.tell(&match ending {
            Ending::Exited(status) => format!("W{status:02x}"),
            Ending::Interrupted => format!("X{SIGINT:02x}"),
            Ending::Killed { signal, .. } => format!("X{:02x}", gdb_signal(*signal)),
            Ending::CycleLimit | Ending::Failed(_) => format!("X{SIGKILL:02x}"),
        });
    }

    /// Has GDB print a message, while it waits for a stop.
    pub(super) fn say(&mut self, message: &str) {
        self.tell(&console(message));
    }

    fn tell(&mut self, packet: &str) {
        if let Some(connection) = &mut self.connection {
            connection.send(packet);
        }
    }
}
