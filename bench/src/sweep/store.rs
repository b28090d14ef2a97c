//! Measuring one point, and the files that keep finished points.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use twinplane_machine::{Backplane, MachineConfig, Program, RunOptions, host_cores};

use super::plan::{Plan, Point};
use crate::files::{FORMAT, Json, read_json, write_json};
use crate::guest::run_on;
use crate::{Error, Failure, Folder, Result, Study};

const POINTS: &str = "points";
/// The status of a run that could not start.
const NOT_STARTED: u8 = 125;

/// The file of a finished point.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Record {
    format: u64,
    #[serde(flatten)]
    pub result: Ended,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Ended {
    Measured(Measured),
    Failed(Failure),
}

/// The figures of a region of interest.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Measured {
    pub cycles: u64,
    /// The cycles of all CPUs together, which is what the stalls are a part of.
    pub cpu_cycles: u64,
    pub stalls: BTreeMap<String, u64>,
    pub digest: String,
    pub host_seconds: f64,
    /// Whether the run may have shared host cores.
    pub disturbed: bool,
}

impl Ended {
    pub fn failed(message: impl ToString) -> Self {
        Self::Failed(Failure { status: NOT_STARTED, message: message.to_string() })
    }
}

/// A plan, and the folder that holds its points.
pub struct Sweep {
    pub(super) plan: Plan,
    pub(super) folder: PathBuf,
}

impl Sweep {
    /// Makes `plan` the folder's. Points that failed last time are to be tried again.
    pub fn begin(plan: Plan, folder: &Folder) -> Result<Self> {
        folder.save(Study::Sweep, &plan)?;
        let sweep = Self { plan, folder: folder.path().to_owned() };
        let points = sweep.folder.join(POINTS);
        fs::create_dir_all(&points).map_err(|cause| Error::file(&points, cause))?;
        for point in &sweep.plan.points {
            if let Some(Ended::Failed(_)) = sweep.find(point) {
                let path = sweep.path(point);
                fs::remove_file(&path).map_err(|cause| Error::file(&path, cause))?;
            }
        }
        Ok(sweep)
    }

    /// The sweep that a saved plan describes, finished or not.
    pub(crate) fn open(plan: &Json<'_>) -> Result<Self> {
        Ok(Self { plan: Plan::parse(plan)?, folder: plan.path.with_file_name("") })
    }

    fn path(&self, point: &Point) -> PathBuf {
        self.folder.join(POINTS).join(format!("{}.json", point.key))
    }

    /// How a point ended. One whose file is damaged counts as not run.
    pub(super) fn find(&self, point: &Point) -> Option<Ended> {
        read_json::<Record>(&self.path(point)).ok().map(|record| record.result)
    }

    pub(super) fn save(&self, point: &Point, result: Ended) -> Result<()> {
        write_json(&self.path(point), &Record { format: FORMAT, result })
    }

    /// The points that are still to be run.
    pub(super) fn pending(&self) -> Vec<&Point> {
        self.plan.points.iter().filter(|point| self.find(point).is_none()).collect()
    }

    /// How many points are finished, and how many there are.
    pub fn tally(&self) -> (usize, usize) {
        (self.plan.points.len() - self.pending().len(), self.plan.points.len())
    }

    /// The points that failed, in words, and why.
    pub fn failures(&self) -> Vec<(String, Failure)> {
        let failure = |point| match self.find(point)? {
            Ended::Failed(failure) => Some((self.plan.describe(point), failure)),
            Ended::Measured(_) => None,
        };
        self.plan.points.iter().filter_map(failure).collect()
    }

    /// Runs a point. Only an interruption is an error: any other failure is the point's result.
    pub(super) fn measure(
        &self,
        point: &Point,
        program: &Program,
        options: &RunOptions,
        shares_host: bool,
    ) -> Result<Ended> {
        let mut machine =
            match MachineConfig::deserialize(&self.plan.variants[point.variant].machine) {
                Ok(machine) => machine,
                Err(cause) => return Ok(Ended::failed(format!("its machine is damaged: {cause}"))),
            };
        if machine.backplane == Backplane::Passive {
            machine.passive.quantum = point.quantum;
        }
        let outcome = match run_on(point.threads, &machine, program, options) {
            Ok(outcome) => outcome,
            Err(Error::Interrupted) => return Err(Error::Interrupted),
            Err(error) => return Ok(Ended::failed(error)),
        };
        if let Some(failure) = Failure::of(&outcome) {
            return Ok(Ended::Failed(failure));
        }
        let (simulated, host) = (outcome.statistics.simulated, outcome.statistics.host);
        let span = simulated.roi.span;
        Ok(Ended::Measured(Measured {
            cycles: span.cycles,
            cpu_cycles: span.cpus.iter().fold(0, |sum, cpu| cpu.cycles.saturating_add(sum)),
            stalls: span.stalls,
            digest: simulated.digest,
            host_seconds: host.roi_seconds,
            disturbed: shares_host || point.threads > host_cores(),
        }))
    }
}
