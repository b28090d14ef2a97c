//! `twinplane run`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use signal_hook::consts::SIGPIPE;
use twinplane_machine::output::OutputFile;
use twinplane_machine::{Ending, MachineConfig, Outcome, Program, RunOptions};

use super::shared::failure::Usage;
use super::shared::interrupt::Interrupt;
use super::shared::options::SharedOptions;
use super::shared::progress::Progress;
use super::shared::{console, summary};

#[derive(clap::Args)]
#[command(override_usage = "twinplane run [OPTIONS] <PROGRAM> [-- <ARGS>...]")]
pub struct Args {
    /// A static sparc64 Linux program, or a name from `twinplane workloads`
    program: PathBuf,
    /// Arguments that lack their `--`, taken only so as to say so.
    #[arg(hide = true)]
    stray: Vec<OsString>,
    #[command(flatten)]
    shared: SharedOptions,
    /// Write the statistics to this file, as JSON; `-` is standard output
    #[arg(long, value_name = "FILE", help_heading = "Run")]
    stats: Option<PathBuf>,
}

pub fn execute(args: &Args) -> anyhow::Result<u8> {
    execute_by(args, "run", |machine, program, options| {
        Ok(twinplane_machine::run(machine, program, options)?)
    })
}

/// Does all that `twinplane run` does, for the `command` that has its own way to `simulate`.
pub fn execute_by(
    args: &Args,
    command: &str,
    simulate: impl FnOnce(&MachineConfig, &Program, &RunOptions) -> anyhow::Result<Outcome>,
) -> anyhow::Result<u8> {
    if let Some(stray) = args.stray.first() {
        let (program, stray) = (args.program.display(), stray.display());
        anyhow::bail!(Usage(format!(
            "unexpected argument `{stray}`; the guest's arguments go after `--`, as in \
             `twinplane {command} {program} -- {stray}`"
        )));
    }
    let (machine, options) = args.shared.build()?;
    let program = Program::open(&args.program)?;
    let stats = args.stats.as_deref().map(|path| args.check_output("--stats", path)).transpose()?;
    let quiet = args.shared.guest.quiet;

    let interrupt = Interrupt::watch(&options.control)?;
    let progress = (!quiet).then(|| Progress::start(&options.control, machine.clock_hz));
    let outcome = simulate(&machine, &program, &options)?;
    drop(progress);
    conclude(&outcome, stats, quiet, &interrupt)
}

/// Writes the statistics and the summary of a run, and returns its exit status.
pub fn conclude(
    outcome: &Outcome,
    stats: Option<OutputFile>,
    quiet: bool,
    interrupt: &Interrupt,
) -> anyhow::Result<u8> {
    // The statistics come first, as they are what a long run was for, but a failure to write them
    // must not hide the summary.
    let written = stats.map(|file| {
        file.write_with(|out| {
            serde_json::to_writer_pretty(&mut *out, &outcome.statistics)?;
            writeln!(out)
        })
    });
    report(outcome, quiet);
    written.transpose()?;
    let signalled = interrupt.status().filter(|_| matches!(outcome.ending, Ending::Interrupted));
    Ok(signalled.unwrap_or(outcome.ending.status()))
}

impl Args {
    /// Where the statistics go.
    pub fn stats(&self) -> Option<&Path> {
        self.stats.as_deref()
    }

    /// Whether to print no summary.
    pub fn is_quiet(&self) -> bool {
        self.shared.guest.quiet
    }

    /// Checks that the file which an `option` names can be written, and is no input of the run.
    pub fn check_output(&self, option: &str, path: &Path) -> anyhow::Result<OutputFile> {
        let inputs =
            [("program", Some(&self.program)), ("machine", self.shared.machine.machine.as_ref())];
        check_output(option, path, &inputs)
    }
}

/// Checks that the file which an `option` names can be written, and is none of the named `inputs`.
pub fn check_output(
    option: &str,
    path: &Path,
    inputs: &[(&str, Option<&PathBuf>)],
) -> anyhow::Result<OutputFile> {
    let file = OutputFile::check(path)?;
    match inputs.iter().find(|(_, input)| input.is_some_and(|input| file.replaces(input))) {
        Some((input, _)) => anyhow::bail!(Usage(format!(
            "{option} {} would replace the {input} file; choose another path",
            path.display()
        ))),
        None => Ok(file),
    }
}

/// Prints the summary and, unless the guest exited, why the run ended.
fn report(outcome: &Outcome, quiet: bool) {
    let reason = match &outcome.ending {
        Ending::Exited(_) => None,
        // Unix tools say nothing when their reader goes away.
        Ending::Killed { signal, .. } if i32::from(*signal) == SIGPIPE => return,
        Ending::Killed { message, .. } | Ending::Failed(message) => Some(message.as_str()),
        Ending::CycleLimit => Some("stopped at --max-cycles; the statistics are partial"),
        Ending::Interrupted => Some("interrupted; the statistics are partial"),
    };
    if !quiet {
        console::note(&summary::render(&outcome.statistics));
    }
    if let Some(reason) = reason {
        console::note(&format!("twinplane: {reason}\n"));
    }
}
