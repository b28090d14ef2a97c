//! `twinplane speedup`.

use std::path::PathBuf;

use twinplane_bench::balance::{Distribution, Model, Prediction, parse_amount};
use twinplane_bench::{Folder, Study};

use super::shared::console;
use super::shared::options::count;
use super::study::{MAX_THREADS, header, reported};

const MODEL_THREADS: [usize; 7] = [1, 2, 4, 8, 16, 32, 64];

#[derive(clap::Args)]
pub struct Args {
    /// The folder for results.json and report.html
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Numbers of host threads [default: 1,2,4,... up to the host's cores; for the model, to 64]
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = count(1..=MAX_THREADS))]
    threads: Vec<u64>,
    /// Print the model's predictions as JSON, instead of the tables
    #[arg(long)]
    json: bool,
    /// Evaluate the model alone, for quanta that take these microseconds: uniform:LOW,HIGH,
    /// normal:MEAN,SD, or a weighted sum such as normal:75,5+0.1*normal:250,20
    #[arg(long, value_name = "D", required = true)]
    distribution: Option<Distribution>,
    /// With --distribution: the serial work after each quantum
    #[arg(long, value_name = "MICROSECONDS", default_value = "0", value_parser = parse_amount)]
    serial: f64,
}

pub fn execute(args: &Args) -> anyhow::Result<u8> {
    let threads: Vec<_> = args.threads.iter().map(|&threads| threads as usize).collect();
    match &args.distribution {
        Some(distribution) => model(args, distribution, &threads),
        None => Ok(0),
    }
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
