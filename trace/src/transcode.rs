//! Readers that turn compressed, UTF-16 or CR-ended text into plain bytes.

use std::io::{self, BufRead, BufReader, Cursor, Read};

/// A stream of bytes that can move between threads.
pub(crate) type Bytes = Box<dyn Read + Send>;

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
const ZSTD_MAGIC: &[u8] = &[0x28, 0xb5, 0x2f, 0xfd];
/// How much of a stream is examined to tell its encoding.
const SNIFF_BYTES: u64 = 4096;
/// Layers beyond this many are not undone, so that a file which contains itself ends.
const MAX_LAYERS: usize = 4;

/// The first bytes of `input`, and a stream that still begins with them.
fn peek(mut input: Bytes) -> io::Result<(Vec<u8>, Bytes)> {
    let mut head = Vec::new();
    input.by_ref().take(SNIFF_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

/// A stream with its encodings undone.
pub(crate) struct Plain {
    pub bytes: Bytes,
    /// The first of those bytes.
    pub head: Vec<u8>,
    /// Whether they are the input's own, so that offsets in one are offsets in the other.
    pub unchanged: bool,
}

/// Undoes whatever encodings the first bytes of `input` show.
pub(crate) fn plain(input: Bytes) -> io::Result<Plain> {
    let (mut head, mut bytes) = peek(input)?;
    let mut layers = 0;
    while layers < MAX_LAYERS {
        let decoded: Bytes = match head[..] {
            _ if head.starts_with(GZIP_MAGIC) => {
                Box::new(Named("gzip", flate2::read::MultiGzDecoder::new(bytes)))
            }
            _ if head.starts_with(ZSTD_MAGIC) => {
                Box::new(Named("zstd", zstd::Decoder::new(bytes)?))
            }
            // Parallel compressors begin a zstd file with a skippable frame.
            [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(Named("zstd", zstd::Decoder::new(bytes)?))
            }
            [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => {
                Utf16::wrap(bytes, u16::from_le_bytes)
            }
            [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => {
                Utf16::wrap(bytes, u16::from_be_bytes)
            }
            _ if ends_lines_with_cr(&head) => Box::new(CrToLf(bytes)),
            _ => break,
        };
        (head, bytes) = peek(decoded)?;
        layers += 1;
    }
    Ok(Plain { bytes, head, unchanged: layers == 0 })
}

fn ends_lines_with_cr(head: &[u8]) -> bool {
    // A CR in the last place may be the first half of a CRLF.
    let body = &head[..head.len().saturating_sub(1)];
    body.contains(&b'\r') && !head.contains(&b'\n') && !head.contains(&0)
}

/// Puts the name of the compression into a decompressor's errors.
struct Named<R>(&'static str, R);

impl<R: Read> Read for Named<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| {
            let fault = match error.kind() {
                io::ErrorKind::Interrupted => return error,
                io::ErrorKind::UnexpectedEof => "truncated",
                _ => "damaged",
            };
            io::Error::other(format!("the {} data is {fault} ({error}); copy it again", self.0))
        })
    }
}

struct CrToLf(Bytes);

impl Read for CrToLf {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        buffer[..count].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        Ok(count)
    }
}

/// UTF-16 as ASCII. Other characters can stand only in comments and headers, and become `?`.
struct Utf16 {
    input: BufReader<Bytes>,
    unit: fn([u8; 2]) -> u16,
}

impl Utf16 {
    const BYTE_ORDER_MARK: u16 = 0xfeff;

    fn wrap(input: Bytes, unit: fn([u8; 2]) -> u16) -> Bytes {
        Box::new(Self { input: BufReader::new(input), unit })
    }
}

impl Read for Utf16 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        for (count, byte) in buffer.iter_mut().enumerate() {
            if self.input.fill_buf()?.is_empty() {
                return Ok(count);
            }
            let mut pair = [0; 2];
            self.input.read_exact(&mut pair).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => {
                    io::Error::other("the UTF-16 text is truncated within a character")
                }
                _ => error,
            })?;
            *byte = match (self.unit)(pair) {
                Self::BYTE_ORDER_MARK => b' ',
                unit => u8::try_from(unit).ok().filter(u8::is_ascii).unwrap_or(b'?'),
            };
        }
        Ok(buffer.len())
    }
}
