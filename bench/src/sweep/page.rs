//! The words and tables of a sweep's report.

use std::collections::BTreeSet;

use twinplane_machine::Backplane;

use super::plan::BASELINE;
use super::rows::{Row, recommend};
use super::store::Sweep;
use super::surroundings::Text;
use crate::report::words::{count, figures, list, percent, signed_percent, whole};
use crate::report::{Block, Page, Table};
use crate::{Spread, shell};

/// The most programs that a title names.
const NAMED: usize = 6;

/// The passive rows of one program, machine and number of threads, with rising quanta.
pub(super) type Curve<'a> = &'a [Row];

pub(super) fn same_case(a: &Row, b: &Row) -> bool {
    (a.program, a.variant) == (b.program, b.variant)
}

pub(super) fn host_threads(threads: usize) -> String {
    count(threads, "host thread")
}

/// `4.1` or `4.1 to 6.0`.
fn range(Spread { min, max, .. }: Spread, show: fn(f64) -> String) -> String {
    let (min, max) = (show(min), show(max));
    if min == max { min } else { format!("{min} to {max}") }
}

impl Sweep {
    /// The report, of the points that are finished.
    pub fn page(&self) -> Page {
        let rows = self.rows();
        let curves = rows.chunk_by(|a, b| same_case(a, b) && a.threads == b.threads);
        let curves: Vec<Curve<'_>> = curves.filter(|curve| self.is_passive(&curve[0])).collect();
        let finding = self.finding(&rows, &curves);
        let mut page = Page::new(&self.plan.header, self.title(), finding, self.data(&rows));
        self.warn(&mut page, &rows);
        if !curves.is_empty() {
            page.heading("Recommended quanta").text(format!(
                "Each is the largest quantum Δt up to which no run's cycles differ by more than {} \
                 from those at Δt = 1. All figures are for the region of interest, and relative to \
                 Δt = 1 on as many host threads. The stall error is the sum of each cause's \
                 absolute error, over the cycles of all CPUs.",
                self.tolerance()
            ));
            page.add(Block::KeyTable(self.advice(&curves)));
        }
        self.plots(&mut page, &rows, &curves);
        let all = self.table(&rows);
        let varies = self.plan.variants.len() > 1 || curves.is_empty();
        page.heading("Every point").add(if varies {
            Block::KeyTable(all)
        } else {
            Block::Table(all)
        });
        page
    }

    fn is_passive(&self, row: &Row) -> bool {
        self.plan.variants[row.variant].backplane == Backplane::Passive
    }

    pub(super) fn case(&self, row: &Row) -> String {
        self.plan.case(row.program, row.variant)
    }

    pub(super) fn tolerance(&self) -> String {
        format!("{}%", (100.0 * self.plan.tolerance) as f32)
    }

    pub(super) fn with_arguments(&self, programs: &str) -> String {
        let arguments = shell::join(self.plan.guest.arguments.iter().map(Text::os));
        format!("{programs} {arguments}").trim_end().to_owned()
    }

    fn title(&self) -> String {
        let names: Vec<_> = self.plan.programs.iter().map(|program| program.name()).collect();
        let names = if names.len() > NAMED { count(names.len(), "program") } else { list(&names) };
        let mut title = format!("Sweep of {}", self.with_arguments(&names));
        let cpus: BTreeSet<_> = self.plan.variants.iter().map(|variant| variant.cpus).collect();
        if let [cpus] = Vec::from_iter(cpus)[..] {
            title += &format!(" on {}", count(cpus, "CPU"));
        }
        title
    }

    /// For each number of threads, the largest quantum that suits every program and machine.
    fn finding(&self, rows: &[Row], curves: &[Curve<'_>]) -> String {
        let mut advice = Vec::new();
        for threads in BTreeSet::from_iter(curves.iter().map(|curve| curve[0].threads)) {
            let curves = || curves.iter().filter(|curve| curve[0].threads == threads);
            let best = curves().filter_map(|curve| recommend(curve, self.plan.tolerance));
            let Some(quantum) = best.map(|(row, _)| row.quantum).min() else { continue };
            let chosen = curves().flat_map(|curve| *curve).filter(|row| row.quantum == quantum);
            let speeds = Spread::of(chosen.filter_map(|row| Some(row.relative?.speed.mean)));
            let gain = match quantum {
                BASELINE => "no larger one tried does".to_owned(),
                _ => format!(
                    "{}× as fast as Δt = 1 there",
                    range(speeds, |speed| format!("{speed:.1}"))
                ),
            };
            advice.push(format!("Δt = {quantum} on {} ({gain})", host_threads(threads)));
        }
        let cases =
            rows.chunk_by(same_case).filter_map(|case| case.iter().find(|row| row.runs > 0));
        let mut cases: Vec<_> = cases.collect();
        cases.sort_by(|a, b| a.cycles.mean.total_cmp(&b.cycles.mean));
        let cycles = |row: &Row| format!("{} cycles ({})", whole(row.cycles.mean), self.case(row));
        let took = match cases[..] {
            [] => return "No point has been measured.".to_owned(),
            [only] => format!("The region of interest took {}.", cycles(only)),
            [least, .., most] => {
                format!("The region of interest took from {} to {}.", cycles(least), cycles(most))
            }
        };
        let recommended = format!(
            "The largest quantum that keeps simulated cycles within {}{} is {}.",
            self.tolerance(),
            if cases.len() > 1 { " in every case" } else { "" },
            list(&advice)
        );
        match self.plan.variants.len() {
            _ if advice.is_empty() => took,
            1 => recommended,
            _ => format!("{took} {recommended}"),
        }
    }

    fn warn(&self, page: &mut Page, rows: &[Row]) {
        let ((done, total), failures) = (self.tally(), self.failures());
        if done < total {
            let text = format!(
                "Only {done} of {total} runs are done. The same command resumes the sweep."
            );
            page.add(Block::Warning(text));
        }
        if rows.iter().any(|row| row.disturbed) {
            page.add(Block::Warning(
                "Runs marked as disturbed may have shared host cores, so their host times and \
                 speeds are unreliable, and so are their cycles if they are passive and parallel."
                    .to_owned(),
            ));
        }
        if !failures.is_empty() {
            page.add(Block::Warning(format!(
                "{} of {total} runs failed, and are left out.",
                failures.len()
            )));
            let mut table = Table::new(["failed run", "why"]);
            failures.into_iter().for_each(|(point, failure)| table.row([point, failure.message]));
            page.add(Block::Table(table));
        }
    }

    fn advice(&self, curves: &[Curve<'_>]) -> Table {
        let mut table = Table::new([
            "program",
            "threads",
            "recommended Δt",
            "cycle error",
            "stall error",
            "speed",
            "host seconds",
        ]);
        for (row, relative) in
            curves.iter().filter_map(|curve| recommend(curve, self.plan.tolerance))
        {
            table.row([
                self.case(row),
                row.threads.to_string(),
                row.quantum.to_string(),
                signed_percent(relative.cycle_error.mean),
                percent(relative.stall_error.mean),
                format!("{:.2}×", relative.speed.mean),
                figures(row.host_seconds.mean),
            ]);
        }
        table
    }

    fn table(&self, rows: &[Row]) -> Table {
        let mut table = Table::new([
            "program",
            "threads",
            "Δt",
            "runs",
            "cycles",
            "cycle error",
            "its range",
            "stall error",
            "speed",
            "host seconds",
            "",
        ]);
        for row in rows.iter().filter(|row| row.runs > 0) {
            let mut cells = vec![self.case(row), row.threads.to_string(), quantum(row)];
            cells.extend([row.runs.to_string(), whole(row.cycles.mean)]);
            cells.extend(row.relative.map_or_else(Default::default, |relative| {
                let errors = relative.cycle_error;
                let range =
                    if row.runs > 1 { range(errors, signed_percent) } else { String::new() };
                let speed = format!("{:.2}×", relative.speed.mean);
                [signed_percent(errors.mean), range, percent(relative.stall_error.mean), speed]
            }));
            cells.push(figures(row.host_seconds.mean));
            table.row(cells.into_iter().chain(row.disturbed.then(|| "disturbed".to_owned())));
        }
        table
    }

    fn data(&self, rows: &[Row]) -> Table {
        const COLUMNS: &str = "program backplane cpus threads quantum cycles cycle_error stall_error \
            host_seconds speed runs disturbed cycle_error_min cycle_error_max stall_error_min \
            stall_error_max speed_min speed_max";
        let is_extra = |(key, _): &&(String, String)| !matches!(&**key, "cpus" | "backplane");
        let extras = |variant: usize| self.plan.variants[variant].settings.iter().filter(is_extra);
        let mut table = Table::new(COLUMNS.split(' ').chain(extras(0).map(|(key, _)| &**key)));
        for row in rows.iter().filter(|row| row.runs > 0) {
            let variant = &self.plan.variants[row.variant];
            let spreads = row.relative.map(|of| [of.cycle_error, of.stall_error, of.speed]);
            let three = |part: fn(Spread) -> f64| {
                spreads.map_or_else(Default::default, |spreads| {
                    spreads.map(|one| part(one).to_string())
                })
            };
            let [cycle_error, stall_error, speed] = three(|spread| spread.mean);
            let mut cells =
                vec![self.plan.programs[row.program].name(), variant.backplane.to_string()];
            cells.extend([variant.cpus.to_string(), row.threads.to_string(), quantum(row)]);
            cells.extend([format!("{:.0}", row.cycles.mean), cycle_error, stall_error]);
            cells.extend([row.host_seconds.mean.to_string(), speed]);
            cells.extend([row.runs.to_string(), row.disturbed.to_string()]);
            let ends = three(|spread| spread.min).into_iter().zip(three(|spread| spread.max));
            cells.extend(ends.flat_map(<[String; 2]>::from));
            table.row(cells.into_iter().chain(extras(row.variant).map(|(_, value)| value.clone())));
        }
        table
    }
}

fn quantum(row: &Row) -> String {
    if row.quantum == 0 { String::new() } else { row.quantum.to_string() }
}
