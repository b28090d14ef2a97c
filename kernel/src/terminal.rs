//! A status line that shares the terminal with the guest, and never overwrites what it printed.

use std::io::{self, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};

const ERASE_LINE: &str = "\r\x1b[K";

/// What is on the cursor's line.
#[derive(PartialEq, Eq)]
enum Line {
    Empty,
    Status,
    /// Output that has not ended its line yet, such as a prompt.
    Output,
}

static LINE: Mutex<Line> = Mutex::new(Line::Empty);

/// Shows `text` on standard error in place of the last status, unless output is on the line.
pub fn show_status(text: &str) {
    let mut line = LINE.lock().unwrap_or_else(PoisonError::into_inner);
    if *line != Line::Output {
        let _ = io::stderr().write_all(format!("{ERASE_LINE}{text}").as_bytes());
        *line = Line::Status;
    }
}

/// Erases the status line, if it is showing.
pub fn hide_status() {
    drop(erased());
}

/// Erases the status line, and keeps it away while `write` sends `bytes` to the terminal.
pub fn share<T>(bytes: &[u8], write: impl FnOnce() -> T) -> T {
    let mut line = erased();
    if let Some(&last) = bytes.last() {
        *line = if last == b'\n' { Line::Empty } else { Line::Output };
    }
    write()
}

fn erased() -> MutexGuard<'static, Line> {
    let mut line = LINE.lock().unwrap_or_else(PoisonError::into_inner);
    if *line == Line::Status {
        let _ = io::stderr().write_all(ERASE_LINE.as_bytes());
        *line = Line::Empty;
    }
    line
}
