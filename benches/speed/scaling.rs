//! How host time and memory change with host threads, CPUs, a shared host and the run's length.

use std::process::Command;

use anyhow::{Context, Result};

use crate::measure::{Timer, in_turn, number, ratios, statistics, twinplane, wall};
use crate::table::Table;

const BACKPLANES: [&str; 2] = ["passive", "active"];
const NAS: [&str; 4] = ["ft.S", "is.W", "cg.S", "mg.S"];

/// The host time of a built-in's parallel region.
fn region(program: &str, words: String) -> Timer<'_> {
    Box::new(move || number(&statistics(program, &words)?, "/host/roi_seconds"))
}

/// The same, for each instruction.
fn per_instruction(program: &str, words: String) -> Timer<'_> {
    Box::new(move || {
        let statistics = statistics(program, &words)?;
        Ok(number(&statistics, "/host/roi_seconds")?
            / number(&statistics, "/simulated/roi/instructions")?)
    })
}

/// For each backplane, the first timer's samples over the second's.
fn versus<'a>(runs: usize, timers: impl Fn(String) -> [Timer<'a>; 2]) -> Result<Vec<Vec<f64>>> {
    let cell = |backplane| {
        let samples = in_turn(runs, &timers(format!("--backplane {backplane}")))?;
        Ok(ratios(&samples[0], &samples[1]))
    };
    BACKPLANES.into_iter().map(cell).collect()
}

pub fn threads(runs: usize) -> Result<Table> {
    let mut table = Table::new("Speedup of 2 host threads over 1, with 8 CPUs", &BACKPLANES);
    let others = [
        ("spintest", "spintest", ""),
        ("sharetest", "sharetest", "-- 100000"),
        ("sharetest, --fixed-threads", "sharetest", "--fixed-threads -- 100000"),
    ];
    for (name, program, rest) in NAS.map(|name| (name, name, "")).into_iter().chain(others) {
        let timer = |backplane: &str, threads| {
            region(program, format!("{backplane} --cpus 8 --threads {threads} {rest}"))
        };
        table.add(name, versus(runs, |backplane| [timer(&backplane, 1), timer(&backplane, 2)])?);
    }
    table.add_mean("NAS kernels", |name| NAS.contains(&name));
    Ok(table)
}

/// The most memory that a run holds, in MiB, as GNU time reports it.
fn peak_memory(program: &str, words: &str) -> Result<f64> {
    let (run, report) = (twinplane(program, words), tempfile::NamedTempFile::new()?);
    let mut time = Command::new("time");
    wall(
        time.args(["-f", "%M", "-o"])
            .arg(report.path())
            .arg(run.get_program())
            .args(run.get_args()),
    )?;
    let kibibytes: f64 =
        std::fs::read_to_string(&report)?.trim().parse().context("GNU time gave no size")?;
    Ok(kibibytes / 1024.0)
}

pub fn growth(runs: usize) -> Result<Table> {
    let mut table = Table::new("Growth", &BACKPLANES);
    for (program, rest) in [("spintest", "-- 3000000"), ("ep.S", "")] {
        let timer = |backplane: &str, cpus| {
            per_instruction(program, format!("{backplane} --cpus {cpus} --threads 1 {rest}"))
        };
        let cells = versus(runs, |backplane| [timer(&backplane, 32), timer(&backplane, 4)])?;
        table.add(&format!("{program}: time an instruction, 32 CPUs over 4"), cells);
    }
    let idle = |backplane: &str, cpus| {
        region("spintest", format!("{backplane} --cpus {cpus} -- --threads 1"))
    };
    let cells = versus(runs, |backplane| [idle(&backplane, 64), idle(&backplane, 1)])?;
    table.add("spintest on one CPU: time with 63 idle ones over none", cells);

    let cores = std::thread::available_parallelism()?.get();
    let crowd = (4 * cores).min(64);
    let run = |backplane: &str, threads| {
        region("cg.S", format!("{backplane} --cpus {crowd} --threads {threads}"))
    };
    let cells = versus(runs, |backplane| [run(&backplane, crowd), run(&backplane, cores)])?;
    table.add("cg.S: time with 4 threads a core over 1", cells);
    let cells = versus(runs, |backplane| {
        let alone = run(&backplane, cores);
        let together = move || {
            std::thread::scope(|scope| {
                let rival = scope.spawn(|| run(&backplane, cores)());
                let seconds = run(&backplane, cores)()?;
                Ok(seconds.max(rival.join().ok().context("the second run failed")??))
            })
        };
        [Box::new(together), alone]
    })?;
    table.add("cg.S: time of two runs at once over one", cells);

    let repeated = |backplane: &str, times| format!("{backplane} --threads 1 -- --repeat {times}");
    let cells = versus(runs, |backplane| {
        [10, 1].map(|times| per_instruction("mg.S", repeated(&backplane, times)))
    })?;
    table.add("mg.S: time an instruction, ten times as long over once", cells);

    let mut absolute = |name: &str, measure: &dyn Fn(&str) -> Result<f64>| -> Result<()> {
        let cell =
            |backplane| (0..runs).map(|_| measure(&format!("--backplane {backplane}"))).collect();
        table.add(name, BACKPLANES.into_iter().map(cell).collect::<Result<_>>()?);
        Ok(())
    };
    absolute("empty: milliseconds from start to exit", &|words| {
        Ok(1e3 * wall(&mut twinplane("empty", words))?)
    })?;
    absolute("mg.S: peak MiB, 4 CPUs", &|words| peak_memory("mg.S", &repeated(words, 1)))?;
    absolute("mg.S: peak MiB, ten times as long", &|words| {
        peak_memory("mg.S", &repeated(words, 10))
    })?;
    absolute("mg.S: peak MiB, 64 CPUs", &|words| {
        peak_memory("mg.S", &format!("{words} --cpus 64"))
    })?;
    Ok(table)
}
