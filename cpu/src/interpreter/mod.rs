//! The interpreter: a processor, its port, and the loop that runs decoded blocks.
//!
//! Blocks run into one another without coming back here. They come back when the clock passes the
//! *horizon*: the first of the quantum's end, the port's next event and the next timer. Only memory
//! accesses and block exits look at it, since nothing else can be seen from outside.

mod code;
mod compile;
mod debug;
mod duplicate;
mod fetch;
mod general;
mod mode;
mod ops;
mod profile;
mod threaded;
mod transfer;
mod watched;

use twinplane_memory::{Cycle, PhysicalMemory, VirtAddr};

use code::{CodeCache, PipelineId};
use debug::Debugging;
pub use debug::{Debuggee, Pause, Triggers, Watchpoint};
pub use duplicate::HostChange;
use fetch::Fetch;
use general::Abort;
use mode::Mode;
pub use profile::{Bytes, Cost, Profile, Usage};
use threaded::{Cursor, Handler, Link, Stop};

use crate::config::{CpuConfig, PipelineConfig};
use crate::counters::{Cause, Counters};
use crate::mmu::{Key, Space};
use crate::port::{Access, MemoryPort};
use crate::processor::{Cpu, Request};
use crate::state::Trap;
use crate::timing::Predictor;
use crate::watch::Watch;

/// The most cycles between returns to the loop. It bounds the stack where calls stay calls.
const MAX_RUN: u64 = 1024;

/// How a core decodes. None of it changes a simulated result, but for where it stops to tell.
#[derive(Clone, Debug, Default)]
pub struct CoreOptions {
    /// Fetch, decode and time every block anew each time that it runs.
    pub plain: bool,
    /// Room for decoded code, in operations of about 40 bytes.
    pub code_slots: usize,
    /// Whether the guest's marker instructions make requests.
    pub roi_markers: bool,
    /// An instruction that requests [`Request::RoiBegin`].
    pub roi_begin: Option<VirtAddr>,
    /// An instruction that requests [`Request::RoiEnd`].
    pub roi_end: Option<VirtAddr>,
    /// A privileged instruction before which the processor halts until any interrupt is posted.
    /// Unlike the others, this option changes what is simulated.
    pub idle: Option<VirtAddr>,
}

/// An operation that waits for a later quantum, `lead` cycles after the processor's clock.
struct Suspended<P> {
    handler: Handler<P>,
    op: Cursor<P>,
    lead: u64,
}

/// A processor that runs.
pub struct Core<P> {
    /// What the host's side may see and change.
    pub cpu: Cpu,
    /// The memory system.
    pub port: P,
    memory: PhysicalMemory,
    horizon: Cycle,
    /// The part of the horizon that the port has no say in.
    deadline: Cycle,
    limit: Cycle,
    /// From when the next block must be entered through the loop, for a timer or an interrupt.
    interruption: Cycle,
    /// The filter's keys for implicit accesses, primary ones, and as-if-user ones where allowed.
    key: Key,
    primary_key: Key,
    user_key: Key,
    mode: Mode,
    /// Since when the processor has been privileged, in cycles that were not idle.
    privileged_since: u64,
    /// Where the last indirect jump leads.
    target: u64,
    /// The pipeline's state between blocks.
    pipeline: PipelineId,
    suspended: Option<Suspended<P>>,
    /// Whether the port has refused an access, and not yet said to try again.
    waiting: bool,
    /// The link that led here, if it is to be joined again.
    unlinked: Option<Link<P>>,
    request: Option<Request>,
    fetch: Fetch,
    predictor: Predictor,
    code: CodeCache<P>,
    config: PipelineConfig,
    options: CoreOptions,
    watch: Option<Box<Watch>>,
    debugging: Option<Box<Debugging>>,
}

impl<P: MemoryPort> Core<P> {
    /// Puts a processor to work on a port.
    pub fn new(
        cpu: Box<Cpu>,
        port: P,
        memory: PhysicalMemory,
        config: &CpuConfig,
        options: CoreOptions,
    ) -> Box<Self> {
        // Built in its box: each copy of so large a value would fault in fresh pages of the stack.
        Box::write(
            Box::new_uninit(),
            Self {
                port,
                memory,
                horizon: Cycle(0),
                deadline: Cycle(0),
                limit: Cycle(0),
                interruption: Cycle(0),
                key: Key::UNFILTERED,
                primary_key: Key::UNFILTERED,
                user_key: Key::UNFILTERED,
                mode: Mode::default(),
                privileged_since: 0,
                target: 0,
                pipeline: PipelineId::default(),
                suspended: None,
                waiting: false,
                unlinked: None,
                request: None,
                fetch: Fetch::default(),
                predictor: Predictor::new(&config.predictor),
                code: CodeCache::new(options.code_slots.max(compile::MAX_BLOCK_SLOTS)),
                config: config.pipeline.clone(),
                options,
                watch: None,
                debugging: None,
                cpu: *cpu,
            },
        )
    }

    /// The time of the processor's next action, or of the access that it waits for.
    #[inline]
    pub fn now(&self) -> Cycle {
        self.cpu.clock + self.suspended.as_ref().map_or(0, |suspended| suspended.lead)
    }

    /// The first cycle in which running the processor might do anything, its port aside.
    #[inline]
    pub fn next_action(&self) -> Cycle {
        if self.cpu.halted {
            self.cpu.next_timer()
        } else if self.waiting {
            Cycle::NEVER
        } else {
            self.now()
        }
    }

    /// Charges a processor that the host has held, or woken, the cycles up to `time`.
    pub fn catch_up(&mut self, time: Cycle) {
        if !self.cpu.halted && !self.waiting {
            self.cpu.stall(Cause::Trap, time.since(self.now()));
        }
    }

    /// The address of the next instruction, even in the middle of a block.
    pub fn pc(&self) -> VirtAddr {
        VirtAddr(self.position().0)
    }

    /// The counts up to the processor's clock.
    pub fn counters(&mut self) -> &Counters {
        let running = self.suspended.as_ref().map(|suspended| suspended.op);
        self.code.fold(&mut self.cpu.counters, running);
        self.count_privileged_cycles();
        &self.cpu.counters
    }

    /// Says that the host wrote to memory that may hold instructions.
    pub fn code_changed(&mut self) {
        self.code.disturb();
    }

    /// Runs until the clock reaches `limit`, or the processor needs the host.
    #[inline(always)]
    pub fn run(&mut self, limit: Cycle) -> Option<Request> {
        if self.cpu.halted {
            if self.cpu.next_timer() >= limit {
                return None;
            }
            self.cpu.wake(self.cpu.next_timer());
        }
        self.limit = limit;
        if self.waiting {
            self.wait()?;
        }
        loop {
            let stop = if let Some(Suspended { handler, op, lead }) = self.suspended.take() {
                self.set_deadline(self.cpu.clock + lead);
                handler(self, op, self.cpu.clock)
            } else if self.request.is_none() && self.cpu.clock < limit {
                self.run_from_boundary()
            } else {
                break;
            };
            if stop == Stop::Yield {
                break;
            }
        }
        self.unlinked = None;
        self.request.take()
    }

    /// Runs a processor whose port never makes it wait to the end of its block, or to a request.
    /// Once this returns nothing, its [`Cpu`] is precise and may move to another core.
    pub fn finish_block(&mut self) -> Option<Request> {
        while let Some(Suspended { handler, op, .. }) = self.suspended.take() {
            // As for an interrupt that is due: the next exit leaves, and does not just pause.
            (self.interruption, self.deadline, self.horizon) = (Cycle(0), Cycle(0), Cycle(0));
            self.limit = Cycle::NEVER;
            handler(self, op, self.cpu.clock);
            self.unlinked = None;
        }
        self.counters();
        self.request.take()
    }

    fn run_from_boundary(&mut self) -> Stop {
        if self.fetch.start.is_none() {
            if let Some(interrupt) = self.cpu.pending_interrupt() {
                self.take_trap(interrupt);
                return Stop::Boundary;
            }
            self.port.advance(self.cpu.clock);
            self.adopt_mode();
        }
        self.set_deadline(self.cpu.clock);
        match self.find_block() {
            Ok(first) => {
                if let Some(link) = self.unlinked.take() {
                    self.code.join(link, first);
                }
                first.run(self, self.cpu.clock)
            }
            Err(Abort::Trap(trap)) => {
                self.take_trap(trap);
                Stop::Boundary
            }
            Err(Abort::Wait | Abort::Ask(_)) => Stop::Yield,
        }
    }

    fn adopt_mode(&mut self) {
        let (mode, mmu) = (Mode::of(&self.cpu), &self.cpu.mmu);
        let privileged = mode.has(Mode::PRIVILEGED);
        self.key = mmu.key(mode.space(), privileged);
        self.primary_key = mmu.key(Space::Primary, privileged);
        self.user_key = if privileged { mmu.key(Space::Primary, false) } else { Key::UNFILTERED };
        self.target = self.cpu.state.npc;
        if (mode.0 ^ self.mode.0) & Mode::PRIVILEGED != 0 {
            self.count_privileged_cycles();
        }
        self.mode = mode;
    }

    fn count_privileged_cycles(&mut self) {
        let busy = self.cpu.clock.0 - self.cpu.counters.stalls[Cause::Idle as usize];
        let since = std::mem::replace(&mut self.privileged_since, busy);
        if self.mode.has(Mode::PRIVILEGED) {
            self.cpu.counters.privileged_cycles += busy - since;
        }
    }

    /// Takes in whatever has changed outside since operations last ran.
    #[inline]
    fn set_deadline(&mut self, now: Cycle) {
        if std::mem::take(&mut self.cpu.mmu.remapped) {
            self.code.disturb();
        }
        self.interruption = self.cpu.interrupt_level().map_or(self.cpu.next_timer(), |_| Cycle(0));
        self.deadline = self.limit.min(self.interruption).min(now + MAX_RUN);
        self.hear_moves();
        self.hear_port();
    }

    #[inline(always)]
    fn hear_port(&mut self) {
        if self.port.take_fetch_disturbed() {
            self.code.disturb();
        }
        self.horizon = self.deadline.min(self.port.next_event());
    }

    /// Makes an access at the processor's clock, and charges its stall.
    #[inline(always)]
    fn access(&mut self, access: Access) -> Result<(), Abort> {
        if P::TIMED && self.cpu.clock >= self.limit {
            return Err(Abort::Wait);
        }
        self.show_access(access);
        loop {
            if let Some(stall) = self.port.access(access, self.cpu.clock) {
                self.stall(stall);
                self.hear_port();
                return Ok(());
            }
            self.wait().ok_or(Abort::Wait)?;
        }
    }

    /// Waits for the port, as far as the quantum allows.
    #[inline(never)]
    fn wait(&mut self) -> Option<()> {
        let stall = self.port.wait(self.now(), self.limit);
        self.waiting = stall.is_none();
        stall.map(|stall| self.stall(stall))
    }

    /// Ends the quantum in the middle of a block; `handler` takes `op` up again.
    #[inline]
    fn suspend(&mut self, handler: Handler<P>, op: Cursor<P>, clock: Cycle, lead: u64) -> Stop {
        self.cpu.clock = clock;
        self.suspended = Some(Suspended { handler, op, lead });
        Stop::Yield
    }

    fn take_trap(&mut self, trap: Trap) {
        self.focus_on_pc();
        self.unlinked = None;
        self.pipeline = PipelineId::default();
        if !self.cpu.state.enter_trap(trap) {
            self.request = Some(Request::RedState(trap));
        }
        let counters = &mut self.cpu.counters;
        counters.traps += 1;
        counters.window_traps +=
            u64::from((Trap::SPILL.0..Trap::TRAP_INSTRUCTION.0).contains(&trap.0));
        counters.itlb_misses += u64::from(trap == Trap::FAST_INSTRUCTION_ACCESS_MMU_MISS);
        counters.dtlb_misses += u64::from(trap == Trap::FAST_DATA_ACCESS_MMU_MISS);
        self.refill_pipeline(trap);
    }

    /// Charges the way into or out of a trap handler.
    fn refill_pipeline(&mut self, trap: Trap) {
        let cause = if trap.is_tlb_miss() { Cause::Tlb } else { Cause::Trap };
        self.cpu.stall(cause, if P::TIMED { self.config.trap.into() } else { 1 });
    }
}
