//! How many host threads to use. Threads that meet every microsecond crawl if the host keeps one of
//! them off its core, so the team shrinks while that happens, and now and then tries to grow again.

use std::fs::File;
use std::io::{Read, Seek};
use std::time::{Duration, Instant};

/// How long to watch before judging.
const WINDOW: Duration = Duration::from_millis(15);
/// The share of a window that the threads together may wait for a core.
const TOLERATED: f64 = 0.3;
const FIRST_RETRY: Duration = Duration::from_millis(60);
const LAST_RETRY: Duration = Duration::from_secs(2);

/// Tells how long a thread has been runnable but not running, where the host says.
pub(super) struct QueueClock(Option<File>);

impl QueueClock {
    /// The clock of the calling thread; any thread may read it.
    pub fn of_this_thread() -> Self {
        Self(File::open("/proc/thread-self/schedstat").ok())
    }

    pub fn read(&self) -> Option<Duration> {
        let (mut file, mut text) = (self.0.as_ref()?, [0; 96]);
        file.rewind().ok()?;
        let length = file.read(&mut text).ok()?;
        let nanoseconds = str::from_utf8(&text[..length]).ok()?.split_whitespace().nth(1)?;
        nanoseconds.parse().ok().map(Duration::from_nanos)
    }
}

pub(super) struct Team {
    pub size: usize,
    wanted: usize,
    fixed: bool,
    /// When the window opened, and the threads' total wait then; nothing, for a new team.
    window: Option<(Instant, Duration)>,
    formed: Instant,
    retry: Duration,
}

impl Team {
    /// A team of `threads`, which stays so if it is `fixed`, and else never outnumbers the cores.
    pub fn new(threads: usize, fixed: bool) -> Self {
        let wanted = if fixed || threads == 1 { threads } else { threads.min(super::host_cores()) };
        Self {
            size: wanted,
            wanted,
            fixed,
            window: None,
            formed: Instant::now(),
            retry: FIRST_RETRY,
        }
    }

    /// Whether the team has taken a new size. `waited` gives its threads' total wait for a core.
    pub fn review(&mut self, now: Instant, waited: impl FnOnce() -> Duration) -> bool {
        if self.fixed
            || self.wanted == 1
            || self.window.is_some_and(|(opened, _)| now < opened + WINDOW)
        {
            return false;
        }
        let waited = waited();
        let Some((opened, before)) = self.window.replace((now, waited)) else { return false };
        let missing_cores = waited.saturating_sub(before).div_duration_f64(now - opened);
        let size = if missing_cores > TOLERATED && self.size > 1 {
            let lasted = now - self.formed > self.retry;
            self.retry = if lasted { FIRST_RETRY } else { LAST_RETRY.min(2 * self.retry) };
            self.size.saturating_sub(missing_cores.ceil() as usize).max(1)
        } else if self.size < self.wanted && now - self.formed > self.retry {
            self.wanted
        } else {
            return false;
        };
        (self.size, self.formed, self.window) = (size, now, None);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The team's size after each of some windows, in which its threads wait these shares of it.
    fn sizes(fixed: bool, waits: &[f64]) -> Vec<usize> {
        let mut team = Team { wanted: 4, size: 4, ..Team::new(1, fixed) };
        let (mut now, mut waited) = (team.formed, Duration::ZERO);
        let mut window = |share: f64| {
            team.review(now, || waited);
            (now, waited) = (now + WINDOW, waited + WINDOW.mul_f64(share));
            team.review(now, || waited);
            team.size
        };
        waits.iter().map(|&share| window(share)).collect()
    }

    #[test]
    fn a_team_gives_up_the_cores_that_it_waits_for_and_later_tries_them_again() {
        let sizes = sizes(false, &[0.1, 1.6, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
        assert_eq!(sizes, [4, 2, 2, 2, 2, 2, 2, 2, 2, 2, 4]);
    }

    #[test]
    fn a_fixed_team_never_changes() {
        assert_eq!(sizes(true, &[3.0, 3.0]), [4, 4]);
    }
}
