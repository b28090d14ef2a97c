//! Uniprocessor cache simulation by time partitioning (Heidelberger and Stone).
//!
//! Threads simulate consecutive parts of the trace, each from unknown cache contents. Under LRU
//! only a reference that displaces an unknown way depends on the past, and a part has at most one
//! of those for each line of the cache. They alone are simulated again, in order, which makes the
//! counts exactly those of a serial run.

mod lru;
mod parts;
mod plot;

use serde::Serialize;

use self::lru::Lru;
use self::parts::Part;
pub use self::plot::plot;
use crate::geometry::MAX_LINES;
use crate::ordered::map_fold;
use crate::{Access, Error, Geometry, Result, Trace};

/// Bounds the lines of all the caches of one simulation, and of the threads' copies of them.
const MAX_TOTAL_LINES: u64 = 4 * MAX_LINES;

/// The references that the cache sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Contents {
    /// All of them.
    #[default]
    Unified,
    /// Reads and writes.
    Data,
    /// Fetches.
    Instructions,
}

/// How to simulate.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Host threads; 0 means 1.
    pub threads: usize,
    /// The parts to cut the trace into, or as many as suit its length and the threads.
    pub partitions: Option<u64>,
    /// Simulate one set in this many, and estimate the rest.
    pub sample: Option<usize>,
    /// The references that the cache sees.
    pub contents: Contents,
    /// Simulate this CPU's references only, rather than those of all CPUs in time order.
    pub cpu: Option<usize>,
}

/// What set sampling really simulated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Sample {
    /// The sets simulated.
    pub sets: usize,
    /// The references to them.
    pub references: u64,
    /// The misses in them.
    pub misses: u64,
}

/// The counts of one cache.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The cache.
    #[serde(flatten)]
    pub geometry: Geometry,
    /// References, each counted once for every line that it touches.
    pub references: u64,
    /// Hits.
    pub hits: u64,
    /// Misses.
    pub misses: u64,
    /// Misses for each reference.
    pub miss_ratio: f64,
    /// Whether hits, misses and their bounds are scaled up from a sample of the sets.
    pub estimate: bool,
    /// The sample, if there was one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sample: Option<Sample>,
    /// The parts that the trace was cut into.
    pub partitions: u64,
    /// The misses if every reference of unknown outcome had hit.
    pub misses_lower_bound: u64,
    /// The misses if every one had missed.
    pub misses_upper_bound: u64,
    /// The references of unknown outcome, which were simulated again.
    pub resimulated: u64,
}

/// One cache over the parts joined so far.
struct Total {
    geometry: Geometry,
    sampled_sets: usize,
    cache: Lru,
    upper_bound: u64,
    resimulated: u64,
}

impl Total {
    fn report(&self, partitions: u64) -> Report {
        let Lru { references, skipped, misses, .. } = self.cache;
        let (sets, sampled) = (self.geometry.sets(), self.sampled_sets);
        // Misses spread over the sets far more evenly than references do, so they are what is
        // scaled up, and the references are counted in full.
        let scale = |misses: u64| {
            (u128::from(misses) * sets as u128 / sampled as u128).min(references.into()) as u64
        };
        let sample = Sample { sets: sampled, references: references - skipped, misses };
        Report {
            geometry: self.geometry,
            references,
            hits: references - scale(misses),
            misses: scale(misses),
            miss_ratio: scale(misses) as f64 / references.max(1) as f64,
            estimate: sampled < sets,
            sample: (sampled < sets).then_some(sample),
            partitions,
            misses_lower_bound: scale(self.upper_bound - self.resimulated),
            misses_upper_bound: scale(self.upper_bound),
            resimulated: self.resimulated,
        }
    }
}

/// Simulates `trace` on each of `caches`, reading it once.
pub fn simulate(trace: Trace, caches: &[Geometry], options: &Options) -> Result<Vec<Report>> {
    if options.sample == Some(0) {
        return Err(Error::Options("a sample of one set in 0 is impossible".to_owned()));
    }
    let threads = affordable_threads(caches, options.threads)?;
    let sampled = |geometry: Geometry| geometry.sets().div_ceil(options.sample.unwrap_or(1));
    let unknown = |geometry| Lru::new(geometry, sampled(geometry));
    let total = |&geometry: &Geometry| Total {
        geometry,
        sampled_sets: sampled(geometry),
        cache: unknown(geometry),
        upper_bound: 0,
        resimulated: 0,
    };
    let mut totals: Vec<Total> = caches.iter().map(total).collect();
    let (parts, mut earlier_lines) = parts::split(trace, options)?;
    let mut partitions = 0;
    let work = |part| {
        let mut caches: Vec<Lru> = caches.iter().copied().map(unknown).collect();
        simulate_part(part, &mut caches, options.contents).map(|lines| (lines, caches))
    };
    map_fold(threads, parts, work, |result| {
        let (lines, caches) = result.map_err(|error| error.after_lines(earlier_lines))?;
        earlier_lines += lines;
        for (total, part) in totals.iter_mut().zip(caches) {
            total.upper_bound += part.misses;
            if partitions == 0 {
                // The first part starts from an empty cache, so it has nothing unknown.
                total.cache = part;
            } else {
                total.resimulated += part.unknown.len() as u64;
                total.cache.join(&part);
            }
        }
        partitions += 1;
        Ok(())
    })?;
    Ok(totals.iter().map(|total| total.report(partitions)).collect())
}

/// As many of `threads` as there is room for, since each part has its own copy of every cache.
fn affordable_threads(caches: &[Geometry], threads: usize) -> Result<usize> {
    let lines: u64 = caches.iter().map(|cache| cache.size() / cache.line()).sum();
    match MAX_TOTAL_LINES / lines.max(1) {
        0 => Err(Error::Options(format!(
            "these caches have more than {MAX_TOTAL_LINES} lines in all; shorten the lists"
        ))),
        copies => Ok(threads.min(copies as usize)),
    }
}

fn simulate_part(part: Part, caches: &mut [Lru], contents: Contents) -> Result<u64> {
    let mut chosen = Vec::new();
    part.read(|all| {
        let mut references = all;
        if contents != Contents::Unified {
            let fetches = contents == Contents::Instructions;
            chosen.clear();
            chosen.extend(references.iter().filter(|r| (r.access == Access::Fetch) == fetches));
            references = &chosen;
        }
        caches.iter_mut().for_each(|cache| cache.simulate(references));
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_huge_caches_take_threads_away() {
        let threads = |size| affordable_threads(&[Geometry::new(size, 1, 32).unwrap(); 2], 64);
        assert_eq!([8 << 20, 1 << 30].map(|size| threads(size).unwrap()), [64, 4]);
    }
}
