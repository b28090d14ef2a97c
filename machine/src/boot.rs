//! Booting a real kernel, from its files to the statistics.

use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use twinplane_caches::config::FirstLevelConfig;
use twinplane_cpu::{CoreOptions, Hardware, Request};
use twinplane_firmware::{CacheShape, Description, Firmware, Payload, Shutdown, command_line};
use twinplane_loader::LoadError;
use twinplane_memory::{CpuId, Cycle, PhysAddr, PhysicalMemory, VirtAddr};

pub use twinplane_firmware::{BootError, Console, Input};

use crate::assembly::{Blueprint, Chassis};
use crate::program::{Problem, read_file, sha256};
use crate::run::{marked_core_options, on_large_stack, simulate};
use crate::statistics::{BootConfig, Tally};
use crate::supervisor::Supervisor;
use crate::{Ending, MachineConfig, Outcome, Program, RunError, RunOptions};

const SIGPIPE: u8 = 13;
/// How a cpio archive that Linux reads may begin, plain or compressed.
const INITRD_MAGICS: [&[u8]; 9] = [
    b"070701",
    b"070702",
    b"\x1f\x8b",
    b"BZh",
    b"\xfd7zXZ",
    b"\x28\xb5\x2f\xfd",
    b"\x02\x21\x4c\x18",
    b"\x89LZO",
    b"\x5d\x00",
];

/// A kernel and its initrd, loaded and ready for any number of boots.
#[derive(Clone, Debug)]
pub struct System {
    kernel: Program,
    initrd: Option<Vec<u8>>,
    initrd_name: Option<String>,
}

/// Why a kernel or an initrd cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct SystemError {
    path: PathBuf,
    problem: String,
}

impl System {
    /// Loads a `vmlinux`, and a cpio archive if one is given.
    ///
    /// # Errors
    ///
    /// Fails if either cannot be read, or is something else.
    pub fn open(kernel: &Path, initrd: Option<&Path>) -> Result<Self, SystemError> {
        let blame = |path: &Path| {
            let path = path.to_owned();
            move |problem| SystemError { path, problem }
        };
        Ok(Self {
            kernel: open_kernel(kernel).map_err(blame(kernel))?,
            initrd: initrd.map(|path| open_initrd(path).map_err(blame(path))).transpose()?,
            initrd_name: initrd.map(|path| path.to_string_lossy().into_owned()),
        })
    }
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    read_file(path).map_err(|problem| match problem {
        Problem::NotFound | Problem::Mistyped(_) => {
            "no such file; check the path, or make a kernel and an initrd with linux/build".into()
        }
        Problem::NotAFile(kind) => format!("this is a {kind}, not a file"),
        Problem::Load(LoadError::TooLarge { found, limit, .. }) => {
            format!("the file has {found} bytes, and the limit is {limit}; make it smaller")
        }
        other => other.to_string(),
    })
}

fn open_kernel(path: &Path) -> Result<Program, String> {
    const CURE: &str = "not a sparc64 Linux kernel; linux/build builds a vmlinux";
    let kernel = Program::from_bytes(path.to_string_lossy(), &read(path)?);
    let kernel = kernel.map_err(|error| match error.problem {
        Problem::Load(LoadError::OtherArchitecture(other)) => {
            format!("this file is for {other}, so it is {CURE}")
        }
        Problem::Load(
            known @ (LoadError::Empty
            | LoadError::Compressed(_)
            | LoadError::Truncated { .. }
            | LoadError::Corrupt(_)),
        ) => known.to_string(),
        _ => format!("this is {CURE}"),
    })?;
    match twinplane_firmware::is_kernel(&kernel.executable) {
        true => Ok(kernel),
        false => Err(BootError::NotAKernel.to_string()),
    }
}

fn open_initrd(path: &Path) -> Result<Vec<u8>, String> {
    let bytes = read(path)?;
    match INITRD_MAGICS.iter().any(|magic| bytes.starts_with(magic)) {
        true => Ok(bytes),
        false => Err("this is not a cpio archive in the format that Linux reads; make one with \
                      `find . | cpio -o -H newc`"
            .into()),
    }
}

fn describe(config: &MachineConfig) -> Description {
    let shape = |&FirstLevelConfig { size, ways, line }| CacheShape { size, ways, line };
    let ecache = &config.ecache;
    Description {
        clock_hz: config.clock_hz,
        stick_divisor: config.stick_divisor,
        bus_cycle: config.bus.cycle,
        icache: shape(&config.icache),
        dcache: shape(&config.dcache),
        ecache: CacheShape { size: ecache.size, ways: ecache.ways, line: ecache.block },
    }
}

/// Boots a kernel, and runs it to its end. Fails only if the run cannot start.
///
/// The kernel's command line is `append`, with the options' environment and arguments for init.
pub fn boot(
    config: &MachineConfig,
    System { kernel, initrd, initrd_name }: &System,
    append: &str,
    console: Console,
    options: &RunOptions,
) -> Result<Outcome, RunError> {
    config.validate()?;
    let command_line =
        command_line::compose(append, options.seed, &options.environment, &options.arguments)?;
    on_large_stack(|| {
        let start = Tally::zero(config.cpus);
        let marked = marked_core_options(config, kernel, options)?;
        let mut chassis = Chassis::new(PhysicalMemory::new(config.memory.size)?, config, options);
        let payload = Payload {
            kernel: &kernel.executable,
            initrd: initrd.as_deref().unwrap_or_default(),
            command_line: &command_line,
        };
        let mut firmware = Firmware::boot(payload, &describe(config), console, &mut chassis)?;
        let core = CoreOptions { idle: firmware.idle_point(), ..marked };
        let blueprint = Blueprint { config, options, core };
        let mut outcome = simulate(chassis, &blueprint, kernel, &mut firmware, None, start)?;
        if let (ControlFlow::Break(lost), Ending::Exited(_)) = (firmware.finish(), &outcome.ending)
        {
            outcome.ending = ending(lost);
        }
        outcome.statistics.config.boot = Some(BootConfig {
            command_line: command_line.clone(),
            append: append.to_owned(),
            initrd: initrd_name.clone(),
            initrd_hash: initrd.as_deref().map(sha256),
            fast_forward: options.fast_forward,
        });
        Ok(outcome)
    })
}

fn ending(shutdown: Shutdown) -> Ending {
    match shutdown {
        Shutdown::Orderly => Ending::Exited(0),
        Shutdown::ConsoleClosed => {
            let message = io::Error::from(io::ErrorKind::BrokenPipe).to_string();
            Ending::Killed { signal: SIGPIPE, message }
        }
        Shutdown::Failed(reason) => Ending::Failed(reason),
    }
}

impl Supervisor for Firmware {
    fn answer(
        &mut self,
        hardware: &mut dyn Hardware,
        cpu: CpuId,
        request: Request,
    ) -> ControlFlow<Ending> {
        Firmware::answer(self, hardware, cpu, request).map_break(ending)
    }

    fn next_timer(&self) -> Option<Cycle> {
        Firmware::next_timer(self)
    }

    fn timer(&mut self, hardware: &mut dyn Hardware, now: Cycle) -> ControlFlow<Ending> {
        Firmware::timer(self, hardware, now).map_break(ending)
    }

    fn deadlock(&mut self, _: &mut dyn Hardware) -> String {
        "every CPU is stopped or idle, and no timer will wake one; have init power off".into()
    }

    /// A kernel's own threads mark nothing of interest.
    fn has_threads(&self) -> bool {
        false
    }

    fn hash_memory(&self, hardware: &mut dyn Hardware, hash: &mut dyn FnMut(&[u8])) {
        Firmware::hash_memory(self, hardware, hash);
    }

    fn virtual_address(&self, address: PhysAddr) -> Option<VirtAddr> {
        Firmware::virtual_address(self, address)
    }

    fn routine(&self, pc: VirtAddr) -> Option<&'static str> {
        self.foreign_code(pc)
    }

    /// Only the kernel knows whether it kept a page or gave it to a program.
    fn kind_of_memory(&self, _: Option<VirtAddr>) -> String {
        "allocated memory".into()
    }
}
