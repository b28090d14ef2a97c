//! Time partitioning gives the counts of a plain LRU cache.

use std::collections::HashMap;

use proptest::prelude::*;
use twinplane_trace::cache::{Contents, Options, Report, plot, simulate};
use twinplane_trace::{Access, EventKind, Geometry, Trace};

use crate::{file, piped, random, record, reference, sorted};

/// References and misses of (address, size) pairs, with a list for each set.
fn model(references: impl IntoIterator<Item = (u64, u64)>, cache: Geometry) -> (u64, u64) {
    let mut sets = HashMap::<u64, Vec<u64>>::new();
    let (mut count, mut misses) = (0, 0);
    for (address, size) in references {
        for line in address / cache.line()..=(address + size - 1) / cache.line() {
            let set = sets.entry(line % cache.sets() as u64).or_default();
            count += 1;
            misses += u64::from(!set.contains(&line));
            set.retain(|&held| held != line);
            set.insert(0, line);
            set.truncate(cache.ways());
        }
    }
    (count, misses)
}

fn run(trace: Trace, cache: Geometry, options: Options) -> Report {
    simulate(trace, &[cache], &options).unwrap()[0]
}

fn geometry() -> impl Strategy<Value = Geometry> {
    (0..4u32, prop::sample::select(vec![1, 2, 3, 4, 8, 12]), 2..6u32).prop_map(
        |(sets, ways, line)| Geometry::new(ways << sets << line, ways, 1 << line).unwrap(),
    )
}

fn options() -> impl Strategy<Value = Options> {
    (1..4usize, prop::option::weighted(0.9, prop_oneof![1..12u64, 1..500u64, Just(u64::MAX)]))
        .prop_map(|(threads, partitions)| Options { threads, partitions, ..Options::default() })
}

proptest! {
    #[test]
    fn any_partitioning_of_din_is_exact(
        references in prop::collection::vec((0..1500u64, 1..40u64), 0..200),
        cache in geometry(),
        options in options(),
    ) {
        let text: String = references.iter().map(|(at, size)| format!("w {at:x} {size:x}\n")).collect();
        let (stored, (count, misses)) = (file(&text), model(references, cache));
        for trace in [Trace::open(stored.path()), piped(text)] {
            let report = run(trace.unwrap(), cache, options);
            prop_assert_eq!((report.references, report.hits, report.misses), (count, count - misses, misses));
            prop_assert!((report.misses_lower_bound..=report.misses_upper_bound).contains(&misses));
        }
    }

    #[test]
    fn any_partitioning_of_a_recording_is_exact(
        cpus in prop::collection::vec(prop::collection::vec((0..40u64, 0..1500u64), 0..40), 1..4),
        slice in 5..100usize,
        cache in geometry(),
        options in options(),
    ) {
        let cpus: Vec<Vec<_>> = cpus.into_iter().map(|mut list| {
            list.sort_by_key(|&(cycle, _)| cycle);
            list.into_iter().map(|(cycle, at)| reference(cycle, Access::Read, at)).collect()
        }).collect();
        let expected = model(sorted(&cpus).iter().map(|(_, event)| match event.kind {
            EventKind::Reference(reference) => (reference.address, 1),
            _ => unreachable!(),
        }), cache);
        let bytes = record(&cpus, slice);
        let stored = file(&bytes);
        for trace in [Trace::open(stored.path()), piped(bytes)] {
            let report = run(trace.unwrap(), cache, options);
            prop_assert_eq!((report.references, report.misses), expected);
        }
    }
}

#[test]
fn the_papers_example_resimulates_four_references_and_finds_one_hit() {
    // The first part leaves A1 A2 A3 A4, and the second asks for B1, A3, B3 and B4.
    let stored = file("0 a40\n0 a30\n0 a20\n0 a10\n0 b10\n0 a30\n0 b30\n0 b40\n");
    let options = Options { partitions: Some(2), ..Options::default() };
    let report =
        run(Trace::open(stored.path()).unwrap(), Geometry::new(64, 4, 16).unwrap(), options);
    assert_eq!((report.misses_lower_bound, report.misses, report.misses_upper_bound), (4, 7, 8));
    assert_eq!((report.partitions, report.resimulated), (2, 4));
}

fn long_trace() -> (Vec<u64>, String) {
    let mut random = random(7);
    let addresses: Vec<u64> = (0..700_000).map(|_| random(1 << 16) * 4).collect();
    let text = addresses.iter().map(|address| format!("0 {address:x}\n")).collect();
    (addresses, text)
}

#[test]
fn a_long_stream_is_cut_as_it_arrives() {
    let ((addresses, text), cache) = (long_trace(), Geometry::new(1 << 16, 2, 32).unwrap());
    let report = run(piped(text).unwrap(), cache, Options { threads: 2, ..Options::default() });
    assert_eq!((report.references, report.misses), model(addresses.iter().map(|&a| (a, 1)), cache));
    assert!(report.partitions > 1);
}

#[test]
fn sampling_estimates_the_miss_ratio_and_says_so() {
    // Uniform references to four times the cache's size miss three times in four.
    let cache = Geometry::new(1 << 16, 2, 32).unwrap();
    let options = Options { sample: Some(8), partitions: Some(3), ..Options::default() };
    let report = run(piped(long_trace().1).unwrap(), cache, options);
    assert!(report.estimate && (report.miss_ratio - 0.75).abs() < 0.02, "{report:?}");
    let sample = report.sample.unwrap();
    assert_eq!((report.references, sample.sets), (700_000, 128));
    assert!(sample.references.abs_diff(700_000 / 8) < 2000);
}

#[test]
fn references_can_be_chosen_by_kind_and_by_cpu() {
    let text = "1 0 i 0\n1 1 r 0\n2 0 i 4\n3 0 w 40\n4 1 i 80\n";
    let count = |contents, cpu| {
        let options = Options { contents, cpu, ..Options::default() };
        run(piped(text).unwrap(), Geometry::new(1024, 1, 32).unwrap(), options).references
    };
    assert_eq!(count(Contents::Instructions, None), 3);
    assert_eq!(count(Contents::Data, None), 2);
    assert_eq!(count(Contents::Data, Some(1)), 1);
}

#[test]
fn the_highest_address_is_like_any_other() {
    let text = "0 ffffffffffffffff\nr ffffffffffffffff 8\n0 0\n";
    let report = run(piped(text).unwrap(), Geometry::new(8, 2, 4).unwrap(), Options::default());
    assert_eq!((report.hits, report.misses), (1, 2));
}

#[test]
fn impossible_caches_are_refused() {
    for (size, ways, line) in [
        (0, 1, 32),
        (1024, 0, 32),
        (1024, 1, 24),
        (1024, 3, 32),
        (64, u64::MAX, 32),
        (1 << 60, 1, 32),
    ] {
        assert!(Geometry::new(size, ways, line).is_err(), "{size} {ways} {line}");
    }
}

#[test]
fn the_plot_names_each_size_and_associativity() {
    let caches = [(1024, 1), (4096, 1), (1024, 2), (4096, 2)]
        .map(|(size, ways)| Geometry::new(size, ways, 32).unwrap());
    let reports =
        simulate(piped("0 0\n0 400\n0 0\n").unwrap(), &caches, &Options::default()).unwrap();
    assert_eq!(reports.iter().map(|report| report.misses).collect::<Vec<_>>(), [3, 2, 2, 2]);
    let svg = plot(&reports).unwrap();
    for label in ["1K", "4K", "1-way, 32-byte lines", "2-way, 32-byte lines"] {
        assert!(svg.contains(label), "{label}");
    }
}
