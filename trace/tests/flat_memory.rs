//! Memory stays flat as a trace grows. This is a program of its own, so that the process's peak
//! belongs to the one test.
#![cfg(target_os = "linux")]

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use twinplane_trace::recording::Writer;
use twinplane_trace::{Access, Event, EventKind, Geometry, Reference, Segment, Trace};
use twinplane_trace::{cache, coherence};

const SHORT: u64 = 300_000;
/// Keeping 4 bytes for each further reference would take more than this.
const ALLOWED_GROWTH_KB: u64 = 10_000;

fn peak_kb() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse().unwrap()
}

/// Writes and simulates each format. The recording has an idle CPU, and the multiprocessor text
/// gives one CPU after the other: the hard cases for a merge.
fn exercise(folder: &Path, references: u64) {
    let paths = ["din", "text", "recording"].map(|name| folder.join(name));
    let [mut din, mut text, file] =
        paths.each_ref().map(|p| BufWriter::new(File::create(p).unwrap()));
    let mut writer = Writer::new(file, 3, "").unwrap().with_slice_events(50_000);
    for cycle in 0..references {
        let address = cycle.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48;
        writeln!(din, "0 {address:x}").unwrap();
        writeln!(text, "{} {} r {address:x}", cycle % (references / 2), cycle / (references / 2))
            .unwrap();
        let reference =
            Reference { address, size: 1, access: Access::Read, segment: Segment::Data };
        let event = Event { cycle, kind: EventKind::Reference(reference) };
        writer.append(cycle as usize % 2, &[event]).unwrap();
        writer.advance(cycle).unwrap();
    }
    writer.finish().unwrap();
    drop((din, text));
    let geometry = Geometry::new(64 << 10, 2, 32).unwrap();
    for path in &paths {
        let stream = || Trace::from_reader(File::open(path).unwrap()).unwrap();
        let options = cache::Options { threads: 1, ..Default::default() };
        assert_eq!(
            cache::simulate(stream(), &[geometry], &options).unwrap()[0].references,
            references
        );
        if stream().is_timed() {
            let options = coherence::Options::new(coherence::Protocol::Moesi, geometry);
            let report = coherence::simulate(stream(), &options).unwrap();
            assert_eq!(report.cpus.iter().map(|cpu| cpu.references).sum::<u64>(), references);
        }
    }
}

#[test]
fn ten_times_the_trace_takes_no_more_memory() {
    let folder = tempfile::tempdir().unwrap();
    exercise(folder.path(), SHORT);
    let short = peak_kb();
    exercise(folder.path(), 10 * SHORT);
    assert!(peak_kb() < short + ALLOWED_GROWTH_KB, "{short} KB, then {} KB", peak_kb());
}
