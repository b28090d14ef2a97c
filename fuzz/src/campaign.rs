//! Runs a case on one seed after another, and names each seed that fails or hangs.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};
use std::{env, process, thread};

use tempfile::NamedTempFile;

/// How long to go on, in place of the test's own number of cases. 0 runs one case.
const SECONDS: &str = "TWINPLANE_FUZZ_SECONDS";
/// The first seed.
const SEED: &str = "TWINPLANE_FUZZ_SEED";
/// A case that lasts from one look to the next has hung, even on a loaded host.
const PATIENCE: Duration = Duration::from_secs(120);
/// A campaign ends early with this many findings.
const MAX_FINDINGS: usize = 20;

/// Runs `case` on `quick` seeds, or for as long as the environment asks.
///
/// Returns the number of cases, unless they were too few to judge what they covered.
///
/// # Panics
///
/// At the end, if any case did. One that hangs ends the process.
pub fn campaign(quick: u64, mut case: impl FnMut(u64)) -> Option<u64> {
    let (first, time) = (setting(SEED).unwrap_or(0), setting(SECONDS).map(Duration::from_secs));
    let name = thread::current().name().unwrap_or_default().to_owned();
    // A stack overflow or a failed allocation aborts, and only a file outlives that.
    let note = time.map(|_| NamedTempFile::with_prefix("twinplane-seed-").expect("no TMPDIR"));
    if let Some(note) = &note {
        say(&format!("{name}: after an abort, the seed is in {}", note.path().display()));
    }
    let (current, start) = (AtomicU64::new(first), Instant::now());
    let (mut cases, mut findings) = (0, Vec::new());
    thread::scope(|scope| {
        let (_running, ended) = channel();
        scope.spawn(|| {
            if let Some(seed) = hung_seed(&current, ended, PATIENCE) {
                say(&format!("{name}: seed {seed} hangs; {}", repeat(seed)));
                process::exit(1);
            }
        });
        let goes_on = |cases| time.map_or(cases < quick, |time| start.elapsed() < time);
        while cases == 0 || goes_on(cases) && findings.len() < MAX_FINDINGS {
            let seed = first.wrapping_add(cases);
            current.store(seed, Relaxed);
            if let Some(note) = &note {
                let _ = note.as_file().write_all_at(format!("{seed:20}\n").as_bytes(), 0);
            }
            if catch_unwind(AssertUnwindSafe(|| case(seed))).is_err() {
                say(&format!("{name}: seed {seed} fails"));
                findings.push(seed);
            }
            cases += 1;
        }
    });
    if time.is_some() {
        let (seconds, failed) = (start.elapsed().as_secs(), findings.len());
        say(&format!("{name}: {cases} cases from seed {first} in {seconds} s, {failed} failed"));
    }
    assert!(findings.is_empty(), "seeds {findings:?} fail; {}", repeat(findings[0]));
    (cases >= quick).then_some(cases)
}

/// The watchdog: waits until the campaign has `ended`, or stays on one seed.
fn hung_seed(current: &AtomicU64, ended: Receiver<()>, patience: Duration) -> Option<u64> {
    let mut last = current.load(Relaxed);
    while ended.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
        let seed = current.load(Relaxed);
        if std::mem::replace(&mut last, seed) == seed {
            return Some(seed);
        }
    }
    None
}

fn setting(name: &str) -> Option<u64> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} is `{text}`; give a whole number")))
}

fn repeat(seed: u64) -> String {
    format!("{SEED}={seed} {SECONDS}=0 runs that case alone")
}

/// Writes past the test harness, which would lose what it had captured if the process ended.
fn say(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic = "seeds [3, 7] fail"]
    fn every_failing_seed_is_named() {
        campaign(10, |seed| assert_ne!(seed % 4, 3));
    }

    #[test]
    fn the_watchdog_names_the_seed_that_never_ends() {
        let (current, (_running, ended)) = (AtomicU64::new(5), channel());
        assert_eq!(hung_seed(&current, ended, Duration::from_millis(1)), Some(5));
    }
}
