//! Version-controlled memory against a model that copies everything.

use proptest::prelude::*;
use twinplane_memory::versioned::{Mark, VersionError, VersionedMemory};

/// More than a page of lines, and not a whole number of them.
const SIZE: usize = 4200;

#[derive(Clone, Debug)]
enum Operation {
    Write(usize, Vec<u8>),
    Read(usize),
    Marks(usize),
    /// These count marks: back from the newest for a rollback, else on from the oldest.
    Rollback(usize),
    Advance(usize),
    ReadAt(usize, usize),
    WrittenSince(usize),
}

fn operation() -> impl Strategy<Value = Operation> {
    let address = || prop_oneof![0..48usize, 4070..SIZE - 40];
    prop_oneof![
        8 => (address(), prop::collection::vec(any::<u8>(), 0..40))
            .prop_map(|(address, bytes)| Operation::Write(address, bytes)),
        1 => address().prop_map(Operation::Read),
        6 => prop_oneof![Just(1), 1..20usize].prop_map(Operation::Marks),
        2 => prop_oneof![0..3usize, 0..60usize].prop_map(Operation::Rollback),
        1 => (0..60usize).prop_map(Operation::Advance),
        1 => (0..60usize, address()).prop_map(|(mark, address)| Operation::ReadAt(mark, address)),
        1 => (0..60usize).prop_map(Operation::WrittenSince),
    ]
}

fn read(memory: &mut VersionedMemory, address: usize, length: usize) -> Vec<u8> {
    let mut bytes = vec![0xaa; length];
    memory.read(address as u64, &mut bytes).unwrap();
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1000))]

    #[test]
    fn every_state_equals_a_full_copy(operations in prop::collection::vec(operation(), 0..200)) {
        let mut memory: VersionedMemory = VersionedMemory::new(SIZE as u64).unwrap();
        let mut state = vec![0; SIZE];
        state[..30].fill(7);
        memory.preload(0, &state[..30]).unwrap();
        // The lines written so far; and for each mark, the state and the length of that list.
        let mut written: Vec<u64> = Vec::new();
        let mut copies: Vec<(Mark, Vec<u8>, usize)> = vec![(memory.mark(), state.clone(), 0)];
        for operation in operations {
            match operation {
                Operation::Write(address, bytes) => {
                    memory.write(address as u64, &bytes).unwrap();
                    state[address..][..bytes.len()].copy_from_slice(&bytes);
                    written.extend((address..address + bytes.len()).map(|at| at as u64 / 16 * 16));
                }
                Operation::Read(at) => {
                    prop_assert_eq!(read(&mut memory, at, 40), &state[at..at + 40]);
                }
                Operation::Marks(count) => {
                    copies.extend((0..count).map(|_| (memory.mark(), state.clone(), written.len())));
                }
                Operation::Rollback(back) => {
                    copies.truncate(copies.len() - back % copies.len());
                    let (mark, copy, count) = copies.last().unwrap();
                    memory.rollback(*mark).unwrap();
                    state.clone_from(copy);
                    written.truncate(*count);
                }
                Operation::Advance(on) => {
                    copies.drain(..on % copies.len());
                    memory.advance(copies[0].0).unwrap();
                }
                Operation::ReadAt(on, at) => {
                    let (mark, copy, _) = &copies[on % copies.len()];
                    let mut bytes = [0xaa; 40];
                    memory.read_at(*mark, at as u64, &mut bytes).unwrap();
                    prop_assert_eq!(&bytes, &copy[at..at + 40]);
                }
                Operation::WrittenSince(on) => {
                    let (mark, _, count) = &copies[on % copies.len()];
                    let mut lines = written[*count..].to_vec();
                    lines.sort_unstable();
                    lines.dedup();
                    prop_assert_eq!(memory.written_since(*mark).unwrap(), lines);
                }
            }
        }
        prop_assert_eq!(read(&mut memory, 0, SIZE), state);
        for (mark, copy, _) in copies.into_iter().rev().step_by(7) {
            memory.rollback(mark).unwrap();
            prop_assert_eq!(read(&mut memory, 0, SIZE), copy);
        }
    }
}

#[test]
fn seldom_written_data_outlives_its_frame() {
    let mut memory: VersionedMemory = VersionedMemory::new(64).unwrap();
    memory.write(3, b"kept").unwrap();
    for _ in 0..100 {
        let mark = memory.mark();
        memory.advance(mark).unwrap();
    }
    assert_eq!(read(&mut memory, 3, 4), b"kept");
}

#[test]
fn marks_that_were_given_up_are_refused() {
    let mut memory: VersionedMemory = VersionedMemory::new(64).unwrap();
    let [first, second, third] = [(); 3].map(|()| memory.mark());
    memory.advance(second).unwrap();
    memory.rollback(second).unwrap();
    assert_eq!(memory.rollback(first), Err(VersionError::Forgotten));
    assert_eq!(memory.advance(third), Err(VersionError::Forgotten));
}

#[test]
fn an_access_past_the_end_changes_nothing() {
    let mut memory: VersionedMemory = VersionedMemory::new(64).unwrap();
    for address in [61, u64::MAX - 1] {
        let refusal = VersionError::OutOfRange { address, length: 4 };
        assert_eq!(memory.write(address, b"over"), Err(refusal));
    }
    assert_eq!(read(&mut memory, 0, 64), [0; 64]);
    assert!(VersionedMemory::<16>::new(u64::MAX).is_err());
}

#[test]
fn a_rollback_costs_the_rb_cache_only_the_lines_that_it_restores() {
    let mut memory: VersionedMemory = VersionedMemory::new(64).unwrap();
    memory.model_rb_cache();
    // Two misses that search frame 0 alone, then a hit in frame 20.
    memory.write(0, &[1]).unwrap();
    memory.write(16, &[2]).unwrap();
    let mark = (0..20).map(|_| memory.mark()).last().unwrap();
    memory.write(16, &[3]).unwrap();
    memory.rollback(mark).unwrap();
    // The first line still hits. The second misses, and searches frames 20 to 0, in two areas.
    assert_eq!(read(&mut memory, 0, 1), [1]);
    assert_eq!(read(&mut memory, 16, 1), [2]);
    let counts = memory.rb_cache_counts().unwrap();
    assert_eq!((counts.accesses, counts.hits, counts.ordinary_hits), (5, 2, 3));
    assert_eq!((counts.frames_searched, counts.areas_searched), (1 + 1 + 21, 1 + 1 + 2));
}

#[test]
fn an_advance_to_the_mark_of_an_area_frees_the_versions_before_it() {
    const LINE: usize = 1024;
    const VERSIONS: usize = 100;
    let mut memory = VersionedMemory::<LINE>::new(LINE as u64).unwrap();
    let write = |version| {
        memory.write(0, &[version as u8]).unwrap();
        memory.mark_area()
    };
    let marks: Vec<_> = (0..VERSIONS).map(write).collect();
    for (version, &mark) in marks.iter().enumerate() {
        memory.advance(mark).unwrap();
        let mut byte = [0];
        memory.read_at(mark, 0, &mut byte).unwrap();
        assert_eq!(usize::from(byte[0]), version);
        let (kept, bytes) = ((VERSIONS - 1 - version) * LINE, memory.history_bytes());
        assert!((kept..kept * 3 / 2 + 6 * LINE).contains(&bytes), "{bytes} bytes hold {kept}");
    }
}
