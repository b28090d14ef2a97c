//! Event streams, after Gefflaut and Joubert's SPAM: what each processor does, as it does it.
//!
//! A *recorded* run is an ordinary one, whose processors keep logs that are emptied whenever the
//! machine stops. In a *driven* run a model takes the place of the caches and the backplane, and
//! is asked about every event in order of time.

mod driven;
mod stream;
mod synchronisation;

use twinplane_cpu::watch::Watch;
use twinplane_loader::Executable;
use twinplane_memory::event::EventKind;
use twinplane_memory::{CpuId, Cycle};

use crate::engine::{Backplane, Host, Plan, World};
use crate::run::run_tapped;
use crate::steward::Steward;
use crate::{MachineConfig, Outcome, Program, RunError, RunOptions};
use stream::Streams;

/// Where the nucleus's code and tables appear, apart from every address of the program.
const NUCLEUS_BASE: u64 = 0xffff_ffff_f000_0000;
/// The longest that a model can hold a processor for one event.
const MAX_LATENCY: u64 = 1 << 40;
/// The cycles, over all processors, that a recording runs between stops. It bounds the logs.
const BATCH_CYCLES: u64 = 1 << 14;

/// Something that a processor did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// When.
    pub cycle: Cycle,
    /// Which processor.
    pub cpu: CpuId,
    /// The thread that it ran, or ran last.
    pub thread: u32,
    /// What.
    pub kind: EventKind,
    /// Whether it is a write that also reads, as one operation.
    pub atomic: bool,
}

/// Takes the events of a recorded run.
pub trait Recorder: Send {
    /// Takes a processor's next events, whose cycles never fall.
    fn append(&mut self, cpu: CpuId, events: &[Event]);

    /// Hears that no event to come is earlier than `cycle`.
    fn advance(&mut self, cycle: Cycle);
}

/// Takes an event of a driven run, and answers with the cycles that it holds its processor.
pub type Model<'a> = dyn FnMut(Event) -> u64 + Send + 'a;

/// Runs a program as [`run`](crate::run()) does, with the same results, and records its events.
pub fn record(
    config: &MachineConfig,
    program: &Program,
    options: &RunOptions,
    recorder: &mut dyn Recorder,
) -> Result<Outcome, RunError> {
    let tap = Tap::new(&program.executable, Consumer::Recorder(recorder));
    run_tapped(config, program, options, Some(tap))
}

/// Runs a program on one host thread, with a cycle for each instruction and `model`'s latencies.
pub fn drive(
    config: &MachineConfig,
    program: &Program,
    options: &RunOptions,
    model: &mut Model<'_>,
) -> Result<Outcome, RunError> {
    let config = MachineConfig { backplane: crate::Backplane::None, ..config.clone() };
    let options = RunOptions { threads: Some(1), ..options.clone() };
    let tap = Tap::new(&program.executable, Consumer::Model(model));
    run_tapped(&config, program, &options, Some(tap))
}

enum Consumer<'a> {
    Recorder(&'a mut dyn Recorder),
    Model(&'a mut Model<'a>),
}

/// Stands between the engine and the steward of a run whose events are wanted.
pub(crate) struct Tap<'a> {
    consumer: Consumer<'a>,
    streams: Streams,
}

impl<'a> Tap<'a> {
    fn new(executable: &Executable, consumer: Consumer<'a>) -> Self {
        Self { consumer, streams: Streams::new(executable) }
    }

    /// The same tap, for a shorter life.
    #[allow(clippy::needless_match, reason = "each arm coerces to the shorter lifetime")]
    pub fn shorten<'b>(self) -> Tap<'b>
    where
        'a: 'b,
    {
        let consumer = match self.consumer {
            Consumer::Recorder(recorder) => Consumer::Recorder(recorder),
            Consumer::Model(model) => Consumer::Model(model),
        };
        Tap { consumer, streams: self.streams }
    }

    /// As [`Host::serve`]. `steward` has no tap of its own meanwhile.
    pub fn serve<B: Backplane>(
        &mut self,
        steward: &mut Steward<'_>,
        world: &mut World<'_, B>,
    ) -> Option<Plan> {
        let streams = &mut self.streams;
        if streams.cpus.is_empty() {
            let stepped = matches!(self.consumer, Consumer::Model(_));
            for id in world.cpus() {
                world.core(id).start_watch(Watch::new(streams.calls.watched(), stepped));
                streams.cpus.push(stream::Stream::new(id));
            }
        }
        match &mut self.consumer {
            Consumer::Recorder(recorder) => serve_recorded(streams, *recorder, steward, world),
            Consumer::Model(model) => {
                driven::run(streams, *model, steward, world);
                None
            }
        }
    }
}

fn serve_recorded<B: Backplane>(
    streams: &mut Streams,
    recorder: &mut dyn Recorder,
    steward: &mut Steward<'_>,
    world: &mut World<'_, B>,
) -> Option<Plan> {
    for id in world.cpus() {
        streams.read_log(world.core(id));
    }
    let plan = steward.serve(world);
    streams.read_history(steward.supervisor, world);

    // A halted processor is woken no earlier than by the next timer or by one that runs.
    let mut settled = steward.supervisor.next_timer().unwrap_or(Cycle::NEVER);
    for (id, stream) in world.cpus().zip(&mut streams.cpus) {
        recorder.append(id, stream.events.make_contiguous());
        stream.events.clear();
        let core = world.core(id);
        if !core.cpu.is_halted() {
            settled = core.watch().map_or(settled, |watch| settled.min(watch.issued()));
        }
    }
    streams.cpus.iter_mut().for_each(|stream| stream.pass(settled));
    recorder.advance(settled);

    let Plan { next, until } = plan?;
    let batch_end = next + BATCH_CYCLES.div_ceil(streams.cpus.len() as u64);
    let boundary = Cycle(batch_end.0.next_multiple_of(world.backplane().quantum()));
    Some(Plan { next, until: until.min(boundary) })
}
