//! What `determinism`, `sweep` and `speedup` share: input, the progress bar, and the ending.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use twinplane_bench::report::Page;
use twinplane_bench::report::words::printable;
use twinplane_bench::{Error, Folder, Header, Study, Watcher, read_input, shell};
use twinplane_kernel::terminal;
use twinplane_machine::RunOptions;

use super::shared::console;
use super::shared::failure::{FAILED, Usage};
use super::shared::interrupt::Interrupt;
use super::shared::options::GuestOptions;

/// The most host threads or jobs that a study may ask for.
pub const MAX_THREADS: u64 = 4096;
const BAR_WIDTH: usize = 20;
const LINE_WIDTH: usize = 79;
const REFRESH: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "Run")]
pub struct InputOption {
    /// What the guest reads as standard input in every run; `-` is twinplane's own
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
}

/// A study in progress.
pub struct Session {
    pub folder: Folder,
    pub header: Header,
    /// The options of every run.
    pub options: RunOptions,
    pub bar: Bar,
    interrupt: Interrupt,
}

impl Session {
    pub fn start(
        study: Study,
        out: &Path,
        guest: &GuestOptions,
        input: &InputOption,
    ) -> anyhow::Result<Self> {
        if guest.strace || guest.profile {
            let option = if guest.strace { "--strace" } else { "--profile" };
            anyhow::bail!(Usage(format!("{option} is for single runs; use `twinplane run`")));
        }
        let (bar, mut options) = (Bar::new(guest.quiet), guest.build()?);
        options.stdio = read_input(input.input.as_deref(), &bar)?;
        let (folder, interrupt) = (Folder::claim(out, study)?, Interrupt::watch(&options.control)?);
        Ok(Self { folder, header: header(study), options, bar, interrupt })
    }

    /// Saves the report, and says where.
    pub fn save(&self, page: &Page) -> anyhow::Result<()> {
        self.bar.hide();
        let report = page.save(&self.folder)?;
        if !self.bar.quiet {
            console::note(&format!("The report is {}\n\n", report.display()));
        }
        Ok(())
    }

    /// Saves the report, and shows its summary.
    pub fn publish(&self, page: &Page) -> anyhow::Result<()> {
        self.save(page)?;
        if self.bar.quiet { Ok(()) } else { console::print(&page.summary()) }
    }

    /// Ends the command for `error`. After Ctrl-C or a failed guest, tells the user what is `left`.
    pub fn abandon(&self, error: Error, left: &str) -> anyhow::Result<u8> {
        self.bar.hide();
        let (message, status) = match error {
            Error::Interrupted => {
                ("interrupted".to_owned(), self.interrupt.status().unwrap_or(FAILED))
            }
            Error::Guest(failure) => (failure.message, failure.status),
            other => return Err(reported(other)),
        };
        self.bar.tell(&format!("{message}; {left}"));
        Ok(status)
    }
}

/// The header of a study that this command line makes.
pub fn header(study: Study) -> Header {
    let passed = std::env::vars_os().filter_map(|(name, value)| {
        let name = name.into_string().ok()?;
        let passes = name.strip_prefix('G').unwrap_or(&name).starts_with("OMP_");
        passes.then(|| format!("{name}={} ", shell::join([value])))
    });
    let words = ["twinplane".into()].into_iter().chain(std::env::args_os().skip(1));
    Header::new(study, passed.collect::<String>() + &shell::join(words))
}

/// The error in the form from which its exit status is told.
pub fn reported(error: Error) -> anyhow::Error {
    match error {
        Error::Usage(message) => Usage(message).into(),
        Error::Config(error) => error.into(),
        Error::Output(error) => error.into(),
        other => other.into(),
    }
}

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
    quiet: bool,
    ticker: Option<mpsc::Sender<Order>>,
}

impl Bar {
    fn new(quiet: bool) -> Self {
        let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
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
        let draws = !quiet && !is_dumb && io::stderr().is_terminal();
        let ticker = (draws && thread::Builder::new().spawn(tick).is_ok()).then_some(sender);
        Self { quiet, ticker }
    }

    fn hide(&self) {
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
