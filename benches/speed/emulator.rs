//! Wall time against qemu-sparc64, on one CPU and one host thread.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::measure::{Timer, in_turn, ratios, twinplane, wall};
use crate::table::Table;

const BACKPLANES: [&str; 3] = ["none", "passive", "active"];
const NAS: [&str; 6] = ["cg.S", "ep.S", "ft.S", "is.S", "is.W", "mg.S"];
const OTHERS: [&str; 5] = ["spintest", "sharetest", "itsolve", "sort", "hashtable"];
const STRINGS: &str = "strings (C++)";
const INTEGER: [&str; 5] = ["is.S", "is.W", "sort", "hashtable", STRINGS];

fn compare(runs: usize, program: &Path, arguments: &str) -> Result<Vec<Vec<f64>>> {
    let mut timers: Vec<Timer<'_>> = vec![Box::new(|| {
        let mut qemu = Command::new("qemu-sparc64");
        wall(qemu.arg(program).args(arguments.split_whitespace()).env("OMP_NUM_THREADS", "1"))
    })];
    for backplane in BACKPLANES {
        let words = format!("--cpus 1 --backplane {backplane} -- {arguments}");
        timers.push(Box::new(move || wall(&mut twinplane(program, &words))));
    }
    let samples = in_turn(runs, &timers)?;
    Ok(samples[1..].iter().map(|ours| ratios(ours, &samples[0])).collect())
}

/// The built-ins, and a C++ program that is compiled for the purpose.
pub fn built_ins(runs: usize) -> Result<Table> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut table = Table::new("Wall time over QEMU's: built-ins", &BACKPLANES);
    for name in NAS.into_iter().chain(OTHERS) {
        let program = root.join(format!("workloads/elf/{name}.elf"));
        table.add(name, compare(runs, &program, "--threads 1")?);
    }
    let strings = Path::new(env!("CARGO_TARGET_TMPDIR")).join("strings");
    let mut compiler = Command::new("sparc64-linux-gnu-g++");
    compiler.args(["-O2", "-static", "-mcpu=ultrasparc3", "-o"]).arg(&strings);
    wall(compiler.arg(root.join("benches/guests/strings.cpp")))?;
    table.add(STRINGS, compare(runs, &strings, "")?);
    table.add_mean("NAS kernels", |name| NAS.contains(&name));
    table.add_mean("all built-ins", |name| NAS.contains(&name) || OTHERS.contains(&name));
    table.add_mean("integer programs", |name| INTEGER.contains(&name));
    Ok(table)
}

/// Every file in a folder of static programs.
pub fn folder(runs: usize, folder: &Path) -> Result<Table> {
    let entries = folder.read_dir().with_context(|| format!("cannot read {}", folder.display()))?;
    let mut programs: Vec<PathBuf> =
        entries.map(|entry| Ok(entry?.path())).collect::<Result<_>>()?;
    programs.retain(|path| path.is_file());
    programs.sort();
    ensure!(!programs.is_empty(), "{} holds no programs", folder.display());
    let mut table = Table::new("Wall time over QEMU's: your programs", &BACKPLANES);
    for program in programs {
        let name = program.file_name().unwrap_or_default().to_string_lossy();
        table.add(&name, compare(runs, &program, "")?);
    }
    table.add_mean("all", |_| true);
    Ok(table)
}
