//! Reading what a run counted.

use twinplane_machine::statistics as internal;

/// What a run counted. The methods give the main figures, and [`to_json`](Self::to_json) all.
///
/// ```
/// use twinplane::{Machine, Program, Run};
///
/// let (machine, program) = (Machine::default(), Program::open("sharetest")?);
/// let outcome = Run::new(&machine, &program).args(["--short"]).execute()?;
/// let region = outcome.statistics().roi();
/// assert!(region.cycles() < outcome.statistics().whole_run().cycles());
/// for cpu in region.cpus() {
///     let stalled: u64 = cpu.stalls().map(|(_cause, cycles)| cycles).sum();
///     assert_eq!(cpu.issue_cycles() + stalled, cpu.cycles());
///     assert!(cpu.stall("cache_to_cache") > Some(0));
///     assert!(cpu.cache("dcache").is_some_and(|cache| cache.misses < cache.accesses));
/// }
/// # Ok::<(), twinplane::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Statistics(pub(crate) twinplane_machine::Statistics);

impl Statistics {
    /// The counts of the whole run.
    pub fn whole_run(&self) -> Span<'_> {
        Span(&self.0.simulated.total)
    }

    /// The counts of the region of interest.
    pub fn roi(&self) -> Span<'_> {
        Span(&self.0.simulated.roi.span)
    }

    /// A hash of the final registers and memory, and of the order of bus transactions.
    pub fn digest(&self) -> &str {
        &self.0.simulated.digest
    }

    /// Whether the run was stopped before the guest ended.
    pub fn is_partial(&self) -> bool {
        self.0.partial
    }

    /// The wall time that the run took.
    pub fn host_seconds(&self) -> f64 {
        self.0.host.seconds
    }

    /// Everything, as `twinplane run --stats` writes it.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(&self.0).expect("every key of the statistics is a string")
    }
}

/// The counts of a stretch of simulated time.
#[derive(Clone, Copy, Debug)]
pub struct Span<'a>(&'a internal::Span);

impl<'a> Span<'a> {
    /// Its length.
    pub fn cycles(self) -> u64 {
        self.0.cycles
    }

    /// The instructions that all CPUs completed.
    pub fn instructions(self) -> u64 {
        self.0.instructions
    }

    /// Each CPU's counts, in order.
    pub fn cpus(self) -> impl ExactSizeIterator<Item = CpuStatistics<'a>> {
        self.0.cpus.iter().map(CpuStatistics)
    }
}

/// One CPU's counts. Its issue cycles and its stalls sum to its cycles.
#[derive(Clone, Copy, Debug)]
pub struct CpuStatistics<'a>(&'a internal::CpuStatistics);

impl<'a> CpuStatistics<'a> {
    /// Its cycles, idle ones included.
    pub fn cycles(self) -> u64 {
        self.0.cycles
    }

    /// The instructions that it completed.
    pub fn instructions(self) -> u64 {
        self.0.instructions
    }

    /// The cycles in which it issued at least one instruction.
    pub fn issue_cycles(self) -> u64 {
        self.0.issue
    }

    /// The cycles lost to a cause such as `memory` or `idle`, if there is such a cause.
    pub fn stall(self, cause: &str) -> Option<u64> {
        self.0.stalls.get(cause).copied()
    }

    /// Every cause, with the cycles lost to it.
    pub fn stalls(self) -> impl Iterator<Item = (&'a str, u64)> {
        self.0.stalls.iter().map(|(cause, &cycles)| (cause.as_str(), cycles))
    }

    /// The counts of `icache`, `dcache`, `pcache`, `wcache` or `ecache`, if the run had timing.
    pub fn cache(self, name: &str) -> Option<CacheStatistics> {
        let &internal::CacheStatistics { accesses, misses, .. } = self.0.caches.get(name)?;
        Some(CacheStatistics { accesses, misses })
    }
}

/// One cache's counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStatistics {
    /// The accesses that reached it.
    pub accesses: u64,
    /// Those that it could not serve.
    pub misses: u64,
}
