//! Text traces: din, extended din and multiprocessor text.

mod chunks;
pub(crate) mod din;
mod hex;
mod line;
mod spool;

use std::io::{BufRead, BufReader, Cursor, Read};

pub(crate) use chunks::{Chunks, MAX_LINE};
pub(crate) use line::Format;
pub(crate) use spool::Spool;

use crate::Result;
use crate::transcode::Bytes;

/// Text from its first reference on.
pub(crate) struct Text {
    pub bytes: Bytes,
    /// The comments, blank lines and header that came before, in lines and in bytes.
    pub skipped_lines: u64,
    pub skipped_bytes: u64,
}

impl Text {
    /// Reads up to the first reference, which decides the format. `None` if there is none.
    pub fn open(input: Bytes) -> Result<Option<(Format, Self)>> {
        let mut input = BufReader::new(input);
        let (mut skipped_lines, mut skipped_bytes) = (0, 0);
        let mut header = None;
        loop {
            let mut text = Vec::new();
            if input.by_ref().take(MAX_LINE as u64).read_until(b'\n', &mut text)? == 0 {
                // A header over nothing is more likely a file that is no trace at all.
                return header.map_or(Ok(None), Err);
            }
            let bad = |expected| line::bad(skipped_lines + 1, expected, &text);
            if text.len() == MAX_LINE {
                return Err(bad(line::EXPECTED_SHORT));
            }
            match line::format(&text) {
                Ok(None) => {}
                Ok(Some(format)) => {
                    let bytes = Box::new(Cursor::new(text).chain(input));
                    return Ok(Some((format, Self { bytes, skipped_lines, skipped_bytes })));
                }
                Err(expected) if header.is_none() && line::is_header(&text) => {
                    header = Some(bad(expected));
                }
                Err(expected) => return Err(bad(expected)),
            }
            skipped_lines += 1;
            skipped_bytes += text.len() as u64;
        }
    }
}
