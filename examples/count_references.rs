//! Counts a program's references by segment, and its other events by kind.
//!
//! `cargo run --release --example count_references -- PROGRAM [ARGS]...`

use std::collections::BTreeMap;
use std::error::Error;
use std::process::ExitCode;

use twinplane::events::{Event, EventKind, Model, Segment};
use twinplane::{Machine, Program, Run};

#[derive(Default)]
struct Counter {
    /// Fetches, reads and writes.
    references: BTreeMap<Segment, [u64; 3]>,
    others: BTreeMap<&'static str, u64>,
}

impl Model for Counter {
    fn event(&mut self, event: &Event) -> u64 {
        let count = match event.kind {
            EventKind::Fetch(at) => &mut self.references.entry(at.segment).or_default()[0],
            EventKind::Read(at) => &mut self.references.entry(at.segment).or_default()[1],
            EventKind::Write(at) => &mut self.references.entry(at.segment).or_default()[2],
            EventKind::ThreadCreate(_) => self.others.entry("threads").or_default(),
            EventKind::Lock(_) => self.others.entry("locks").or_default(),
            EventKind::Barrier(_) => self.others.entry("barriers").or_default(),
            EventKind::Halted(_) => self.others.entry("halts").or_default(),
            _ => return 0,
        };
        *count += 1;
        0
    }
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let mut args = std::env::args_os().skip(1);
    let program = Program::open(args.next().ok_or("usage: count_references PROGRAM [ARGS]...")?)?;
    let (machine, mut counter) = (Machine::default(), Counter::default());
    let run = Run::new(&machine, &program).args(args).inherit_stdio();
    let outcome = run.execute_with(&mut counter)?;

    println!("{:8} {:>12} {:>12} {:>12}", "segment", "fetches", "reads", "writes");
    for (segment, [fetches, reads, writes]) in counter.references {
        println!("{:8} {fetches:12} {reads:12} {writes:12}", format!("{segment:?}"));
    }
    for (name, count) in counter.others {
        println!("{name:8} {count:12}");
    }
    Ok(outcome.status().into())
}
