//! `twinplane speedup --distribution`: the paper's model alone.

use serde::{Deserialize, Serialize};

use super::distribution::{Distribution, Prediction};
use crate::Header;
use crate::report::plot::{Chart, Scale, Series, Stroke};
use crate::report::words::{count, figures};
use crate::report::{Block, Page, Table};

/// What results.json holds.
#[derive(Debug, Serialize, Deserialize)]
pub struct Model {
    #[serde(flatten)]
    pub header: Header,
    pub distribution: String,
    pub serial: f64,
    pub predictions: Vec<Prediction>,
}

impl Model {
    /// Evaluates the model for each number of `threads`. Times are in microseconds.
    pub fn new(
        header: Header,
        distribution: &Distribution,
        serial: f64,
        threads: &[usize],
    ) -> Self {
        let steps = distribution.steps();
        let predictions = threads.iter().map(|&threads| steps.predict(threads, serial)).collect();
        Self { header, distribution: distribution.text().to_owned(), serial, predictions }
    }

    /// The report.
    pub fn page(&self) -> Page {
        let mut data = Table::new(["threads", "expected_max", "speedup"]);
        let mut table = Table::new(["threads", "expected maximum (µs)", "predicted speedup"]);
        for Prediction { threads, expected_max, speedup } in &self.predictions {
            data.row([threads.to_string(), expected_max.to_string(), speedup.to_string()]);
            table.row([threads.to_string(), figures(*expected_max), format!("{speedup:.2}")]);
        }
        let mut rising = self.predictions.clone();
        rising.sort_by_key(|row| row.threads);
        let finding = rising.last().map_or_else(String::new, |row| {
            format!(
                "On {} the slowest is expected to take {} µs a quantum, so the model predicts a \
                 speedup of {:.2}.",
                count(row.threads, "thread"),
                figures(row.expected_max),
                row.speedup
            )
        });
        let curve = |label: &str, stroke, y: fn(&Prediction) -> f64| {
            Series::new(label, stroke, rising.iter().map(|row| (row.threads as f64, y(row))))
        };
        let chart = |y: &str, series| {
            Chart::curves(Scale::Whole.axis("host threads"), Scale::Linear.axis(y), series)
        };
        let longest = vec![curve("predicted", Stroke::Joined, |row| row.expected_max)];
        let speedups = vec![
            curve("predicted", Stroke::Joined, |row| row.speedup),
            curve("ideal", Stroke::Dashed, |row| row.threads as f64),
        ];
        let title = format!("Speedup model for {}", self.distribution);
        let mut page = Page::new(&self.header, title, finding, data);
        page.text(format!(
            "Nothing here is measured. Each thread draws its quantum's time, in microseconds, from \
             that distribution, independently. All wait for the slowest at a barrier that is \
             free, and then {} µs of serial work follow.",
            self.serial
        ));
        page.add(Block::Figures(vec![
            chart("time (µs)", longest)
                .titled("expected-max", "Expected time of the slowest thread"),
            chart("speedup (×)", speedups).titled("speedup", "Speedup over one thread"),
        ]));
        page.add(Block::KeyTable(table));
        page
    }
}
