//! Compares `trace cache` with Dinero IV: the same counts, and how much sooner.
//!
//! `cargo bench -p twinplane-trace --bench dinero -- DINERO FILE.din`
//!
//! If the file does not exist, it is first filled with 10^8 synthetic references.

mod timing;

use std::error::Error;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;

use twinplane_trace::{Geometry, Trace, cache};

const REFERENCES: u64 = 100_000_000;
/// Size, ways and line. The first is timed, and all are checked.
const CACHES: [(u64, u64, u64); 4] =
    [(64 << 10, 4, 32), (8 << 10, 1, 16), (1 << 20, 2, 64), (32 << 10, 16, 128)];

/// Fetches in loops, mixed with a stack, an array walked in order and a heap used at random.
fn generate(path: &Path) -> std::io::Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    let (mut state, mut pc, mut element) = (1u64, 0, 0);
    for _ in 0..REFERENCES {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let (choice, random) = (state >> 58, state >> 24 & 0xffff_ffff);
        let write = u64::from(state >> 56 & 3 == 0);
        let (kind, address) = match choice {
            0..36 => {
                pc = if choice < 3 { random % 0x2000 } else { pc + 1 };
                (2, 0x10_0000 + 4 * pc)
            }
            36..48 => (write, 0x7fe_ffff_e000 + 8 * (random % 0x100)),
            48..61 => {
                element = (element + 1) % 0x10_0000;
                (write, 0x1000_0000 + 8 * element)
            }
            _ => (write, 0x4000_0000 + 8 * (random % 0x8_0000)),
        };
        writeln!(file, "{kind} {address:x}")?;
    }
    file.flush()
}

/// Dinero's references and misses.
fn dinero(program: &str, path: &Path, cache: Geometry) -> Result<(u64, u64), Box<dyn Error>> {
    let flags = format!(
        "-informat d -l1-usize {} -l1-uassoc {} -l1-ubsize {} -l1-urepl l -l1-uwalloc a",
        cache.size(),
        cache.ways(),
        cache.line()
    );
    let output = Command::new(program).args(flags.split(' ')).stdin(File::open(path)?).output()?;
    let text = String::from_utf8_lossy(&output.stdout);
    let total = |label: &str| {
        let row = text.lines().find_map(|line| line.trim().strip_prefix(label));
        let number = row.and_then(|row| row.split_whitespace().next()?.parse().ok());
        number.ok_or(format!("Dinero printed no {label}: {output:?}"))
    };
    Ok((total("Demand Fetches")?, total("Demand Misses")?))
}

fn ours(path: &Path, cache: Geometry, threads: usize) -> Result<(u64, u64), Box<dyn Error>> {
    let options = cache::Options { threads, ..Default::default() };
    let report = cache::simulate(Trace::open(path)?, &[cache], &options)?[0];
    Ok((report.references, report.misses))
}

fn main() -> Result<(), Box<dyn Error>> {
    let [program, path] = &timing::arguments()[..] else {
        return Err("usage: cargo bench -p twinplane-trace --bench dinero -- DINERO FILE".into());
    };
    let path = Path::new(path);
    if !path.exists() {
        generate(path)?;
    }
    for (number, (size, ways, line)) in CACHES.into_iter().enumerate() {
        let cache = Geometry::new(size, ways, line)?;
        let runs = if number == 0 { timing::RUNS } else { 1 };
        let (counts, [theirs, one, two]) = timing::race(
            runs,
            [&|| dinero(program, path, cache), &|| ours(path, cache, 1), &|| ours(path, cache, 2)],
        )?;
        let size = Geometry::format_size(size);
        println!(
            "{size}, {ways} ways, {line}-byte lines: (references, misses) = {counts:?} in all"
        );
        if number == 0 {
            println!("  Dinero     {theirs:.3} s");
            println!("  1 thread   {one:.3} s, {:.2} times Dinero's speed", theirs / one);
            println!("  2 threads  {two:.3} s, {:.2} times one thread's", one / two);
        }
    }
    Ok(())
}
