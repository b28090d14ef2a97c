//! The progress line: simulated time and speed, on a terminal only.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use twinplane_kernel::terminal;
use twinplane_machine::Control;

use super::console;
use super::units::{duration, rounded};

const REFRESH: Duration = Duration::from_millis(250);
const MILLION: f64 = 1e6;
// A line that wrapped on a narrow terminal could not be erased.
const WRAP_OFF: &str = "\x1b[?7l";
const WRAP_ON: &str = "\x1b[?7h";

/// Shows a run's progress until it is dropped.
pub struct Progress {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Progress {
    /// Follows the run that has this `control`, if standard error is a terminal that can show it.
    pub fn start(control: &Control, clock_hz: u64) -> Option<Self> {
        if !console::can_show_status() {
            return None;
        }
        let (stop, stopped) = mpsc::channel();
        let control = control.clone();
        let refresh = move || {
            let (mut then, mut before) = (Instant::now(), 0);
            while stopped.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                let (now, instructions) = (Instant::now(), control.instructions());
                // A guest that stands still is waiting for input, which the user may be typing.
                if instructions > before {
                    let speed = (instructions - before) as f64 / (now - then).as_secs_f64();
                    terminal::show_status(&format!(
                        "{WRAP_OFF}{} simulated, {} instructions, {:.0} MIPS{WRAP_ON}",
                        duration(control.cycles() as f64 / clock_hz as f64),
                        rounded(instructions),
                        speed / MILLION
                    ));
                }
                (then, before) = (now, instructions);
            }
            terminal::hide_status();
        };
        let thread = thread::Builder::new().name("progress".into()).spawn(refresh).ok()?;
        Some(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let (Ok(()), Some(thread)) = (self.stop.send(()), self.thread.take()) {
            let _ = thread.join();
        }
    }
}
