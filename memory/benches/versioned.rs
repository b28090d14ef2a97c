//! Version-controlled memory against copying the whole state, as the state grows.
//!
//! `cargo bench -p twinplane-memory --bench versioned`
//!
//! A round is four events, each a mark and twenty accesses, then a rollback of two of them and an
//! advance. The accesses stay within 4 KB, so only the size of the state varies.

use std::hint::black_box;
use std::time::{Duration, Instant};

use twinplane_memory::versioned::{Mark, VersionError, VersionedMemory};

const EVENTS: usize = 4;
const ACCESSES: u64 = 20;
const ACTIVE_BYTES: u64 = 4096;
const TIME: Duration = Duration::from_millis(300);

/// Each event's accesses: an address, and whether it is written.
fn accesses(seed: &mut u64) -> impl Iterator<Item = (u64, bool)> {
    (0..ACCESSES).map(move |number| {
        *seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        ((*seed >> 33) % (ACTIVE_BYTES / 8) * 8, number % 5 == 0)
    })
}

/// Nanoseconds for one call of `work`, in the fastest of its batches.
fn time(
    batch: u32,
    mut work: impl FnMut() -> Result<(), VersionError>,
) -> Result<f64, VersionError> {
    let (start, mut best) = (Instant::now(), Duration::MAX);
    while start.elapsed() < TIME {
        let start = Instant::now();
        (0..batch).try_for_each(|_| work())?;
        best = best.min(start.elapsed());
    }
    Ok(best.as_secs_f64() * 1e9 / f64::from(batch))
}

/// The time of a mark with a rollback, and of a round.
fn versioned(size: usize) -> Result<(f64, f64), VersionError> {
    let mut memory: VersionedMemory = VersionedMemory::new(size as u64)?;
    memory.preload(0, &vec![1; size])?;
    let first = memory.mark();
    let pair = time(1000, || {
        black_box(&mut memory).mark();
        black_box(&mut memory).rollback(first)
    })?;
    let (mut seed, mut word) = (1, [0; 8]);
    let round = time(100, || {
        let mut marks: [Mark; EVENTS] = [first; EVENTS];
        for mark in &mut marks {
            *mark = memory.mark();
            for (address, write) in accesses(&mut seed) {
                if write { memory.write(address, &word) } else { memory.read(address, &mut word) }?;
            }
        }
        memory.rollback(marks[EVENTS / 2])?;
        memory.advance(marks[EVENTS / 2])
    })?;
    Ok((pair, round))
}

/// The same, with buffers that are allocated beforehand.
fn copying(size: usize) -> Result<(f64, f64), VersionError> {
    let mut state = vec![1u8; size];
    let mut copies = vec![state.clone(); EVENTS];
    let batch = (1 + (1 << 20) / size) as u32;
    let pair = time(batch, || {
        copies[0].copy_from_slice(black_box(&state));
        state.copy_from_slice(black_box(&copies[0]));
        Ok(())
    })?;
    let (mut seed, mut word) = (1, [0; 8]);
    let round = time(batch, || {
        for copy in &mut copies {
            copy.copy_from_slice(black_box(&state));
            for (address, write) in accesses(&mut seed) {
                let bytes = &mut state[address as usize..][..8];
                if write { bytes.copy_from_slice(&word) } else { word.copy_from_slice(bytes) }
            }
        }
        state.copy_from_slice(black_box(&copies[EVENTS / 2]));
        Ok(())
    })?;
    Ok((pair, round))
}

fn main() -> Result<(), VersionError> {
    println!("| state | mark and rollback (ns) | by copying | round (ns) | by copying |");
    println!("| --- | --- | --- | --- | --- |");
    for size in [4 << 10, 64 << 10, 1 << 20, 16 << 20, 64 << 20] {
        let ((pair, round), (copied_pair, copied_round)) = (versioned(size)?, copying(size)?);
        let kilobytes = size >> 10;
        println!(
            "| {kilobytes} KB | {pair:.1} | {copied_pair:.0} | {round:.0} | {copied_round:.0} |"
        );
    }
    Ok(())
}
