//! `twinplane speedup`.

use std::path::{Path, PathBuf};

use twinplane_bench::balance::{self, Distribution, Model, Prediction, parse_amount};
use twinplane_bench::{Folder, Study};
use twinplane_machine::Program;

use super::shared::console;
use super::shared::failure::Usage;
use super::shared::options::{GuestOptions, MAX_THREADS, MachineOptions, QuantumOption, count};
use super::study::{InputOption, Session, header, reported};

const MODEL_THREADS: [usize; 7] = [1, 2, 4, 8, 16, 32, 64];
const MAX_RUNS: u64 = 1000;

/// The arguments that mean nothing unless a program runs.
const OF_A_RUN: [&str; 16] = [
    "program",
    "runs",
    "MachineOptions",
    "quantum",
    "arguments",
    "env",
    "allow",
    "roi",
    "seed",
    "max_cycles",
    "profile",
    "check",
    "plain",
    "fixed_threads",
    "strace",
    "input",
];
const USAGE: &str = "twinplane speedup [OPTIONS] <PROGRAM> --out <DIR> [-- <ARGS>...]
       twinplane speedup --distribution <D> [--serial <MICROSECONDS>] [--threads <N,...>] [--json]";

#[derive(clap::Args)]
#[command(override_usage = USAGE)]
pub struct Args {
    /// A static sparc64 Linux program, or a name from `twinplane workloads`
    #[arg(required_unless_present = "distribution", requires = "out")]
    program: Option<PathBuf>,
    /// The folder for results.json and report.html
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Numbers of host threads [default: 1,2,4,... up to the host's cores; for the model, to 64]
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = count(1..=MAX_THREADS))]
    threads: Vec<u64>,
    /// Runs on each number of threads, with and without timing each quantum; the fastest count
    #[arg(long, value_name = "N", default_value = "3", value_parser = count(1..=MAX_RUNS))]
    runs: u64,
    /// Print the model's predictions as JSON, instead of the tables
    #[arg(long)]
    json: bool,
    /// Evaluate the model alone, for quanta that take these microseconds: uniform:LOW,HIGH,
    /// normal:MEAN,SD, or a weighted sum such as normal:75,5+0.1*normal:250,20
    #[arg(long, value_name = "D", conflicts_with_all = OF_A_RUN)]
    distribution: Option<Distribution>,
    /// With --distribution: the serial work after each quantum
    #[arg(long, value_name = "MICROSECONDS", default_value = "0", value_parser = parse_amount)]
    #[arg(conflicts_with = "program")]
    serial: f64,
    #[command(flatten)]
    machine: MachineOptions,
    #[command(flatten)]
    quantum: QuantumOption,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    input: InputOption,
}

pub fn execute(args: &Args) -> anyhow::Result<u8> {
    let threads: Vec<_> = args.threads.iter().map(|&threads| threads as usize).collect();
    match (&args.distribution, &args.program, &args.out) {
        (Some(distribution), ..) => model(args, distribution, &threads),
        (None, Some(program), Some(out)) => study(args, program, out, &threads),
        _ => anyhow::bail!(Usage("give a PROGRAM and --out, or --distribution".into())),
    }
}

fn study(args: &Args, program: &Path, out: &Path, threads: &[usize]) -> anyhow::Result<u8> {
    let (machine, program) = (args.machine.build(args.quantum.quantum)?, Program::open(program)?);
    let session = Session::start(Study::Speedup, out, &args.guest, &args.input)?;
    let Session { header, options, bar, folder, .. } = &session;
    let plan = (threads, args.runs as usize);
    let results = match balance::measure(header.clone(), &machine, &program, options, plan, bar) {
        Ok(results) => results,
        Err(error) => return session.abandon(error, "nothing was saved"),
    };
    folder.save(Study::Speedup, &results).map_err(reported)?;
    if args.json {
        session.save(&results.page())?;
        print_json(&results.groupings[0].model)?;
    } else {
        session.publish(&results.page())?;
    }
    Ok(results.failure.map_or(0, |failure| failure.status))
}

fn model(args: &Args, distribution: &Distribution, threads: &[usize]) -> anyhow::Result<u8> {
    let threads = if threads.is_empty() { &MODEL_THREADS } else { threads };
    let model = Model::new(header(Study::Model), distribution, args.serial, threads);
    if let Some(out) = &args.out {
        let folder = Folder::claim(out, Study::Model).map_err(reported)?;
        folder.save(Study::Model, &model).map_err(reported)?;
        model.page().save(&folder)?;
    }
    match args.json {
        true => print_json(&model.predictions)?,
        false => console::print(&model.page().summary())?,
    }
    Ok(0)
}

fn print_json(predictions: &[Prediction]) -> anyhow::Result<()> {
    console::print(&(serde_json::to_string_pretty(predictions)? + "\n"))
}
