//! Compares Time Warp with the serial simulation, on the traces given.
//!
//! `cargo bench -p twinplane-trace --bench coherence -- FILE...`
//!
//! The caches are Qin and Baer's. The speedup is that of two threads over the better of the
//! serial simulation and Time Warp on one thread. Every run must give the same counts.

mod timing;

use std::error::Error;
use std::path::Path;

use twinplane_trace::coherence::{Method, Options, Protocol, simulate};
use twinplane_trace::{Geometry, Trace};

fn main() -> Result<(), Box<dyn Error>> {
    let files = timing::arguments();
    if files.is_empty() {
        return Err("usage: cargo bench -p twinplane-trace --bench coherence -- FILE...".into());
    }
    let geometry = Geometry::new(256 << 10, 2, 32)?;
    println!(
        "| trace | protocol | serial (s) | 1 thread | 2 threads | speedup | wasted work \
         | versioned, 2 threads | RB cache loss (points) | frames a miss |"
    );
    println!("{}|", "| --- ".repeat(10));
    for path in files.iter().map(Path::new) {
        for protocol in Protocol::ALL {
            let run = |method, threads| {
                let options = Options { method, threads, ..Options::new(protocol, geometry) };
                simulate(Trace::open(path)?, &options)
            };
            let counts = |method, threads| Ok(run(method, threads)?.cpus);
            let (_, [serial, one, two]) = timing::race(
                timing::RUNS,
                [&|| counts(Method::Serial, 1), &|| counts(Method::Log, 1), &|| {
                    counts(Method::Log, 2)
                }],
            )?;
            let logged = run(Method::Log, 2)?;
            let (agreed, [versioned]) =
                timing::race(1, [&|| counts(Method::Versioned { rb_cache: false }, 2)])?;
            if agreed != logged.cpus {
                return Err("the two ways of saving state give different counts".into());
            }
            let rb = run(Method::Versioned { rb_cache: true }, 2)?.rb_cache.ok_or("no CPUs")?;
            println!(
                "| {} | {protocol:?} | {serial:.3} | {one:.3} | {two:.3} | {:.2} | {:.1}% \
                 | {versioned:.3} | {:.2} | {:.1} |",
                path.file_name().unwrap_or_default().display(),
                serial.min(one) / two,
                100.0 * logged.wasted_work,
                100.0 * (rb.ordinary_hit_rate - rb.hit_rate),
                rb.frames_searched_per_miss,
            );
        }
    }
    Ok(())
}
