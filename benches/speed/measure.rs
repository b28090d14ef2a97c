//! Running one command and timing it, and comparing several side by side.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// Something that can be timed again and again. Lower is faster.
pub type Timer<'a> = Box<dyn Fn() -> Result<f64> + 'a>;

/// The wall time of a command, which must succeed.
pub fn wall(command: &mut Command) -> Result<f64> {
    let start = Instant::now();
    let output =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {command:?}"))?;
    let seconds = start.elapsed().as_secs_f64();
    ensure!(
        output.status.success(),
        "{command:?}: {}\n{}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    // NPB programs exit 0 even when they do not verify.
    ensure!(
        !String::from_utf8_lossy(&output.stdout).contains("UNSUCCESSFUL"),
        "{command:?} did not verify"
    );
    Ok(seconds)
}

/// `twinplane run`, with options and then the guest's arguments after `--`, as words.
pub fn twinplane(program: impl AsRef<Path>, words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_twinplane"));
    command.args(["run", "--quiet"]).arg(program.as_ref()).args(words.split_whitespace());
    command.env_remove("OMP_NUM_THREADS");
    command
}

/// The statistics of a built-in's run.
pub fn statistics(program: &str, words: &str) -> Result<Value> {
    let folder = tempfile::tempdir()?;
    wall(twinplane(program, &format!("--stats stats.json {words}")).current_dir(&folder))?;
    Ok(serde_json::from_slice(&std::fs::read(folder.path().join("stats.json"))?)?)
}

/// A number in the statistics, by its JSON pointer.
pub fn number(statistics: &Value, pointer: &str) -> Result<f64> {
    statistics
        .pointer(pointer)
        .and_then(Value::as_f64)
        .with_context(|| format!("no {pointer} in the statistics"))
}

/// Runs the timers in turn, `runs` times over. Returns each timer's samples.
pub fn in_turn(runs: usize, timers: &[Timer<'_>]) -> Result<Vec<Vec<f64>>> {
    let mut samples = vec![Vec::new(); timers.len()];
    for _ in 0..runs {
        for (timer, samples) in timers.iter().zip(&mut samples) {
            samples.push(timer()?);
        }
    }
    Ok(samples)
}

/// The ratio of each sample to the one taken beside it.
pub fn ratios(over: &[f64], under: &[f64]) -> Vec<f64> {
    over.iter().zip(under).map(|(over, under)| over / under).collect()
}

/// The geometric mean of several series, run by run.
pub fn geometric_mean(series: &[&[f64]]) -> Vec<f64> {
    let runs = series.first().map_or(0, |first| first.len());
    let mean = |run: usize| {
        series.iter().map(|samples| samples[run].ln()).sum::<f64>() / series.len() as f64
    };
    (0..runs).map(|run| mean(run).exp()).collect()
}
