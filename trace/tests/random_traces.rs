//! Random traces in every format and wrapping, whole and damaged: each is refused, or gives the
//! same counts whichever way it is simulated.

use std::io::{Cursor, Write};
use std::path::Path;

use twinplane_fuzz::{Random, campaign};
use twinplane_trace::coherence::{self, Method, Protocol};
use twinplane_trace::dump::{self, Format};
use twinplane_trace::recording::Writer;
use twinplane_trace::{Access, Event, EventKind, Geometry, Reference, Segment, Trace, cache};

const WORDS: [&str; 20] = [
    " ",
    "\t",
    "\n",
    "\r",
    "\r\n",
    "\0",
    "#",
    "//",
    ";",
    "0x",
    "r",
    "W",
    "i",
    "m",
    "c",
    "f",
    "0",
    "ffffffffffffffff",
    "\u{feff}",
    "\u{1a}",
];
// The layout of a recording, from docs/trace-formats.md.
const FIRST_FRAME: usize = 12;
const FRAME_HEAD: usize = 5;
const TRAILER: usize = 16;

fn event(random: &mut Random, cycle: u64) -> Event {
    let address = if random.one_in(8) { random.corner() } else { 8 * random.below(64) };
    let size = if random.one_in(64) { random.corner() as u16 } else { 4 };
    let access = random.pick(&[Access::Read, Access::Write, Access::Fetch]);
    let reference = Reference { address, size, access, segment: Segment::Shared };
    let kind =
        if random.one_in(16) { EventKind::Lock(address) } else { EventKind::Reference(reference) };
    Event { cycle, kind }
}

fn recording(random: &mut Random) -> Vec<u8> {
    let (mut bytes, cpus) = (Vec::new(), 1 + random.index(4));
    let slice = random.pick(&[5, 30, 1000]);
    let mut writer = Writer::new(&mut bytes, cpus, "random").unwrap().with_slice_events(slice);
    for cpu in 0..cpus {
        let mut cycle = 0u64;
        for _ in 0..random.below(40) {
            let delay = if random.one_in(50) { random.corner() } else { random.below(3) };
            cycle = cycle.saturating_add(delay);
            writer.append(cpu, &[event(random, cycle)]).unwrap();
        }
    }
    writer.finish().unwrap();
    bytes
}

/// Damages one frame, and gives it the right checksum, so that the damage gets further.
fn damage_frame(bytes: &mut [u8], random: &mut Random) {
    let (mut frames, mut start) = (Vec::new(), FIRST_FRAME);
    while start < bytes.len() - TRAILER {
        let length = u32::from_le_bytes(*bytes[start + 1..].first_chunk().unwrap()) as usize;
        frames.push((start, start + FRAME_HEAD + length));
        start += FRAME_HEAD + length + size_of::<u32>();
    }
    let (start, end) = random.pick(&frames);
    // Within a short stretch, or some part of the frame would nearly always give it away.
    let from = start + FRAME_HEAD + random.index(end - start - FRAME_HEAD);
    let to = end.min(from + random.pick(&[1, 8, 1000]));
    random.damage_binary(&mut bytes[from..to]);
    let mut crc = flate2::Crc::new();
    crc.update(&bytes[start..=start]);
    crc.update(&bytes[start + FRAME_HEAD..end]);
    bytes[end..][..size_of::<u32>()].copy_from_slice(&crc.sum().to_le_bytes());
}

fn file(random: &mut Random) -> Vec<u8> {
    let (mut bytes, damaged) = (recording(random), !random.one_in(4));
    match random.pick(&[
        None,
        None,
        Some(Format::Text),
        Some(Format::Din),
        Some(Format::ExtendedDin),
    ]) {
        None if damaged => damage_frame(&mut bytes, random),
        None => {}
        Some(format) => {
            let trace = Trace::from_reader(Cursor::new(std::mem::take(&mut bytes))).unwrap();
            dump::dump(trace, dump::Options { format, ..Default::default() }, &mut bytes).unwrap();
            if damaged {
                random.damage_text(&mut bytes, &WORDS);
            }
        }
    }
    while random.one_in(4) {
        bytes = match random.below(5) {
            0 => bytes.iter().flat_map(|&byte| [byte, 0]).collect(),
            1 | 2 => zstd::encode_all(&bytes[..], 1).unwrap(),
            _ => {
                let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
                gzip.write_all(&bytes).and_then(|()| gzip.finish()).unwrap()
            }
        };
    }
    match random.below(16) {
        0 => random.damage_binary(&mut bytes),
        1 => bytes.truncate(random.index(bytes.len() + 1)),
        _ => {}
    }
    bytes
}

/// Simulates one cache serially from a stream, and in parts from the file. Says whether it could.
fn simulate_cache(bytes: &[u8], path: &Path, random: &mut Random) -> bool {
    let caches = [Geometry::new(256, random.pick(&[1, 2, 16]), 16).unwrap()];
    let counts = |trace, options| {
        let report = cache::simulate(trace, &caches, &options)?[0];
        Ok((report.hits, report.misses))
    };
    let serial = Trace::from_reader(Cursor::new(bytes.to_vec()))
        .and_then(|trace| counts(trace, cache::Options::default()));
    let (threads, partitions) = (1 + random.index(2), random.pick(&[None, Some(2), Some(7)]));
    let options = cache::Options { threads, partitions, ..Default::default() };
    // Each way reads a part of a recording that the other skips, and may alone find it damaged.
    match (serial, Trace::open(path).and_then(|trace| counts(trace, options))) {
        (Ok(serial), Ok(parted)) => assert_eq!(serial, parted),
        _ => return false,
    }
    true
}

fn simulate_coherence(path: &Path, random: &mut Random) {
    let protocols = [Protocol::Berkeley, Protocol::Illinois, Protocol::Firefly, Protocol::Moesi];
    let options = coherence::Options {
        threads: 1 + random.index(2),
        run_ahead: random.pick(&[1, 8, 1000]),
        ..coherence::Options::new(random.pick(&protocols), Geometry::new(128, 2, 16).unwrap())
    };
    let warp = random.pick(&[Method::Log, Method::Versioned { rb_cache: false }]);
    let [serial, warped] = [Method::Serial, warp].map(|method| {
        let options = coherence::Options { method, ..options };
        let report = Trace::open(path).and_then(|trace| coherence::simulate(trace, &options));
        report.ok().map(|report| report.cpus)
    });
    assert_eq!(serial, warped);
}

#[test]
fn a_trace_is_refused_or_counts_the_same_every_way() {
    let (stored, mut accepted) = (tempfile::NamedTempFile::new().unwrap(), 0);
    let cases = campaign(1500, |seed| {
        let (random, path) = (&mut Random::new(seed), stored.path());
        let bytes = file(random);
        std::fs::write(path, &bytes).unwrap();
        accepted += u64::from(simulate_cache(&bytes, path, random));
        simulate_coherence(path, random);
        let from = random.corner();
        if let Ok(events) = Trace::open(path).and_then(|trace| trace.events(from)) {
            let cycles = events.map_while(Result::ok).map(|(_, event)| event.cycle);
            assert!([from].into_iter().chain(cycles).is_sorted());
        }
        let options = dump::Options { format: Format::ExtendedDin, ..Default::default() };
        let _ = Trace::open(path).and_then(|trace| dump::dump(trace, options, std::io::sink()));
    });
    let Some(cases) = cases else { return };
    assert!((cases / 5..cases * 4 / 5).contains(&accepted), "{accepted} of {cases} accepted");
}
