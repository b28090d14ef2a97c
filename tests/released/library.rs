//! Every item that the library exports, used as another crate would, with its type written out.

use std::fmt::Debug;
use std::hash::Hash;

use twinplane::events::{Event, EventKind, Model, Reference, Segment};
use twinplane::{
    Backplane, CacheStatistics, CpuStatistics, Ending, Error, ErrorKind, Interrupter, Machine,
    MachineBuilder, Outcome, Program, Run, Span, Statistics,
};

use crate::common::keys::{assert_keeps_keys, fixture};
use crate::common::{Guest, Twinplane, repository, scratch};

/// The traits that users may rely on, among them those that the compiler grants unasked.
const _: () = {
    const fn shared<T: Clone + Debug + Send + Sync + Unpin>() {}
    const fn plain<T: Copy + Debug + Eq + Hash + Send + Sync>() {}
    const fn sent<T: Debug + Send>() {}
    const fn error<T: std::error::Error + 'static>() {}
    shared::<(Machine, MachineBuilder, Program, Interrupter, Outcome, Ending, Error)>();
    shared::<(Statistics, Span, CpuStatistics, CacheStatistics)>();
    plain::<(Backplane, ErrorKind, Event, EventKind, Reference, Segment)>();
    sent::<Run>();
    error::<Error>();
};

#[test]
fn the_library_gives_the_statistics_that_the_command_does() -> Result<(), Error> {
    let builder: MachineBuilder = Machine::builder().preset("server").toml("cpus = 1");
    let builder = builder.file(repository("tests/fixtures/machine-1.toml"));
    let machine = builder.cpus(2).backplane(Backplane::Active).set("dcache.size", 8192).build()?;
    assert_eq!(machine.get("backplane"), Some("active".to_owned()));
    let program = Program::open("sharetest")?;
    let run = Run::new(&machine, &program).args(["--short"]).env("A", "b").seed(3);
    let outcome: Outcome = run.threads(1).check(true).inherit_stdio().stdin("").execute()?;

    let folder = scratch();
    std::fs::write(folder.path().join("machine.toml"), machine.to_toml()).unwrap();
    let command =
        Twinplane::run(program.name()).options("--machine machine.toml --env A=b --seed 3");
    let command = command.guest_args(["--short"]).dir(&folder).succeed();
    assert_eq!((outcome.ending(), outcome.status()), (&Ending::Exited(0), 0_u8));
    assert_eq!([outcome.stdout(), outcome.stderr()], [command.stdout.as_bytes(), b""]);

    let statistics: &Statistics = outcome.statistics();
    assert_eq!(command.statistic("simulated.digest"), statistics.digest());
    assert!(!statistics.is_partial() && statistics.host_seconds() > 0_f64);
    let json = serde_json::from_str(&statistics.to_json()).unwrap();
    assert_keeps_keys(&json, &fixture("statistics-1.json"));
    for (span, key) in [(statistics.whole_run(), "simulated"), (statistics.roi(), "simulated.roi")]
    {
        let count = |rest: &str| command.number(&format!("{key}.{rest}"));
        assert_eq!([span.cycles(), span.instructions()], ["cycles", "instructions"].map(count));
        assert_eq!(span.cpus().len(), 2);
        let cpu: CpuStatistics = span.cpus().last().unwrap();
        let count = |rest: &str| count(&format!("cpus.1.{rest}"));
        let counts = [cpu.cycles(), cpu.instructions(), cpu.issue_cycles()];
        assert_eq!(counts, ["cycles", "instructions", "issue"].map(count));
        for (cause, cycles) in cpu.stalls() {
            assert_eq!([cycles, cpu.stall(cause).unwrap()], [count(&format!("stalls.{cause}")); 2]);
        }
        let CacheStatistics { accesses, misses, .. } = cpu.cache("ecache").unwrap();
        assert_eq!(
            [accesses, misses],
            ["caches.ecache.accesses", "caches.ecache.misses"].map(count)
        );
    }
    Ok(())
}

#[test]
fn each_ending_and_error_keeps_its_kind() -> Result<(), Error> {
    let elf = Guest::from_text("crash.c", "int main(void) { *(volatile int *)0 = 1; }").build();
    let program = Program::from_bytes("crash", &std::fs::read(elf).unwrap())?;
    let (machine, folder) = (Machine::builder().backplane(Backplane::None).build()?, scratch());
    let run = || Run::new(&machine, &program).current_dir(folder.path()).allow(folder.path());

    match run().roi("main", "exit").execute()?.ending() {
        Ending::Killed { signal: 11_u8, message, .. } => assert!(message.contains("main")),
        Ending::Failed(reason) => panic!("{reason}"),
        other => panic!("{other:?}"),
    }
    assert_eq!(run().max_cycles(100_u64).execute()?.ending(), &Ending::CycleLimit);
    let stopped = run();
    stopped.interrupter().interrupt();
    assert_eq!(stopped.execute()?.ending(), &Ending::Interrupted);

    let impossible = Machine::builder().backplane(Backplane::Passive).cpus(0).build();
    assert_eq!(impossible.unwrap_err().kind(), ErrorKind::Machine);
    assert_eq!(Program::from_bytes("text", b"text").unwrap_err().kind(), ErrorKind::Program);
    assert_eq!(run().roi("main", "missing").execute().unwrap_err().kind(), ErrorKind::Run);
    Ok(())
}

#[test]
fn a_model_still_hears_each_kind_of_event() -> Result<(), Error> {
    let mut heard = std::collections::BTreeSet::new();
    let model: &mut (dyn Model + Send) = &mut |&Event { cycle, cpu, thread, kind, .. }: &Event| {
        let _: (u64, usize, u64) = (cycle, cpu, thread);
        heard.insert(match kind {
            EventKind::Fetch(Reference { size: 4_u64, segment: Segment::Text, .. }) => "fetch",
            EventKind::Read(Reference { segment: Segment::Data | Segment::Shared, .. }) => "read",
            EventKind::Write(Reference { segment: Segment::Stack, .. }) => "write",
            EventKind::Write(Reference { address: 1_u64.., atomic: true, .. }) => "atomic",
            EventKind::ThreadCreate(1_u64..) => "create",
            EventKind::ThreadExit(1_u64..) => "exit",
            EventKind::Lock(1_u64..) => "lock",
            EventKind::Unlock(1_u64..) => "unlock",
            EventKind::Barrier(1_u64..) => "barrier",
            EventKind::Halted(0_u64..) => "halted",
            _ => return 0,
        });
        0_u64
    };
    let (machine, program) = (Machine::default(), Program::open("hashtable")?);
    Run::new(&machine, &program).args(["--short"]).execute_with(model)?;
    let all = "atomic barrier create exit fetch halted lock read unlock write";
    assert_eq!(Vec::from_iter(heard).join(" "), all);
    Ok(())
}
