//! CPUs with direct-mapped write-back caches on one snooping bus, which serves a miss at a time.
//!
//! `cargo run --release --example shared_bus -- PROGRAM [ARGS]...`

use std::error::Error;

use twinplane::events::{Event, EventKind, Model};
use twinplane::{Ending, Machine, Program, Run};

const LINE_BYTES: u64 = 32;
const LINES: usize = 2048;
/// The cycles for which a transaction holds the bus.
const TRANSACTION: u64 = 20;

#[derive(Clone, Copy, PartialEq)]
enum Line {
    Invalid,
    Shared(u64),
    Modified(u64),
}

struct Bus {
    caches: Vec<[Line; LINES]>,
    free_at: u64,
    busy: u64,
}

impl Model for Bus {
    fn event(&mut self, event: &Event) -> u64 {
        let (line, write) = match event.kind {
            EventKind::Fetch(at) | EventKind::Read(at) => (at.address / LINE_BYTES, false),
            EventKind::Write(at) => (at.address / LINE_BYTES, true),
            _ => return 0,
        };
        let (set, shared, modified) =
            (line as usize % LINES, Line::Shared(line), Line::Modified(line));
        let held = self.caches[event.cpu][set];
        if held == modified || held == shared && !write {
            return 0;
        }
        for cache in &mut self.caches {
            if cache[set] == shared || cache[set] == modified {
                cache[set] = if write { Line::Invalid } else { shared };
            }
        }
        self.caches[event.cpu][set] = if write { modified } else { shared };

        // Events come in order of time, so the bus is first come, first served.
        let writebacks = u64::from(matches!(held, Line::Modified(_)));
        let cycles = TRANSACTION * (1 + writebacks);
        self.busy += cycles;
        self.free_at = self.free_at.max(event.cycle) + cycles;
        self.free_at - event.cycle
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args_os();
    let program = Program::open(args.nth(1).ok_or("usage: shared_bus PROGRAM [ARGS]...")?)?;
    let args: Vec<_> = args.collect();

    println!("CPUs  cycles of the region  bus busy, whole run");
    for cpus in [1, 2, 4, 8] {
        let machine = Machine::builder().cpus(cpus).build()?;
        let mut bus = Bus { caches: vec![[Line::Invalid; LINES]; cpus], free_at: 0, busy: 0 };
        let outcome = Run::new(&machine, &program).args(&args).execute_with(&mut bus)?;
        if *outcome.ending() != Ending::Exited(0) {
            return Err(format!("the program ended so: {:?}", outcome.ending()).into());
        }
        let statistics = outcome.statistics();
        let busy = 100.0 * bus.busy as f64 / statistics.whole_run().cycles() as f64;
        println!("{cpus:4}  {:20}  {busy:18.1}%", statistics.roi().cycles());
    }
    Ok(())
}
