//! Packs one CPU's events.
//!
//! Encoder and decoder run the same predictor: a fetch goes where it went the last time that it
//! followed the same instruction, and a load or store keeps its instruction's stride. An event
//! that the predictor foresees is one tag byte, and loops repeat their tags, which zstd removes.
//! What it does not foresee goes to three more columns, each compressed apart.

use super::frame::Fields;
use crate::{Access, Error, Event, EventKind, Reference, Result, Segment};

// A tag: what the event is, whether it was mispredicted, and the cycles since the one before.
const KIND_MASK: u8 = 0b11;
const READ: u8 = 0;
const WRITE: u8 = 1;
const FETCH: u8 = 2;
const OTHER: u8 = 3;
const SURPRISE: u8 = 0b100;
const DELAY_SHIFT: u32 = 3;
/// A delay of this much or more has its remainder in the column of delays.
const LONG_DELAY: u64 = 31;

const SLOTS: usize = 2048;
const INSTRUCTION_BYTES: u64 = 4;
/// Keeps apart the references of one instruction, such as the two halves of an atomic.
const SLOT_STEP: usize = 613;
const SEGMENTS: [Segment; 4] = [Segment::Text, Segment::Data, Segment::Stack, Segment::Shared];
const MAX_VARINT_BYTES: usize = 10;
const ZSTD_LEVEL: i32 = 3;

/// One CPU's events in a span of time.
pub(crate) struct Block {
    /// No event of this block is earlier.
    pub from: u64,
    /// No event of this block is later, and none of the CPU's next block is earlier.
    pub until: u64,
    pub events: u32,
    pub bytes: Vec<u8>,
}

/// A reference's size and segment as one number.
type Shape = u32;

#[derive(Clone, Copy, Default)]
struct Stride {
    last: u64,
    step: u64,
    shape: Shape,
}

struct Predictor {
    /// For an instruction, how far from the one after it the next fetch was.
    jumps: [u64; SLOTS],
    strides: [Stride; SLOTS],
}

/// The part of the predictor that changes with every event.
#[derive(Clone, Copy, Default)]
struct Context {
    pc: u64,
    fetch_shape: Shape,
    /// The stride that predicts the next load or store.
    slot: usize,
}

impl Predictor {
    fn new() -> Box<Self> {
        Box::new(Self { jumps: [0; SLOTS], strides: [Stride::default(); SLOTS] })
    }

    /// Predicts a reference's address and shape, and learns the true ones from `resolve`, which
    /// is given the prediction and the address that a surprise is measured from.
    #[inline(always)]
    fn step(
        &mut self,
        context: &mut Context,
        fetch: bool,
        resolve: impl FnOnce((u64, Shape), u64) -> (u64, Shape),
    ) -> (u64, Shape) {
        let slot_of = |pc: u64| (pc / INSTRUCTION_BYTES) as usize % SLOTS;
        if fetch {
            let jump = &mut self.jumps[slot_of(context.pc)];
            let next = context.pc.wrapping_add(INSTRUCTION_BYTES);
            let (pc, shape) = resolve((next.wrapping_add(*jump), context.fetch_shape), next);
            *jump = pc.wrapping_sub(next);
            *context = Context { pc, fetch_shape: shape, slot: slot_of(pc) };
            (pc, shape)
        } else {
            let stride = &mut self.strides[context.slot % SLOTS];
            let Stride { last, step, shape } = *stride;
            let (address, shape) = resolve((last.wrapping_add(step), shape), last);
            *stride = Stride { last: address, step: address.wrapping_sub(last), shape };
            // Before any fetch there is no instruction to go by, and all share one stride.
            if context.pc != 0 {
                context.slot += SLOT_STEP;
            }
            (address, shape)
        }
    }
}

fn push_varint(column: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        column.push(value as u8 | 0x80);
        value >>= 7;
    }
    column.push(value as u8);
}

/// Packs `events`, whose cycles rise from `from` to at most `until`.
pub(crate) fn encode(events: &[Event], from: u64, until: u64) -> Result<Block> {
    let mut block = Block { from, until, events: events.len() as u32, bytes: Vec::new() };
    if events.is_empty() {
        return Ok(block);
    }
    let mut tags = Vec::with_capacity(events.len());
    let [mut delays, mut shapes, mut addresses] = [const { Vec::new() }; 3];
    let (mut predictor, mut context, mut cycle) = (Predictor::new(), Context::default(), from);
    for event in events {
        let delay = event.cycle - cycle;
        cycle = event.cycle;
        if delay >= LONG_DELAY {
            push_varint(&mut delays, delay - LONG_DELAY);
        }
        let mut tag = (delay.min(LONG_DELAY) as u8) << DELAY_SHIFT;
        let (code, object) = match event.kind {
            EventKind::Reference(Reference { address, size, access, segment }) => {
                let actual = (address, Shape::from(size) << 2 | segment as Shape);
                predictor.step(&mut context, access == Access::Fetch, |predicted, base| {
                    if predicted != actual {
                        tag |= SURPRISE;
                        let distance = address.wrapping_sub(base) as i64;
                        push_varint(&mut shapes, actual.1.into());
                        push_varint(&mut addresses, (distance << 1 ^ distance >> 63) as u64);
                    }
                    actual
                });
                tags.push(match access {
                    Access::Read => tag | READ,
                    Access::Write => tag | WRITE,
                    Access::Fetch => tag | FETCH,
                });
                continue;
            }
            EventKind::ThreadCreate(thread) => (0, thread),
            EventKind::ThreadExit(thread) => (1, thread),
            EventKind::Lock(lock) => (2, lock),
            EventKind::Unlock(lock) => (3, lock),
            EventKind::Barrier(barrier) => (4, barrier),
            EventKind::Halted(object) => (5, object),
        };
        tags.push(tag | OTHER);
        push_varint(&mut shapes, code);
        push_varint(&mut addresses, object);
    }
    let mut compressor = zstd::bulk::Compressor::new(ZSTD_LEVEL)?;
    for column in [tags, delays, shapes, addresses] {
        let packed = compressor.compress(&column)?;
        block.bytes.extend((column.len() as u32).to_le_bytes());
        block.bytes.extend((packed.len() as u32).to_le_bytes());
        block.bytes.extend(packed);
    }
    Ok(block)
}

struct Column {
    bytes: Vec<u8>,
    /// Beyond the end once more has been read than there is.
    next: usize,
}

impl Column {
    #[inline]
    fn varint(&mut self) -> u64 {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.bytes.get(self.next).copied().unwrap_or(0);
            self.next += 1;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        value
    }
}

/// Unpacks a block, a few events at a time.
pub(crate) struct Decoder {
    /// Tags, delays, shapes and addresses.
    columns: [Column; 4],
    predictor: Box<Predictor>,
    context: Context,
    cycle: u64,
    until: u64,
}

impl Decoder {
    const INCONSISTENT: Error = Error::Damaged("a block does not hold the events that it should");

    pub fn new(block: &Block) -> Result<Self> {
        let mut fields = Fields(&block.bytes);
        let mut decompressor = zstd::bulk::Decompressor::new()?;
        let mut column = || {
            let (length, packed) = (fields.u32()? as usize, fields.u32()?);
            if length > block.events as usize * MAX_VARINT_BYTES {
                return Err(Self::INCONSISTENT);
            }
            let bytes = decompressor.decompress(fields.bytes(packed)?, length);
            Ok(Column { bytes: bytes.map_err(|_| Self::INCONSISTENT)?, next: 0 })
        };
        let columns = [column()?, column()?, column()?, column()?];
        if columns[0].bytes.len() != block.events as usize {
            return Err(Self::INCONSISTENT);
        }
        let (predictor, context) = (Predictor::new(), Context::default());
        Ok(Self { columns, predictor, context, cycle: block.from, until: block.until })
    }

    pub fn finished(&self) -> bool {
        self.columns[0].next == self.columns[0].bytes.len()
    }

    /// No later event of this CPU is earlier than this.
    pub fn bound(&self) -> u64 {
        if self.finished() { self.until } else { self.cycle }
    }

    /// Gives `sink` the next `limit` events, or all that are left.
    #[inline]
    pub fn decode(&mut self, limit: usize, mut sink: impl FnMut(Event)) -> Result<()> {
        let [tags, delays, shapes, addresses] = &mut self.columns;
        let (mut context, mut cycle) = (self.context, self.cycle);
        let batch = &tags.bytes[tags.next..];
        let batch = &batch[..limit.min(batch.len())];
        tags.next += batch.len();
        for &tag in batch {
            let mut delay = u64::from(tag >> DELAY_SHIFT);
            if delay == LONG_DELAY {
                delay = delay.saturating_add(delays.varint());
            }
            let Some(later) = cycle.checked_add(delay) else { return Err(Self::INCONSISTENT) };
            cycle = later;
            let access = match tag & KIND_MASK {
                READ => Access::Read,
                WRITE => Access::Write,
                FETCH => Access::Fetch,
                _ => {
                    sink(Event { cycle, kind: Self::other(shapes.varint(), addresses.varint())? });
                    continue;
                }
            };
            let (address, shape) =
                self.predictor.step(&mut context, access == Access::Fetch, |predicted, base| {
                    if tag & SURPRISE == 0 {
                        return predicted;
                    }
                    let folded = addresses.varint();
                    let distance = folded >> 1 ^ (folded & 1).wrapping_neg();
                    (base.wrapping_add(distance), shapes.varint() as Shape)
                });
            let (size, segment) = ((shape >> 2) as u16, SEGMENTS[shape as usize % SEGMENTS.len()]);
            let kind = EventKind::Reference(Reference { address, size, access, segment });
            sink(Event { cycle, kind });
        }
        (self.context, self.cycle) = (context, cycle);
        let overrun = self.columns.iter().any(|column| column.next > column.bytes.len());
        if overrun || cycle > self.until { Err(Self::INCONSISTENT) } else { Ok(()) }
    }

    #[cold]
    fn other(code: u64, object: u64) -> Result<EventKind> {
        Ok(match code {
            0 => EventKind::ThreadCreate(object),
            1 => EventKind::ThreadExit(object),
            2 => EventKind::Lock(object),
            3 => EventKind::Unlock(object),
            4 => EventKind::Barrier(object),
            5 => EventKind::Halted(object),
            _ => return Err(Error::Damaged("an event is of no known kind")),
        })
    }
}
