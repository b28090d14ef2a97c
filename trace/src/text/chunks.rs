//! Cuts text into chunks of whole lines.

use std::io::{self, Read};

/// A line this long is an error, which bounds the memory that a file with no newline takes.
pub(crate) const MAX_LINE: usize = 1 << 20;

pub(crate) struct Chunks<R> {
    input: R,
    size: usize,
    buffer: Vec<u8>,
    /// The part of the buffer that has been read and not handed out.
    rest: std::ops::Range<usize>,
}

impl<R: Read> Chunks<R> {
    /// Chunks of about `size` bytes.
    pub fn new(input: R, size: usize) -> Self {
        Self { input, size, buffer: Vec::new(), rest: 0..0 }
    }

    /// The next chunk. It ends with a newline, unless the text ends or the line is too long.
    pub fn next(&mut self) -> io::Result<Option<&[u8]>> {
        self.buffer.copy_within(self.rest.clone(), 0);
        let mut filled = self.rest.len();
        let end = loop {
            let wanted = filled + self.size;
            if self.buffer.len() < wanted {
                self.buffer.resize(wanted, 0);
            }
            filled += read_fully(&mut self.input, &mut self.buffer[filled..wanted])?;
            match memchr::memrchr(b'\n', &self.buffer[..filled]) {
                Some(newline) => break newline + 1,
                None if filled < wanted || filled >= MAX_LINE => break filled,
                None => {}
            }
        };
        self.rest = end..filled;
        Ok((end > 0).then(|| &self.buffer[..end]))
    }
}

/// Fills `buffer` unless the input ends first.
fn read_fully(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match input.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}
