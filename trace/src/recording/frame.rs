//! Frames: a kind, a length, a payload and a checksum.

use std::io::{self, Read, Write};

use crate::{Error, Result};

pub(super) const HEADER: u8 = b'H';
pub(super) const SLICE: u8 = b'S';
pub(super) const INDEX: u8 = b'I';

/// The bytes of a frame besides its payload.
const OVERHEAD: u64 = 9;
/// Several times what a full slice of random events takes.
const MAX_PAYLOAD: u32 = 1 << 28;
/// A header holds little but a description, of which readers make copies.
const MAX_HEADER: u32 = 1 << 20;

fn longest(kind: u8) -> u32 {
    if kind == HEADER { MAX_HEADER } else { MAX_PAYLOAD }
}

fn checksum(kind: u8, payload: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(&[kind]);
    crc.update(payload);
    crc.sum()
}

/// Writes a frame, and returns its size.
pub(super) fn write(output: &mut impl Write, kind: u8, payload: &[u8]) -> io::Result<u64> {
    let length = u32::try_from(payload.len()).ok().filter(|&length| length <= longest(kind));
    let length = length.ok_or_else(|| io::Error::other("a frame of the recording is too long"))?;
    output.write_all(&[kind])?;
    output.write_all(&length.to_le_bytes())?;
    output.write_all(payload)?;
    output.write_all(&checksum(kind, payload).to_le_bytes())?;
    Ok(OVERHEAD + u64::from(length))
}

/// The next `N` bytes of a recording.
pub(super) fn read_array<const N: usize>(input: &mut impl Read) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    match input.read_exact(&mut bytes) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Error::Truncated),
        result => Ok(result.map(|()| bytes)?),
    }
}

/// Reads a frame's kind and payload.
pub(super) fn read(input: &mut impl Read) -> Result<(u8, Vec<u8>)> {
    let [kind] = read_array(input)?;
    let length = u32::from_le_bytes(read_array(input)?);
    if length > longest(kind) {
        return Err(Error::Damaged("a frame is too long"));
    }
    let mut payload = Vec::new();
    input.take(length.into()).read_to_end(&mut payload)?;
    if u32::from_le_bytes(read_array(input)?) != checksum(kind, &payload) {
        return Err(Error::Damaged("a checksum is wrong"));
    }
    Ok((kind, payload))
}

/// The little-endian fields of a payload.
pub(super) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    const SHORT: Error = Error::Damaged("a frame is too short");

    pub fn bytes(&mut self, count: u32) -> Result<&'a [u8]> {
        self.0.split_off(..count as usize).ok_or(Self::SHORT)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N as u32)?.try_into().map_err(|_| Self::SHORT)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }
}
