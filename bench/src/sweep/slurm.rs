//! Running a sweep's points as a Slurm job array, on nodes that share its folder.
//!
//! The job's name is a hash of the folder and the points. If the submitting process dies, the job
//! goes on, and the same command finds it by that name and waits for it instead of submitting again.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use twinplane_machine::{Control, Program, RunOptions};

use super::plan::{Plan, Point, simulator_hash};
use super::store::{Ended, Sweep};
use super::surroundings::{hash, input};
use crate::files::{Json, read_bounded, write, write_json};
use crate::guest::time_left;
use crate::report::words::count;
use crate::shell::quote;
use crate::{Error, Result, Watcher};

/// The hidden subcommand that a task runs; it calls [`run_task`].
pub const TASK_COMMAND: &str = "sweep-task";
/// The folder, within the sweep's, of job scripts and logs.
const JOBS: &str = "slurm";
/// Slurm's default limit on the size of an array. Beyond it, a task takes several points.
const MAX_TASKS: usize = 1000;
/// The pause between looks at the queue grows from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LAST_PAUSE: Duration = Duration::from_secs(30);
/// How long a shared file system may take to show a file that another node wrote.
const SETTLING: Duration = Duration::from_secs(5);
/// Looks at the queue that may fail in a row, as when the controller restarts.
const PATIENCE: usize = 10;
const INTERRUPT_CHECK: Duration = Duration::from_millis(50);

struct Job<'a> {
    sweep: &'a Sweep,
    name: String,
    /// Absolute, since tasks run elsewhere.
    folder: PathBuf,
    control: &'a Control,
    watcher: &'a dyn Watcher,
}

/// Has Slurm run the points that are still missing, and waits for them. `sbatch` gets `extra`
/// after twinplane's own options. An interruption cancels the job.
pub fn run(
    sweep: &Sweep,
    options: &RunOptions,
    extra: &[OsString],
    watcher: &dyn Watcher,
) -> Result<()> {
    if sweep.pending().is_empty() {
        return Ok(());
    }
    let folder = sweep.folder.join(JOBS);
    let made = fs::create_dir_all(&folder).and_then(|()| folder.canonicalize());
    let folder = made.map_err(|cause| Error::file(&folder, cause))?;
    let keys: String = sweep.plan.points.iter().map(|point| &*point.key).collect();
    let name = format!(
        "twinplane-{:.12}",
        hash([folder.as_os_str().as_encoded_bytes(), keys.as_bytes()].concat())
    );
    let job = Job { sweep, name, folder, control: &options.control, watcher };
    if job.is_queued()? {
        watcher
            .tell(&format!("waiting for the Slurm job {}, which was submitted earlier", job.name));
        job.wait()?;
    }
    if !sweep.pending().is_empty() {
        job.submit(options, extra)?;
        job.wait()?;
    }
    let lost = format!(
        "its Slurm task ended without a result, as at a time or memory limit; see the logs in {}",
        job.folder.display()
    );
    sweep.pending().into_iter().try_for_each(|point| sweep.save(point, Ended::failed(&lost)))?;
    for (point, failure) in sweep.failures() {
        watcher.tell(&format!("{point} failed: {}", failure.message));
    }
    Ok(())
}

/// Runs one of Slurm's commands, and returns what it printed.
fn slurm(tool: &str, arguments: &[impl AsRef<OsStr>]) -> Result<String> {
    // In a group of its own, so that Ctrl-C cannot end it halfway.
    let output = Command::new(tool).args(arguments).stdin(Stdio::null()).process_group(0).output();
    let output = output.map_err(|cause| {
        Error::Failed(match cause.kind() {
            ErrorKind::NotFound => format!(
                "--slurm needs `{tool}`, which is not on the PATH; run this on a login node"
            ),
            _ => format!("cannot run {tool}: {cause}"),
        })
    })?;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    match output.status.success() {
        true => Ok(text(&output.stdout)),
        false => Err(Error::Failed(format!("{tool} failed: {}", text(&output.stderr)))),
    }
}

impl Job<'_> {
    fn is_queued(&self) -> Result<bool> {
        let arguments = ["--me", "--noheader", "--format=%i", "--name", &self.name];
        Ok(!slurm("squeue", &arguments)?.is_empty())
    }

    fn submit(&self, options: &RunOptions, extra: &[OsString]) -> Result<()> {
        let file = |extension: &str| self.folder.join(&self.name).with_extension(extension);
        let points: Vec<Point> = self.sweep.pending().into_iter().cloned().collect();
        let (runs, tasks) = (points.len(), points.len().min(MAX_TASKS));
        let threads = points.iter().map(|point| point.threads).max().unwrap_or(1);
        // Tasks read a plan of their own, which a later sweep in this folder leaves alone.
        write_json(&file("json"), &Plan { points, ..self.sweep.plan.clone() })?;
        write(&file("input"), input(options))?;
        let is_exclusive = extra.iter().any(|option| option == "--exclusive");
        write(&file("sh"), script(&file("json"), &options.working_directory, is_exclusive)?)?;

        let mut log = OsString::from("--output=");
        // Slurm reads patterns into these characters, with no escape that works for both.
        match self.folder.as_os_str().as_encoded_bytes().iter().any(|byte| b"%\\".contains(byte)) {
            true => log.push("/dev/null"),
            false => log.push(self.folder.join("%A_%a.log")),
        }
        let (array, cores) =
            (format!("--array=0-{}", tasks - 1), format!("--cpus-per-task={threads}"));
        let mut arguments = Vec::from(["--parsable", "--ntasks=1", &cores].map(OsString::from));
        arguments.extend([log].into_iter().chain(extra.iter().cloned()));
        // These come last, as the sweep depends on them.
        arguments.extend([
            array.into(),
            format!("--job-name={}", self.name).into(),
            file("sh").into(),
        ]);
        let id = slurm("sbatch", &arguments)?;
        self.watcher.tell(&format!("submitted {} as Slurm job {id}", count(runs, "run")));
        Ok(())
    }

    /// Waits until every point has its file, or the job has left the queue.
    fn wait(&self) -> Result<()> {
        let (mut pending, total) = (self.sweep.pending(), self.sweep.plan.points.len());
        let (start, submitted) = (Instant::now(), pending.len());
        let (mut pause, mut failed_looks, mut left_queue, mut shown) = (FIRST_PAUSE, 0, None, None);
        while !pending.is_empty() && left_queue.is_none_or(|at: Instant| at.elapsed() < SETTLING) {
            if shown.replace(pending.len()) != Some(pending.len()) {
                let left =
                    time_left(submitted - pending.len(), submitted, start.elapsed().as_secs_f64());
                self.watcher.progress(total - pending.len(), total, "waiting for Slurm", left);
            }
            self.sleep(pause)?;
            pause = if left_queue.is_some() {
                FIRST_PAUSE
            } else {
                (start.elapsed() / 10).clamp(FIRST_PAUSE, LAST_PAUSE)
            };
            match self.is_queued() {
                Ok(true) => failed_looks = 0,
                Ok(false) => left_queue = left_queue.or(Some(Instant::now())),
                Err(_) if failed_looks < PATIENCE => failed_looks += 1,
                Err(error) => {
                    return Err(Error::Failed(format!(
                        "{error}; the same command waits for the job again"
                    )));
                }
            }
            pending.retain(|point| self.sweep.find(point).is_none());
        }
        Ok(())
    }

    fn sleep(&self, pause: Duration) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < pause {
            if self.control.is_interrupted() {
                slurm("scancel", &["--name", &self.name])?;
                return Err(Error::Interrupted);
            }
            std::thread::sleep(INTERRUPT_CHECK);
        }
        Ok(())
    }
}

/// The job script. It holds three paths, quoted; all other text of the user's is in the plan.
/// `sbatch` reads no directive after the first command, so a path cannot smuggle one in.
fn script(plan: &Path, directory: &Path, is_exclusive: bool) -> Result<Vec<u8>> {
    let twinplane = std::env::current_exe()
        .map_err(|cause| Error::Failed(format!("cannot find twinplane's own file: {cause}")))?;
    let exclusive: &[u8] = if is_exclusive { b" --exclusive" } else { b"" };
    let pieces: [&[u8]; 11] = [
        b"#!/bin/sh\nset -eu\ncd ",
        &quote(directory),
        b"\nexec ",
        &quote(twinplane),
        b" ",
        TASK_COMMAND.as_bytes(),
        b" ",
        &quote(plan),
        b" \"$SLURM_ARRAY_TASK_ID\"",
        exclusive,
        b"\n",
    ];
    Ok(pieces.concat())
}

/// Runs the share of task number `task` in the job whose plan is at `path`.
pub fn run_task(path: &Path, task: usize, is_exclusive: bool) -> Result<()> {
    let plan = Plan::parse(&Json::read(path)?)?;
    let options = plan.guest.options(read_bounded(&path.with_extension("input"))?);
    let is_same_build = plan.simulator == simulator_hash()?;
    let sweep = Sweep { plan, folder: path.with_file_name("..") };
    for point in sweep.plan.points.iter().skip(task).step_by(MAX_TASKS) {
        if sweep.find(point).is_some() {
            continue;
        }
        let subject = &sweep.plan.programs[point.program];
        let result = match Program::open(subject.path.os()) {
            Ok(program) if is_same_build && program.hash == subject.hash => {
                sweep.measure(point, &program, &options, !is_exclusive)?
            }
            Ok(_) => Ended::failed("the program or twinplane changed after the job was submitted"),
            Err(error) => Ended::failed(error),
        };
        sweep.save(point, result)?;
    }
    Ok(())
}
