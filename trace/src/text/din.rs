//! Parses din quickly: lines as programs write them take a path with no unpredictable branch,
//! and any other line goes to the full grammar.

use std::io::Read;

use super::line::{self, DIN_WORD};
use super::{Chunks, hex};
use crate::{Access, Reference, Result};

/// Text and references both stay in the host's caches.
const CHUNK_BYTES: usize = 1 << 17;
const BATCH: usize = 1024;
/// The longest line of the fast path, `r 0x0123456789abcdef 4\r\n`, fits in this many bytes.
const WINDOW: usize = 32;

/// For a line's first byte: its access, and whether a size follows the address.
static KINDS: [Option<(Access, bool)>; 256] = {
    let mut kinds = [None; 256];
    let accesses = [(Access::Read, b'r'), (Access::Write, b'w'), (Access::Fetch, b'i')];
    let mut code = 0;
    while code < accesses.len() {
        let (access, letter) = accesses[code];
        kinds[b'0' as usize + code] = Some((access, false));
        kinds[letter as usize] = Some((access, true));
        kinds[letter.to_ascii_uppercase() as usize] = Some((access, true));
        code += 1;
    }
    kinds
};

/// The reference at the start of `text` and its line's length, if the line is of the usual kind.
#[inline(always)]
fn usual_line(text: &[u8; WINDOW]) -> Option<(Reference, usize)> {
    let (access, extended) = KINDS[usize::from(text[0])]?;
    if !matches!(text[1], b' ' | b'\t') {
        return None;
    }
    if text[3] == b'x' && text[2] == b'0' {
        usual_fields::<4>(text, access, extended)
    } else {
        usual_fields::<2>(text, access, extended)
    }
}

#[inline(always)]
fn usual_fields<const START: usize>(
    text: &[u8; WINDOW],
    access: Access,
    extended: bool,
) -> Option<(Reference, usize)> {
    let (address, digits) = hex::prefix(text[START..].first_chunk()?);
    if !(1..=16).contains(&digits) {
        return None;
    }
    let mut end = START + digits;
    let reference = if extended {
        let (b' ' | b'\t', size @ b'1'..=b'9') = (text[end], text[end + 1]) else { return None };
        end += 2;
        line::reference(access, address, u16::from(size - b'0'))
    } else {
        line::reference(access, address & !u64::from(DIN_WORD - 1), DIN_WORD)
    };
    if text[end] == b'\n' {
        Some((reference, end + 1))
    } else {
        (text[end] == b'\r' && text[end + 1] == b'\n').then_some((reference, end + 2))
    }
}

/// Parses usual lines into `batch` until it is full or another kind of line comes. Returns how
/// many it parsed, and the text that is left.
#[inline(never)]
fn usual_lines<'a>(mut text: &'a [u8], batch: &mut [Reference]) -> (usize, &'a [u8]) {
    for (count, slot) in batch.iter_mut().enumerate() {
        let Some((reference, length)) = text.first_chunk().and_then(usual_line) else {
            return (count, text);
        };
        *slot = reference;
        text = &text[length..];
    }
    (batch.len(), text)
}

/// Gives `sink` the references of `input` in batches, and returns the number of lines.
pub(crate) fn parse(
    input: impl Read,
    mut sink: impl FnMut(&[Reference]) -> Result<()>,
) -> Result<u64> {
    let mut chunks = Chunks::new(input, CHUNK_BYTES);
    let mut batch = [line::reference(Access::Read, 0, DIN_WORD); BATCH];
    let (mut filled, mut lines) = (0, 0);
    while let Some(mut text) = chunks.next()? {
        while !text.is_empty() {
            let count;
            (count, text) = usual_lines(text, &mut batch[filled..]);
            filled += count;
            lines += count as u64;
            if filled == BATCH {
                sink(&batch)?;
                filled = 0;
            } else if !text.is_empty() {
                let this;
                (this, text) =
                    text.split_at(memchr::memchr(b'\n', text).map_or(text.len(), |at| at + 1));
                lines += 1;
                if let Some(reference) = line::din(this).map_err(|e| line::bad(lines, e, this))? {
                    batch[filled] = reference;
                    filled += 1;
                }
            }
        }
    }
    sink(&batch[..filled])?;
    Ok(lines)
}
