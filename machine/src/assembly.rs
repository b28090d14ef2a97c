//! Building a machine around its processors, and running it to the end.

use std::sync::Arc;

use twinplane_backplane_active::{ActivePort, Interconnect};
use twinplane_backplane_passive::{PassiveBus, PassiveOptions, PassivePort};
use twinplane_caches::Tags;
use twinplane_cpu::port::Untimed;
use twinplane_cpu::{Core, CoreOptions, Cpu, Hardware};
use twinplane_memory::{CpuId, Cycle, PhysAddr, PhysicalMemory};

use crate::engine::{self, Engine, NoBackplane, Passive};
use crate::steward::Steward;
use crate::{Backplane, MachineConfig, RunError, RunOptions};

/// The decoded operations that the processors share out between them, and the least that each gets.
const CODE_SLOTS: usize = 512 << 10;
const MIN_CODE_SLOTS: usize = 48 << 10;

/// Processors and memory, with no backplane yet: what system software is loaded into.
pub(crate) struct Chassis {
    cpus: Vec<Box<Cpu>>,
    memory: PhysicalMemory,
}

impl Hardware for Chassis {
    fn cpu_count(&self) -> usize {
        self.cpus.len()
    }

    fn cpu(&mut self, id: CpuId) -> &mut Cpu {
        &mut self.cpus[id.index()]
    }

    fn memory(&self) -> &PhysicalMemory {
        &self.memory
    }

    // With no backplane there is no store buffer, and no decoded code.
    fn recycle_page(&mut self, _: PhysAddr) {}
    fn code_changed(&mut self) {}
}

/// The host threads that a run uses at most.
pub(crate) fn threads(config: &MachineConfig, options: &RunOptions) -> usize {
    let most = if options.gdb.is_some() { 1 } else { config.cpus };
    options.threads.unwrap_or_else(engine::host_cores).clamp(1, most)
}

/// The decoding that a run's options ask for, with no function marked.
pub(crate) fn core_options(config: &MachineConfig, options: &RunOptions) -> CoreOptions {
    CoreOptions {
        plain: options.plain,
        code_slots: (CODE_SLOTS / config.cpus).max(MIN_CODE_SLOTS),
        roi_markers: options.roi.is_none(),
        roi_begin: None,
        roi_end: None,
        idle: None,
    }
}

/// All that assembling a machine depends on.
pub(crate) struct Blueprint<'a> {
    pub config: &'a MachineConfig,
    pub options: &'a RunOptions,
    pub core: CoreOptions,
}

impl Chassis {
    pub fn new(memory: PhysicalMemory, config: &MachineConfig, options: &RunOptions) -> Self {
        let core = config.cpu();
        let cpus = CpuId::all(config.cpus).map(|id| Cpu::new(id, &core, &memory, !options.plain));
        Self { cpus: cpus.collect(), memory }
    }

    /// Runs without timing until the region of interest begins, or the run ends.
    pub fn fast_forward(
        self,
        blueprint: &Blueprint<'_>,
        steward: &mut Steward<'_>,
    ) -> Result<Self, RunError> {
        let Blueprint { config, options, core } = blueprint;
        // With no timing, only one host thread gives the same result each time.
        let threads = if config.backplane == Backplane::Active { Some(1) } else { options.threads };
        let config = &MachineConfig { backplane: Backplane::None, ..MachineConfig::clone(config) };
        let options = &RunOptions { threads, ..RunOptions::clone(options) };
        steward.awaits_region = true;
        self.run(&Blueprint { config, options, core: core.clone() }, steward)
    }

    /// Fits the configured backplane, and runs until the steward stops it. Returns what is left
    /// without the backplane.
    pub fn run(
        self,
        blueprint: &Blueprint<'_>,
        steward: &mut Steward<'_>,
    ) -> Result<Self, RunError> {
        let Blueprint { config, options: &RunOptions { check, plain, .. }, .. } = *blueprint;
        let (system, memory, cpus) = (config.memory_system(), self.memory.clone(), config.cpus);
        match config.backplane {
            Backplane::None => {
                let port = Untimed::new(memory);
                self.run_on(NoBackplane, |_| port.clone(), blueprint, steward)
            }
            Backplane::Passive => {
                let locks = config.passive.locks as usize;
                let bus = Arc::new(PassiveBus::new(
                    &system,
                    PassiveOptions { cpus, locks, check, plain },
                )?);
                let port = |id| PassivePort::new(id, bus.clone(), memory.clone());
                let (quantum, timeslice) = (config.passive.quantum, config.timeslice());
                self.run_on(
                    Passive { bus: bus.clone(), quantum, timeslice },
                    port,
                    blueprint,
                    steward,
                )
            }
            Backplane::Active => {
                let tags = (0..cpus).map(|_| Tags::new(&system)).collect();
                let port = |id| ActivePort::new(id, &tags, &system, memory.clone(), check);
                self.run_on(Interconnect::new(&system, cpus, plain), port, blueprint, steward)
            }
        }
    }

    fn run_on<B: crate::debug::Debuggable>(
        self,
        backplane: B,
        port: impl Fn(CpuId) -> B::Port,
        Blueprint { config, options, core }: &Blueprint<'_>,
        steward: &mut Steward<'_>,
    ) -> Result<Self, RunError> {
        let Chassis { cpus, memory } = self;
        let cores = cpus.into_iter().map(|cpu| {
            let mut port = port(cpu.id);
            if let Some((_, ledger)) = B::account(&mut port) {
                ledger.log_limit = options.logged_transactions;
            }
            let mut core = Core::new(cpu, port, memory.clone(), &config.cpu(), core.clone());
            steward.profile.iter_mut().for_each(|profile| profile.attach::<B>(&mut core));
            core
        });
        let (cores, plain) = (cores.collect(), options.plain);
        let probe = options.probe.clone();
        let mut engine = Engine { cores, backplane, memory, plain, probe, reached: Cycle(0) };
        if let Some(mut session) = steward.debugger.take() {
            crate::debug::run(&mut engine, steward, &mut session);
            steward.debugger = Some(session);
        } else {
            engine.run(threads(config, options), options.fixed_threads, steward)?;
        }
        if let Some(profile) = &mut steward.profile {
            engine.cores.iter_mut().for_each(|core| profile.detach::<B>(core));
        }
        let cpus = engine.cores.into_iter().map(|core| Box::new(core.cpu)).collect();
        Ok(Self { cpus, memory: engine.memory })
    }
}
