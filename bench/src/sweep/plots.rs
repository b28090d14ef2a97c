//! The plots of a sweep's report.

use std::collections::BTreeSet;

use super::page::{Curve, host_threads, same_case};
use super::rows::Row;
use super::store::Sweep;
use crate::Spread;
use crate::report::plot::{Chart, Figure, MAX_SERIES, Scale, Series, Stroke};
use crate::report::{Block, Page};

#[derive(Clone, Copy)]
enum Measure {
    CycleError,
    StallError,
    Speed,
    HostTime,
}

impl Measure {
    /// The name of its plots' files, their title, and the label of their axis.
    fn names(self) -> [&'static str; 3] {
        match self {
            Self::CycleError => ["cycle-error", "Error in cycles", "error against Δt = 1 (%)"],
            Self::StallError => ["stall-error", "Error in stalls", "stall error (% of all cycles)"],
            Self::Speed => ["speed", "Speed", "relative to the curve's own Δt = 1 (×)"],
            Self::HostTime => ["host-time", "Host time", "host time (s)"],
        }
    }

    fn of(self, row: &Row) -> Option<Spread> {
        let percentage = |Spread { min, mean, max }| Spread {
            min: 100.0 * min,
            mean: 100.0 * mean,
            max: 100.0 * max,
        };
        row.relative.map(|relative| match self {
            Self::CycleError => percentage(relative.cycle_error),
            Self::StallError => percentage(relative.stall_error),
            Self::Speed => relative.speed,
            Self::HostTime => row.host_seconds,
        })
    }
}

impl Sweep {
    /// A plot of `measure` against the quantum, or several if the colours run out.
    fn against_quantum(
        &self,
        measure: Measure,
        of: [&str; 2],
        curves: &[(String, Curve<'_>)],
    ) -> Vec<Figure> {
        let ([name, title, axis], [suffix, subject]) = (measure.names(), of);
        let series = |(label, curve): &(String, Curve<'_>)| {
            let points =
                curve.iter().filter_map(|row| Some((row.quantum as f64, measure.of(row)?)));
            Series::new(label, Stroke::Joined, points)
        };
        let figure = |(part, curves): (usize, &[_])| {
            let limit = 100.0 * self.plan.tolerance;
            let band = (-limit, limit, format!("within {}", self.tolerance()));
            let chart = Chart::Curves {
                x: Scale::Log2.axis("quantum Δt (cycles)"),
                y: if let Measure::HostTime = measure { Scale::Log10 } else { Scale::Linear }
                    .axis(axis),
                series: curves.iter().map(series).collect(),
                band: matches!(measure, Measure::CycleError).then_some(band),
            };
            let part = if part == 1 { String::new() } else { format!("-part{part}") };
            chart.titled(format!("{name}{suffix}{part}"), format!("{title}: {subject}"))
        };
        (1..).zip(curves.chunks(MAX_SERIES)).map(figure).collect()
    }

    pub(super) fn plots(&self, page: &mut Page, rows: &[Row], curves: &[Curve<'_>]) {
        if self.plan.variants.len() > 1 {
            page.heading("The machines")
                .text("Each bar is from the smallest quantum on the fewest host threads.");
            let programs = rows.chunk_by(|a, b| a.program == b.program);
            page.add(Block::Figures(programs.map(|rows| self.machines(rows)).collect()));
        }
        let curves: Vec<_> = curves.iter().copied().filter(|curve| curve[0].runs > 0).collect();
        let cases: Vec<_> = curves.chunk_by(|a, b| same_case(&a[0], &b[0])).collect();
        let plots = |of: [&str; 2], curves: &[_]| {
            let measures =
                [Measure::CycleError, Measure::StallError, Measure::Speed, Measure::HostTime];
            Block::Figures(
                measures
                    .iter()
                    .flat_map(|&measure| self.against_quantum(measure, of, curves))
                    .collect(),
            )
        };
        if !cases.is_empty() {
            page.heading("Accuracy and speed against the quantum");
            page.text(
                "A negative error means fewer cycles than at Δt = 1. Whiskers span the repeats of a \
                 parallel point. Each speed is relative to its own curve, so compare numbers of \
                 threads by their host time.",
            );
        }
        if cases.len() > 1 {
            for threads in BTreeSet::from_iter(curves.iter().map(|curve| curve[0].threads)) {
                let alike = curves.iter().filter(|curve| curve[0].threads == threads);
                let labelled: Vec<_> = alike.map(|&curve| (self.case(&curve[0]), curve)).collect();
                page.add(plots([&format!("-threads{threads}"), &host_threads(threads)], &labelled));
            }
        }
        for (number, case) in (1..).zip(&cases) {
            let name = self.case(&case[0][0]);
            let labelled: Vec<_> =
                case.iter().map(|&curve| (host_threads(curve[0].threads), curve)).collect();
            if cases.len() == 1 {
                page.add(plots(["", &self.with_arguments(&name)], &labelled));
            } else if case.len() > 1 && case[0].len() > 2 {
                page.heading(&name).add(plots([&format!("-case{number}"), &name], &labelled));
            }
        }
    }

    /// The cycles of one program on each machine.
    fn machines(&self, rows: &[Row]) -> Figure {
        const MILLION: f64 = 1e6;
        let (program, cases) = (rows[0].program, rows.chunk_by(same_case));
        let bars = cases.filter_map(|case| case.iter().find(|row| row.runs > 0)).map(|row| {
            let settings = self.plan.variants[row.variant].settings.iter();
            let settings: Vec<_> = settings.map(|(key, value)| format!("{key}={value}")).collect();
            (settings.join(", "), row.cycles.mean / MILLION)
        });
        let (rows, cycles) = bars.unzip();
        let parts = vec![("region of interest".to_owned(), cycles)];
        let chart =
            Chart::Bars { x: Scale::Linear.axis("simulated cycles (millions)"), rows, parts };
        chart.titled(
            format!("cycles-program{}", program + 1),
            format!("Cycles: {}", self.plan.programs[program].name()),
        )
    }
}
