//! Tables of samples, printed as Markdown and as JSON.

use std::fmt;

use serde_json::{Value, json};

use crate::measure::geometric_mean;

pub struct Table {
    title: String,
    columns: Vec<String>,
    rows: Vec<(String, Vec<Vec<f64>>)>,
}

/// The median, the least and the greatest.
fn summary(samples: &[f64]) -> [f64; 3] {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let last = sorted.len() - 1;
    [(sorted[last / 2] + sorted[sorted.len() / 2]) / 2.0, sorted[0], sorted[last]]
}

impl Table {
    pub fn new(title: &str, columns: &[&str]) -> Self {
        let columns = columns.iter().map(|&column| column.to_owned()).collect();
        Self { title: title.to_owned(), columns, rows: Vec::new() }
    }

    pub fn add(&mut self, name: &str, cells: Vec<Vec<f64>>) {
        eprintln!("measured {name}");
        self.rows.push((name.to_owned(), cells));
    }

    /// Adds the geometric mean of the rows that `includes` picks, if there are any.
    pub fn add_mean(&mut self, name: &str, includes: impl Fn(&str) -> bool) {
        let rows: Vec<_> = self.rows.iter().filter(|(name, _)| includes(name)).collect();
        let mean = |column: usize| {
            geometric_mean(&rows.iter().map(|(_, cells)| &cells[column][..]).collect::<Vec<_>>())
        };
        if !rows.is_empty() {
            let cells = (0..self.columns.len()).map(mean).collect();
            self.rows.push((format!("geometric mean: {name}"), cells));
        }
    }

    pub fn json(&self) -> Value {
        let cell = |(column, samples): (&String, &Vec<f64>)| {
            let [median, min, max] = summary(samples);
            (
                column.clone(),
                json!({ "median": median, "min": min, "max": max, "samples": samples }),
            )
        };
        let rows = self.rows.iter().map(|(name, cells)| {
            json!({ "name": name, "cells": self.columns.iter().zip(cells).map(cell).collect::<Value>() })
        });
        json!({ "title": self.title, "rows": rows.collect::<Value>() })
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n\n| | {} |", self.title, self.columns.join(" | "))?;
        writeln!(f, "|{}", " --- |".repeat(self.columns.len() + 1))?;
        for (name, cells) in &self.rows {
            write!(f, "| {name} |")?;
            for [median, min, max] in cells.iter().map(|samples| summary(samples)) {
                write!(f, " {median:.2} ({min:.2}–{max:.2}) |")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
