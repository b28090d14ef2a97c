//! A study's progress bar.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use twinplane_bench::Watcher;
use twinplane_bench::report::words::printable;
use twinplane_kernel::terminal;

use crate::cli::shared::console;

const BAR_WIDTH: usize = 20;
const LINE_WIDTH: usize = 79;
const REFRESH: Duration = Duration::from_secs(1);

/// What the thread that counts the time down between steps is told.
enum Order {
    Show {
        bar: String,
        seconds: Option<f64>,
        what: String,
    },
    /// It answers by dropping the sender.
    Hide {
        _answer: mpsc::Sender<()>,
    },
}

/// A progress bar on a terminal. Elsewhere, as in a batch job's log, a line for each step.
pub struct Bar {
    pub quiet: bool,
    ticker: Option<mpsc::Sender<Order>>,
}

impl Bar {
    pub fn new(quiet: bool) -> Self {
        let (sender, orders) = mpsc::channel();
        let tick = move || {
            let mut shown = None;
            loop {
                match orders.recv_timeout(REFRESH) {
                    Ok(_order @ Order::Hide { .. }) => {
                        shown = None;
                        terminal::hide_status();
                    }
                    Ok(order) => shown = Some((order, Instant::now())),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
                if let Some((Order::Show { bar, seconds, what }, since)) = &shown {
                    let left = time_left(seconds.map(|left| left - since.elapsed().as_secs_f64()));
                    terminal::show_status(&format!(
                        "{:.LINE_WIDTH$}",
                        format!("{bar}{left} {what}")
                    ));
                }
            }
        };
        let draws = !quiet && console::can_show_status();
        let ticker = (draws && thread::Builder::new().spawn(tick).is_ok()).then_some(sender);
        Self { quiet, ticker }
    }

    pub fn hide(&self) {
        let (_answer, wait) = mpsc::channel();
        if let Some(ticker) = &self.ticker
            && ticker.send(Order::Hide { _answer }).is_ok()
        {
            let _ = wait.recv();
        }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.hide();
    }
}

impl Watcher for Bar {
    fn progress(&self, done: usize, total: usize, what: &str, seconds: Option<f64>) {
        let what = printable(what);
        if let Some(ticker) = &self.ticker {
            let filled = "#".repeat(BAR_WIDTH * done / total.max(1));
            let bar = format!("[{filled:-<BAR_WIDTH$}] {done}/{total}");
            let _ = ticker.send(Order::Show { bar, seconds, what });
        } else if !self.quiet {
            console::note(&format!("{done}/{total} done{} {what}\n", time_left(seconds)));
        }
    }

    fn tell(&self, message: &str) {
        let lines: Vec<_> = message.lines().map(printable).collect();
        console::note(&format!("twinplane: {}\n", lines.join("\n")));
    }
}

fn time_left(seconds: Option<f64>) -> String {
    match seconds.map(|seconds| seconds.max(1.0).round() as u64) {
        None => ";".to_owned(),
        Some(seconds @ ..120) => format!(", about {seconds} s left;"),
        Some(seconds @ ..7200) => format!(", about {} min left;", seconds / 60),
        Some(seconds) => format!(", about {} h {} min left;", seconds / 3600, seconds / 60 % 60),
    }
}
