//! How much memory the host can still give, so that a run stops before Linux kills a process.
//!
//! The host commits the guest's memory only as it is touched, and has no way to refuse a touch.

use std::fs;
use std::path::{Path, PathBuf};

/// How much a run grows between looks at the host.
const STEP: u64 = 32 << 20;
/// What is left for the next step, and for ending the run and writing its results.
const MARGIN: u64 = 2 * STEP;

/// The names of a control group's figures. Cached files count as used, but make way.
struct Hierarchy {
    controller: &'static str,
    limit: &'static str,
    usage: &'static str,
    cached: [&'static str; 2],
}

/// Versions 2 and 1, by which containers and Slurm limit memory.
const HIERARCHIES: [Hierarchy; 2] = [
    Hierarchy {
        controller: "",
        limit: "memory.max",
        usage: "memory.current",
        cached: ["active_file", "inactive_file"],
    },
    Hierarchy {
        controller: "memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        cached: ["total_active_file", "total_inactive_file"],
    },
];

/// The host's memory is nearly gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "out of host memory: only {} MiB is left, and the guest wants more; free some, raise the \
     job's memory limit, or give the guest a smaller problem",
    .0 >> 20
)]
pub struct LowMemory(u64);

/// Follows a run's growth, and looks at the host now and then.
#[derive(Debug)]
pub struct Gauge {
    root: PathBuf,
    unchecked: u64,
}

impl Default for Gauge {
    fn default() -> Self {
        Self { root: "/".into(), unchecked: 0 }
    }
}

impl Gauge {
    /// Notes that the run is about to touch so many more bytes, unless the host cannot spare them.
    pub fn grow(&mut self, bytes: u64) -> Result<(), LowMemory> {
        self.unchecked += bytes;
        if self.unchecked < STEP {
            return Ok(());
        }
        self.unchecked = 0;
        self.spare().filter(|&spare| spare < MARGIN).map_or(Ok(()), |spare| Err(LowMemory(spare)))
    }

    /// The least that the host or any control group around this process has left, with swap.
    fn spare(&self) -> Option<u64> {
        let meminfo = fs::read_to_string(self.root.join("proc/meminfo")).ok()?;
        let swap = figure(&meminfo, "SwapFree:").unwrap_or(0) << 10;
        let mut spare = (figure(&meminfo, "MemAvailable:")? << 10) + swap;
        let groups = fs::read_to_string(self.root.join("proc/self/cgroup")).unwrap_or_default();
        for (controller, path) in
            groups.lines().filter_map(|l| l.split_once(':')?.1.split_once(":/"))
        {
            let Some(names) = HIERARCHIES.iter().find(|names| names.controller == controller)
            else {
                continue;
            };
            let top = self.root.join("sys/fs/cgroup").join(controller);
            let left =
                Path::new(path).ancestors().filter_map(|group| names.left(&top.join(group), swap));
            spare = left.fold(spare, u64::min);
        }
        Some(spare)
    }
}

impl Hierarchy {
    /// What a group has left, if it has a limit, on a host with so much free `swap`.
    fn left(&self, group: &Path, swap: u64) -> Option<u64> {
        let text = |name: &str| fs::read_to_string(group.join(name)).ok();
        let number = |name: &str| text(name)?.trim().parse::<u64>().ok();
        let room = |limit, usage| Some(number(limit)?.saturating_sub(number(usage)?));
        let memory = room(self.limit, self.usage)?;
        let statistics = text("memory.stat")?;
        let cached: u64 = self.cached.iter().filter_map(|name| figure(&statistics, name)).sum();
        // Version 2 limits swap apart, and version 1 together with memory.
        let swap = room("memory.swap.max", "memory.swap.current").map_or(swap, |r| r.min(swap));
        let both = room("memory.memsw.limit_in_bytes", "memory.memsw.usage_in_bytes");
        Some(memory.saturating_add(swap).min(both.unwrap_or(u64::MAX)).saturating_add(cached))
    }
}

/// The number on the line that begins with the word `name`.
fn figure(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A gauge for a host with 40 MiB available and 1 MiB of swap, and these other files.
    fn on_host(files: &[(&str, &str)]) -> (Gauge, tempfile::TempDir) {
        let root = tempfile::tempdir().unwrap();
        let meminfo =
            ("proc/meminfo", "MemFree: 5 kB\nMemAvailable: 40960 kB\nSwapFree: 1024 kB\n");
        for (name, text) in [meminfo].iter().chain(files) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap())
                .and_then(|()| fs::write(path, text))
                .unwrap();
        }
        (Gauge { root: root.path().into(), unchecked: 0 }, root)
    }

    #[test]
    fn only_a_run_that_grows_is_stopped_on_a_host_that_is_short() {
        let (mut gauge, _root) = on_host(&[]);
        assert_eq!(gauge.grow(31 << 20), Ok(()));
        assert_eq!(gauge.grow(1 << 20), Err(LowMemory(41 << 20)));
        assert_eq!(on_host(&[("proc/meminfo", "MemAvailable: 70000 kB")]).0.grow(1 << 30), Ok(()));
        assert_eq!(on_host(&[("proc/meminfo", "")]).0.grow(1 << 30), Ok(()));
    }

    #[test]
    fn the_limit_of_an_outer_control_group_counts_without_its_cached_files() {
        let (second, _root) = on_host(&[
            ("proc/self/cgroup", "0::/job/step\n"),
            ("sys/fs/cgroup/job/step/memory.max", "max\n"),
            ("sys/fs/cgroup/job/memory.max", "9000\n"),
            ("sys/fs/cgroup/job/memory.current", "8000\n"),
            ("sys/fs/cgroup/job/memory.stat", "file 999\ninactive_file 200\nactive_file 30\n"),
            ("sys/fs/cgroup/job/memory.swap.max", "5\n"),
            ("sys/fs/cgroup/job/memory.swap.current", "1\n"),
        ]);
        assert_eq!(second.spare(), Some(1234));
        let (first, _root) = on_host(&[
            ("proc/self/cgroup", "5:cpu:/other\n4:memory:/job\n"),
            ("sys/fs/cgroup/memory/job/memory.limit_in_bytes", "9000\n"),
            ("sys/fs/cgroup/memory/job/memory.usage_in_bytes", "8000\n"),
            ("sys/fs/cgroup/memory/job/memory.stat", "total_inactive_file 20\n"),
        ]);
        assert_eq!(first.spare(), Some(1020 + (1 << 20)));
    }
}
