//! `twinplane trace dump`.

use clap::ValueEnum;
use twinplane_trace::dump;

use super::{Input, cpu};
use crate::cli::shared::options::count;

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// CYCLE CPU r|w|i ADDRESS, with segments, sizes and other events in comments
    Text,
    /// TYPE ADDRESS, for `dineroIV -informat d`
    Din,
    /// r|w|i ADDRESS SIZE, for `dineroIV -informat D`
    Xdin,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// What to print [default: text, or xdin for a din trace]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// Print only this CPU's events
    #[arg(long, value_name = "N", value_parser = cpu())]
    cpu: Option<usize>,
    /// Begin at this cycle; a recording in a file seeks there
    #[arg(long, value_name = "CYCLE", default_value = "0", value_parser = count(0..=u64::MAX))]
    from: u64,
    /// Stop before this cycle
    #[arg(long, value_name = "CYCLE", value_parser = count(0..=u64::MAX))]
    to: Option<u64>,
}

pub fn execute(args: &Args) -> anyhow::Result<()> {
    args.input.read(|trace| {
        let format = match args.format {
            None if !trace.is_timed() => dump::Format::ExtendedDin,
            None | Some(Format::Text) => dump::Format::Text,
            Some(Format::Din) => dump::Format::Din,
            Some(Format::Xdin) => dump::Format::ExtendedDin,
        };
        let options = dump::Options { format, cpu: args.cpu, from: args.from, to: args.to };
        dump::dump(trace, options, std::io::stdout().lock())
    })
}
