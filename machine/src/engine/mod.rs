//! The quantum loop: host threads that each run a lane of processors, and meet between quanta.
//!
//! Quanta start at multiples of their length, and those in which nothing would happen are skipped.
//! A lane that alone has work runs on without meetings. When a processor needs the host, all
//! threads stop, and the first serves the whole machine. None of this depends on how the
//! processors are shared out, so the number of threads may even change during a run.

mod backplane;
mod debugged;
mod host;
mod lane;
mod meeting;
pub mod probe;
mod team;
mod world;

use std::sync::{Mutex, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use twinplane_cpu::Core;
use twinplane_memory::{Cycle, PhysicalMemory};

pub(crate) use backplane::{Backplane, NoBackplane, Passive};
pub(crate) use debugged::PausingHost;
pub(crate) use lane::Call;
use lane::Lane;
use meeting::{Meeting, Note, Seat, lock};
use probe::{Activity, Probe};
use team::Team;
pub(crate) use world::World;

/// The stack of a thread that runs processors. Unoptimised builds nest a frame for each operation.
pub(crate) const STACK_BYTES: usize = 16 << 20;
/// The most quanta that a lane runs without a meeting.
const SOLO_QUANTA: u64 = 512;
/// The most meetings, and cycles, between looks at the host's clock.
const LOOK_MEETINGS: u32 = 16;
const LOOK_CYCLES: u64 = 1 << 17;
/// The host time between stops that no processor asked for.
const HEARTBEAT: Duration = Duration::from_millis(4);

/// The host's cores, as far as this process may use them.
pub fn host_cores() -> usize {
    static CORES: OnceLock<usize> = OnceLock::new();
    *CORES.get_or_init(|| thread::available_parallelism().map_or(1, usize::from))
}

/// The start of the quantum around `time`; usually the one after the last, which is known.
#[inline(always)]
fn start_of(time: Cycle, reached: Cycle, quantum: u64) -> Cycle {
    match time.0.wrapping_sub(reached.0) {
        ahead if ahead < quantum => reached,
        _ => time - time.0 % quantum,
    }
}

/// What the machine is to do until its next stop.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    /// When anything next happens.
    pub next: Cycle,
    /// Stop once nothing before this is left. It cuts a quantum short only at the end of a run.
    pub until: Cycle,
}

/// Serves the machine whenever it stops.
pub(crate) trait Host<B: Backplane> {
    /// Returns nothing to end the run. Stops that no processor or plan asked for come at any
    /// time, so they must change nothing.
    fn serve(&mut self, world: &mut World<'_, B>) -> Option<Plan>;
}

/// A machine's processors and backplane.
pub(crate) struct Engine<B: Backplane> {
    pub cores: Vec<Box<Core<B::Port>>>,
    pub backplane: B,
    pub memory: PhysicalMemory,
    /// Whether to skip nothing while any processor is awake.
    pub plain: bool,
    /// The end of the last quantum that ran.
    pub reached: Cycle,
    pub probe: Option<Probe>,
}

/// What the threads of one team share.
struct Shared<B: Backplane> {
    lanes: Vec<CachePadded<Mutex<Lane<B>>>>,
    meeting: Meeting<B::Message>,
    /// The first thread's orders to the others, and the time that they start from.
    orders: Mutex<Option<(Plan, Cycle)>>,
}

impl<B: Backplane> Engine<B> {
    /// Runs on up to `threads` host threads, this one among them, until the host ends the run.
    /// With `fixed` set, on exactly that many.
    pub fn run(
        &mut self,
        threads: usize,
        fixed: bool,
        host: &mut dyn Host<B>,
    ) -> std::io::Result<()> {
        let threads = if fixed || threads == 1 { threads } else { threads.min(host_cores()) };
        let mut team = Team::new(threads, fixed, Instant::now(), self.reached);
        loop {
            let shared = self.share_out(team.size);
            let finished = thread::scope(|scope| {
                let seat = shared.meeting.seat(0);
                for index in 1..team.size {
                    let (shared, seat) = (&shared, shared.meeting.seat(index));
                    let builder = thread::Builder::new().stack_size(STACK_BYTES);
                    builder.spawn_scoped(scope, move || shared.follow(seat))?;
                }
                std::io::Result::Ok(self.lead(&shared, seat, &mut team, host))
            });
            self.gather(shared);
            if finished? != Some(false) {
                return Ok(());
            }
        }
    }

    fn share_out(&mut self, threads: usize) -> Shared<B> {
        let mut shares: Vec<_> = (0..threads).map(|_| Vec::new()).collect();
        self.cores.drain(..).for_each(|core| shares[core.cpu.id.index() % threads].push(core));
        let lane = |(index, cores)| {
            let (mut lane, quantum) =
                (Lane::new(cores, self.backplane.clone(), self.plain), self.backplane.quantum());
            lane.stopwatch =
                self.probe.as_ref().map(|probe| probe.stopwatch(index, threads, quantum));
            Mutex::new(lane).into()
        };
        Shared {
            lanes: shares.into_iter().enumerate().map(lane).collect(),
            meeting: Meeting::new(threads),
            orders: Mutex::new(None),
        }
    }

    fn gather(&mut self, shared: Shared<B>) {
        self.backplane = lock(&shared.lanes[0]).backplane.clone();
        shared.lanes.iter().for_each(|lane| self.cores.append(&mut lock(lane).cores));
        self.cores.sort_by_key(|core| core.cpu.id);
    }

    /// The first thread's work. Returns whether the run, and not just this team, has ended.
    fn lead(
        &mut self,
        shared: &Shared<B>,
        mut seat: Seat<'_, B::Message>,
        team: &mut Team,
        host: &mut dyn Host<B>,
    ) -> Option<bool> {
        let mut pulse =
            Pulse { beat: Instant::now(), meetings: 0, look_at: Cycle(0), is_due: false };
        loop {
            let lanes = shared.lanes.iter().map(|lane| lock(lane)).collect();
            let mut world = World { lanes, memory: &self.memory, reached: self.reached };
            let plan = host.serve(&mut world);
            self.reached = world.reached;
            drop(world);
            let regroup =
                std::mem::take(&mut pulse.is_due) && team.review(pulse.beat, self.reached);
            let Some(plan) = plan.filter(|_| !regroup) else { return Some(plan.is_none()) };
            *lock(&shared.orders) = Some((plan, self.reached));
            seat.pause()?;
            self.reached = shared.work(&mut seat, plan, self.reached, Some(&mut pulse))?;
        }
    }
}

/// Stops the machine now and then, for the progress line, Ctrl-C and the team's review.
struct Pulse {
    beat: Instant,
    meetings: u32,
    look_at: Cycle,
    is_due: bool,
}

impl Pulse {
    #[inline]
    fn is_due(&mut self, reached: Cycle) -> bool {
        self.meetings += 1;
        if self.meetings >= LOOK_MEETINGS || reached >= self.look_at {
            (self.meetings, self.look_at) = (0, reached + LOOK_CYCLES);
            let now = Instant::now();
            if now >= self.beat + HEARTBEAT {
                (self.beat, self.is_due) = (now, true);
            }
        }
        self.is_due
    }
}

impl<B: Backplane> Shared<B> {
    /// The work of every thread but the first. It ends when the first leaves its seat.
    fn follow(&self, mut seat: Seat<'_, B::Message>) -> Option<()> {
        loop {
            seat.pause()?;
            let (plan, reached) = (*lock(&self.orders))?;
            self.work(&mut seat, plan, reached, None)?;
        }
    }

    /// Runs a lane until the machine stops, and returns the time that it reached. Every thread
    /// reads the same notes, and so takes the same decisions.
    fn work(
        &self,
        seat: &mut Seat<'_, B::Message>,
        Plan { mut next, until }: Plan,
        mut reached: Cycle,
        mut pulse: Option<&mut Pulse>,
    ) -> Option<Cycle> {
        let mut guard = lock(&self.lanes[seat.index]);
        let lane = &mut *guard;
        lane.lap(Activity::Stop, reached);
        let (quantum, alone) = (lane.backplane.quantum(), self.lanes.len() == 1);
        // Before this, no other lane has anything to do.
        let mut undisturbed = if alone { Cycle::NEVER } else { Cycle(0) };
        while next < until {
            let mut start = start_of(next, reached, quantum);
            let give_way = undisturbed.min(start + LOOK_CYCLES.min(quantum * SOLO_QUANTA));
            loop {
                let end = until.min(start + quantum);
                lane.run(start, end);
                reached = reached.max(end);
                if alone && !lane.outbox.is_empty() {
                    lane.deliver();
                    lane.lap(Activity::Interconnect, reached);
                }
                next = lane.next(reached);
                if next >= until || !lane.calls.is_empty() || !lane.outbox.is_empty() {
                    break;
                }
                start = start_of(next, reached, quantum);
                if start + quantum > give_way {
                    break;
                }
            }
            let beats = pulse.as_mut().is_some_and(|pulse| pulse.is_due(reached));
            let mut stop = beats || !lane.calls.is_empty();
            if !alone {
                let note = Note { reached, next, stop };
                undisturbed = Cycle::NEVER;
                seat.meet(note, &mut lane.outbox, |other| {
                    reached = reached.max(other.reached);
                    undisturbed = undisturbed.min(other.next);
                    stop |= other.stop;
                })?;
                lane.lap(Activity::Meeting, reached);
                if !lane.outbox.is_empty() {
                    lane.deliver();
                    lane.lap(Activity::Interconnect, reached);
                    undisturbed = undisturbed.min(reached);
                }
                next = next.min(undisturbed);
            }
            if stop {
                break;
            }
        }
        drop(guard);
        seat.pause()?;
        Some(reached)
    }
}
