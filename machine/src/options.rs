//! What a run is given besides its machine and program, and what it gives back.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use twinplane_caches::protocol::Transaction;
use twinplane_kernel::{BootError, Stdio};
use twinplane_memory::{CpuId, Cycle, MemoryError, PhysAddr, VirtAddr};

use crate::statistics::Statistics;
use crate::{ConfigError, Timeline};

/// How to run a program.
#[derive(Clone, Debug, Default)]
pub struct RunOptions {
    /// The most host threads; by default the lesser of the CPUs and the host's cores.
    pub threads: Option<usize>,
    /// Keep every thread, even where fewer would be faster.
    pub fixed_threads: bool,
    /// The guest's arguments, without its name.
    pub arguments: Vec<OsString>,
    /// The guest's environment.
    pub environment: Vec<(OsString, OsString)>,
    /// The folder that the guest starts in, and may use.
    pub working_directory: PathBuf,
    /// Other folders that it may use.
    pub allowed: Vec<PathBuf>,
    /// The functions whose first and last calls bound the region of interest.
    pub roi: Option<(String, String)>,
    /// Run without timing until the region of interest begins.
    pub fast_forward: bool,
    /// The seed of the guest's randomness.
    pub seed: u64,
    /// Where to stop at the latest.
    pub max_cycles: Option<u64>,
    /// Check the protocol's invariants after every transaction.
    pub check: bool,
    /// Use no filter, remember no block or timing, and skip nothing.
    pub plain: bool,
    /// Add a profile to the statistics.
    pub profile: bool,
    /// Record a [`Timeline`].
    pub timeline: bool,
    /// List system calls.
    pub strace: bool,
    /// How many of each CPU's first bus transactions to keep for the [`Outcome`].
    pub logged_transactions: usize,
    /// Records the host time of each quantum. It needs `fixed_threads`.
    pub probe: Option<crate::probe::Probe>,
    /// Where to wait for GDB. A debugged run has one host thread.
    pub gdb: Option<crate::GdbPort>,
    /// The guest's standard input, output and error.
    pub stdio: Stdio,
    /// Watches and stops the run from another thread.
    pub control: Control,
}

/// A handle on a run; clones share it.
#[derive(Clone, Debug, Default)]
pub struct Control {
    interrupted: Arc<AtomicBool>,
    progress: Arc<[AtomicU64; 2]>,
}

impl Control {
    /// Makes the run end within a few milliseconds.
    pub fn interrupt(&self) {
        self.interrupted.store(true, Relaxed);
    }

    /// The flag that [`interrupt`](Self::interrupt) sets, for a signal handler.
    pub fn flag(&self) -> Arc<AtomicBool> {
        self.interrupted.clone()
    }

    /// Whether the run has been told to end.
    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Relaxed)
    }

    /// The cycles simulated, as of a moment ago.
    pub fn cycles(&self) -> u64 {
        self.progress[0].load(Relaxed)
    }

    /// The instructions run, as of a moment ago.
    pub fn instructions(&self) -> u64 {
        self.progress[1].load(Relaxed)
    }

    pub(crate) fn report(&self, cycles: Cycle, instructions: u64) {
        self.progress[0].store(cycles.0, Relaxed);
        self.progress[1].store(instructions, Relaxed);
    }
}

/// How a run ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The guest exited, with this status.
    Exited(u8),
    /// A signal killed it.
    Killed {
        /// The signal, as most hosts number it.
        signal: u8,
        /// What happened, and where.
        message: String,
    },
    /// It reached the most cycles allowed.
    CycleLimit,
    /// It was told to end.
    Interrupted,
    /// It could not go on, for the reason given.
    Failed(String),
}

impl Ending {
    /// The exit status of the command.
    pub fn status(&self) -> u8 {
        const SIGINT: u8 = 2;
        match self {
            Ending::Exited(status) => *status,
            Ending::Killed { signal, .. } => signal.saturating_add(128),
            Ending::CycleLimit => 124,
            Ending::Interrupted => 128 + SIGINT,
            Ending::Failed(_) => 125,
        }
    }
}

/// A bus transaction of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LoggedTransaction {
    /// When the caches saw it.
    pub cycle: Cycle,
    /// Whose it was.
    pub cpu: CpuId,
    /// Of which kind.
    pub transaction: Transaction,
    /// Its block.
    pub block: PhysAddr,
    /// The address that last mapped the block, if the guest's own memory holds it.
    pub address: Option<VirtAddr>,
}

/// What a run leaves.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// How it ended.
    pub ending: Ending,
    /// What was counted.
    pub statistics: Statistics,
    /// The guest's standard output, if it was captured.
    pub stdout: Vec<u8>,
    /// The guest's standard error, if it was captured.
    pub stderr: Vec<u8>,
    /// Each CPU's first [`RunOptions::logged_transactions`], in (cycle, CPU) order.
    pub transactions: Vec<LoggedTransaction>,
    /// The timeline, if one was asked for.
    pub timeline: Option<Timeline>,
}

/// Why a run could not start.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    /// The machine is impossible.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The host has no room for its memory.
    #[error(transparent)]
    Memory(#[from] MemoryError),
    /// The program cannot be set up.
    #[error(transparent)]
    Boot(#[from] BootError),
    /// The kernel cannot be set up.
    #[error(transparent)]
    Firmware(#[from] twinplane_firmware::BootError),
    /// The region of interest names a function that the program lacks.
    #[error(
        "--roi: {program} has no function `{name}`; `nm` lists its symbols, unless it is stripped"
    )]
    UnknownFunction {
        /// The program.
        program: String,
        /// The function.
        name: String,
    },
    /// The host refused a thread.
    #[error("cannot start a host thread: {0}; lower --threads or raise the host's limits")]
    Thread(#[from] std::io::Error),
}
