//! Ctrl-C and `kill`: the first asks the run to stop, and a second exits at once.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::Context;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use twinplane_machine::Control;

use super::failure::SIGNALLED;

/// Signals this close together are one request: `timeout` sends its signal to the process, and
/// then again to the process's group.
const ECHO: Duration = Duration::from_millis(200);

/// Watches for a request to stop, until the process ends.
pub struct Interrupt {
    status: Arc<OnceLock<u8>>,
}

impl Interrupt {
    /// Makes SIGINT and SIGTERM interrupt every run that has this `control`.
    pub fn watch(control: &Control) -> anyhow::Result<Self> {
        const FAILURE: &str = "cannot watch for Ctrl-C";
        let mut signals = Signals::new([SIGINT, SIGTERM]).context(FAILURE)?;
        let (control, status) = (control.clone(), Arc::new(OnceLock::new()));
        let interrupt = Self { status: Arc::clone(&status) };
        let watch = move || {
            let mut first = None;
            for signal in signals.forever() {
                let status = *status.get_or_init(|| SIGNALLED + signal as u8);
                control.interrupt();
                if first.get_or_insert_with(Instant::now).elapsed() > ECHO {
                    signal_hook::low_level::exit(status.into());
                }
            }
        };
        std::thread::Builder::new().name("signals".into()).spawn(watch).context(FAILURE)?;
        Ok(interrupt)
    }

    /// The exit status for the signal that came, if one has.
    pub fn status(&self) -> Option<u8> {
        self.status.get().copied()
    }
}
