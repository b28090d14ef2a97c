//! `twinplane config`.

use super::shared::console;
use super::shared::options::{MachineOptions, QuantumOption};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    machine: MachineOptions,
    #[command(flatten)]
    quantum: QuantumOption,
}

pub fn execute(args: &Args) -> anyhow::Result<u8> {
    console::print(&args.machine.build(args.quantum.quantum)?.to_toml())?;
    Ok(0)
}
