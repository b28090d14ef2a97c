//! The host's end of the serial line.

use std::collections::VecDeque;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use crate::Shutdown;

/// The most input that the guest gets at once.
const MAX_LINE: usize = 256;
/// The most host time for which an idle machine waits for input before it jumps to its next timer.
const MAX_WAIT_SECONDS: f64 = 0.01;
/// The character that ends a terminal's input: Ctrl-D.
const END_OF_INPUT: u8 = 4;

/// Where console input comes from. Each source ends when its sender is dropped.
#[derive(Debug, Default)]
pub enum Input {
    /// There is none.
    #[default]
    None,
    /// A person's keys, which reach the guest at once.
    Typed(Receiver<Vec<u8>>),
    /// A stream that may pause for any length of time.
    Piped(Receiver<Vec<u8>>),
    /// A source that never pauses for long. The machine waits for it, and so stays deterministic.
    Stored(Receiver<Vec<u8>>),
}

/// The host's end of the serial line.
pub struct Console {
    input: Input,
    unread: VecDeque<u8>,
    has_read: bool,
    output: BufWriter<Box<dyn Write + Send>>,
    /// Whether output keeps the carriage return before each line feed.
    raw: bool,
    last_byte: u8,
}

impl Console {
    /// A console whose lines end in a plain line feed, unless it is `raw`.
    pub fn new(input: Input, output: Box<dyn Write + Send>, raw: bool) -> Self {
        let output = BufWriter::new(output);
        Self { input, unread: VecDeque::new(), has_read: false, output, raw, last_byte: b'\n' }
    }

    pub(crate) fn is_typed(&self) -> bool {
        matches!(self.input, Input::Typed(_))
    }

    /// The next line of input, or as much of it as has come. If the machine will be idle for
    /// `idle_seconds`, the host sleeps for a part of that rather than race ahead.
    pub(crate) fn read_line(&mut self, idle_seconds: f64) -> Vec<u8> {
        if self.unread.is_empty() {
            let wait = Duration::from_secs_f64(idle_seconds.min(MAX_WAIT_SECONDS));
            let received = match &self.input {
                Input::None => return Vec::new(),
                Input::Typed(source) | Input::Piped(source) => source.recv_timeout(wait),
                Input::Stored(source) => source.recv().map_err(RecvTimeoutError::from),
            };
            match received {
                Ok(bytes) => (self.unread, self.has_read) = (bytes.into(), true),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    self.input = Input::None;
                    self.unread.extend(self.has_read.then_some(END_OF_INPUT));
                }
            }
        }
        let end = self.unread.iter().position(|&byte| byte == b'\n');
        let length = end.map_or(self.unread.len(), |end| end + 1);
        self.unread.drain(..length.min(MAX_LINE)).collect()
    }

    pub(crate) fn write(&mut self, text: &[u8]) -> ControlFlow<Shutdown> {
        for &byte in text {
            // A carriage return waits for the next byte, which says whether it ends a line.
            let last = std::mem::replace(&mut self.last_byte, byte);
            if !self.raw && last == b'\r' && byte != b'\n' {
                checked(self.output.write_all(&[last]))?;
            }
            if self.raw || byte != b'\r' {
                checked(self.output.write_all(&[byte]))?;
            }
        }
        Continue(())
    }

    pub(crate) fn flush(&mut self) -> ControlFlow<Shutdown> {
        checked(self.output.flush())
    }

    pub(crate) fn finish(&mut self) -> ControlFlow<Shutdown> {
        self.write(if self.last_byte == b'\r' { b"\n" } else { b"" })?;
        self.flush()
    }
}

fn checked(written: io::Result<()>) -> ControlFlow<Shutdown> {
    match written {
        Ok(()) => Continue(()),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Break(Shutdown::ConsoleClosed),
        Err(error) => {
            Break(Shutdown::Failed(format!("cannot write the console's output: {error}")))
        }
    }
}
