//! Running a sweep's points on this host.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Instant;

use twinplane_machine::{Program, RunError, RunOptions};

use super::plan::Point;
use super::store::{Ended, Sweep};
use crate::spread::ratio;
use crate::{Result, Watcher};

/// About the quantum at which a run spends half its time changing CPUs, or on more threads meeting.
const SERIAL_KNEE: f64 = 16.0;
const PARALLEL_KNEE: f64 = 64.0;

/// A guess at a point's host time, relative to the program's other points.
fn effort(point: &Point) -> f64 {
    let knee = if point.threads == 1 { SERIAL_KNEE } else { PARALLEL_KNEE };
    if point.quantum == 0 { 1.0 } else { 1.0 + knee / point.quantum as f64 }
}

/// The effort that one program's points have left and have spent, and the seconds that they took.
#[derive(Default)]
struct Account {
    left: f64,
    spent: f64,
    seconds: f64,
}

struct Queue<'a> {
    waiting: std::vec::IntoIter<&'a Point>,
    done: usize,
    accounts: BTreeMap<usize, Account>,
}

impl Queue<'_> {
    /// The host time left, at each program's pace so far or, until it has one, the others'.
    fn seconds_left(&self) -> Option<f64> {
        let total = |part: fn(&Account) -> f64| self.accounts.values().map(part).sum::<f64>();
        let pace = ratio(total(|account| account.seconds), total(|account| account.spent));
        let own = |account: &Account| {
            if account.spent > 0.0 { account.seconds / account.spent } else { pace }
        };
        (pace > 0.0)
            .then(|| self.accounts.values().map(|account| account.left * own(account)).sum())
    }
}

/// Runs the points that are still missing, `jobs` at a time, and saves each as it ends.
pub fn run(
    sweep: &Sweep,
    programs: &[&Program],
    options: &RunOptions,
    jobs: usize,
    watcher: &dyn Watcher,
) -> Result<()> {
    let (pending, total) = (sweep.pending(), sweep.plan.points.len());
    let (jobs, done) = (jobs.min(pending.len()), total - pending.len());
    let mut accounts = BTreeMap::<_, Account>::new();
    pending
        .iter()
        .for_each(|point| accounts.entry(point.program).or_default().left += effort(point));
    let queue = Mutex::new(Queue { waiting: pending.into_iter(), done, accounts });
    let queue = || queue.lock().unwrap_or_else(PoisonError::into_inner);
    let next = || {
        let mut queue = queue();
        let point = queue.waiting.next()?;
        let left = queue.seconds_left().map(|seconds| seconds / jobs as f64);
        watcher.progress(queue.done, total, &sweep.plan.describe(point), left);
        Some(point)
    };
    let work = || {
        while let Some(point) = next() {
            let start = Instant::now();
            let result = sweep.measure(point, programs[point.program], options, jobs > 1)?;
            if let Ended::Failed(failure) = &result {
                watcher.tell(&format!(
                    "{} failed: {}",
                    sweep.plan.describe(point),
                    failure.message
                ));
            }
            // If results cannot be saved, running more would only waste the user's time.
            sweep.save(point, result).inspect_err(|_| queue().waiting = Vec::new().into_iter())?;
            let mut queue = queue();
            queue.done += 1;
            let account = queue.accounts.entry(point.program).or_default();
            account.left -= effort(point);
            account.spent += effort(point);
            account.seconds += start.elapsed().as_secs_f64();
        }
        Ok(())
    };
    thread::scope(|scope| {
        let workers = (0..jobs).map(|_| thread::Builder::new().spawn_scoped(scope, work));
        let workers: Vec<_> = workers.collect::<Result<_, _>>().map_err(RunError::Thread)?;
        let mut ends = workers.into_iter().map(|worker| worker.join());
        ends.try_for_each(|end| end.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
