//! Reading what studies leave in their folders.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// A row of results.csv.
pub struct Row(BTreeMap<String, String>);

impl Row {
    #[track_caller]
    pub fn text(&self, column: &str) -> &str {
        &self.0[column]
    }

    #[track_caller]
    pub fn number(&self, column: &str) -> f64 {
        self.text(column).parse().unwrap()
    }
}

/// The rows of a folder's results.csv.
pub fn table(folder: &Path) -> Vec<Row> {
    let mut reader = csv::Reader::from_path(folder.join("results.csv")).unwrap();
    reader.deserialize().map(|row| Row(row.unwrap())).collect()
}

/// The path and contents of each point that a sweep has saved.
pub fn saved_points(folder: &Path) -> Vec<(PathBuf, String)> {
    let paths =
        fs::read_dir(folder.join("points")).into_iter().flatten().map(|file| file.unwrap().path());
    let points = paths.filter(|path| path.extension().is_some_and(|extension| extension == "json"));
    points.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

/// Waits until `what` has happened.
#[track_caller]
pub fn wait_for(what: &str, mut has_happened: impl FnMut() -> bool) {
    const HUNG: Duration = Duration::from_secs(300);
    let start = Instant::now();
    while !has_happened() {
        assert!(start.elapsed() < HUNG, "waited in vain for {what}");
        std::thread::sleep(
            (start.elapsed() / 20).clamp(Duration::from_millis(2), Duration::from_millis(200)),
        );
    }
}
