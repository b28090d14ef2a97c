//! The limits of docs/limits.md, each tried with little address space and processor time.

mod common;

use std::fs;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use common::{BINARY, Guest, Twinplane, scratch};

const MEBIBYTE: usize = 1 << 20;

fn guest() -> PathBuf {
    Guest::new("programs/limits.c").flags(["-pthread"]).build()
}

/// A script with so many MiB of address space, in which `$1` is the guest. A command that is
/// still at work after a minute of processor time is killed.
fn confined(mebibytes: u64, script: &str) -> Twinplane {
    let limits = format!("ulimit -v {}; ulimit -t 60", mebibytes << 10);
    Twinplane::shell(&format!("{limits}; {script}")).args([guest()])
}

fn run_case(mebibytes: u64, options: &str, case: &str) -> Twinplane {
    let run = format!("twinplane run \"$1\" -q --backplane none --threads 1 {options} -- {case}");
    confined(mebibytes, &run)
}

#[test]
fn a_program_is_refused_more_of_each_thing_at_its_limit() {
    for case in ["mappings", "threads", "pipes", "copies_of_proc", "signals_and_timers"] {
        assert_eq!(run_case(2000, "", case).succeed().stdout, "passed\n");
    }
}

#[test]
fn a_program_that_uses_up_the_hosts_descriptors_still_gets_its_statistics() {
    let script =
        "ulimit -n 40; twinplane run \"$1\" --stats s.json -- host_files && test -s s.json";
    confined(1000, script).succeed();
}

#[test]
fn a_program_that_wants_too_much_memory_is_refused_and_then_stopped() {
    for (case, output) in [("greed", "refused\n"), ("greedy_read", "")] {
        let run = run_case(1000, "--set memory.size=64M", case).exit(125);
        assert_eq!(run.says(&["out of guest memory", "64 MiB", "memory.size"]).stdout, output);
        let run = run_case(500, "", case).exit(125);
        assert_eq!(run.says(&["out of host address space", "ulimit -v"]).stdout, output);
    }
}

#[test]
fn the_default_machine_gives_the_same_result_in_far_less_address_space_than_its_memory() {
    let script = "twinplane run itsolve -q --backplane active --stats - -- 20 3 | grep digest";
    assert_eq!(confined(500, script).succeed().stdout, Twinplane::shell(script).succeed().stdout);
}

#[test]
fn any_allocation_that_the_host_refuses_gives_the_cure() {
    let scripts = [
        "twinplane run empty --cpus 64 --set ecache.size=64M --set ecache.line=64 --set ecache.ways=16",
        "echo 0 0 | twinplane trace cache --size 2G",
        "truncate -s 1G large; twinplane run ./large",
    ];
    for script in scripts {
        confined(300, script).exit(125).says(&["out of host memory", "ulimit -v"]);
    }
}

#[test]
fn what_is_too_large_or_endless_is_refused_with_its_limit() {
    let long_line = "{ echo 0 0; tr '\\0' 0 </dev/zero; }";
    let terms = ["uniform:1,2"; 33].join("+");
    let refusals = [
        ("twinplane run empty --cpus 65", 2, "from 1 to 64"),
        ("twinplane run empty --threads 4097", 2, "from 1 to 4096"),
        ("twinplane run empty --set memory.size=33G", 125, "to 32 GiB"),
        ("twinplane run empty --cpus 64 --set ecache.size=128M", 125, "limit of 4 GiB"),
        ("truncate -s 1025M large; twinplane run ./large", 125, "limit is 1073741824"),
        ("truncate -s 1025M large; twinplane boot large", 125, "limit is 1073741824"),
        ("twinplane run /dev/zero", 125, "pipe or device"),
        ("mkfifo pipe; twinplane run ./pipe", 125, "pipe or device"),
        ("mkfifo pipe; twinplane boot pipe", 125, "pipe or device"),
        ("twinplane config --machine /dev/zero", 125, "larger than 1 MiB"),
        ("yes '#' | twinplane config --machine /dev/stdin", 125, "larger than 1 MiB"),
        ("twinplane trace cache /dev/zero", 125, "shorter than 1 MiB"),
        ("twinplane trace coherence /dev/zero", 125, "shorter than 1 MiB"),
        (&format!("{long_line} | twinplane trace dump"), 125, "line 2"),
        (&format!("{long_line} | gzip -1 | twinplane trace cache"), 125, "shorter than 1 MiB"),
        ("echo 0 1024 r 0 | twinplane trace coherence", 125, "from 0 to 1023"),
        ("echo 0 0 | twinplane trace cache --size 4G", 2, "at most 67108864 lines"),
        ("echo 0 0 | twinplane trace cache --size 2G --ways 1,2,4,8,16", 2, "268435456 lines"),
        (&format!("twinplane speedup --distribution {terms}"), 2, "at most 32 terms"),
        ("twinplane speedup --distribution /dev/zero", 2, "uniform:LOW,HIGH"),
        ("twinplane report /dev/zero --out page", 125, "more than 256 MiB"),
        ("twinplane determinism empty --input /dev/zero --out study", 125, "more than 256 MiB"),
    ];
    for (script, status, limit) in refusals {
        confined(1000, script).exit(status).says(&[limit]);
    }
}

#[test]
fn time_warp_on_fully_associative_caches_runs_no_further_ahead_than_it_can_save() {
    // Each of these 20,000 misses saves a set of 64 KiB.
    let misses = "seq -f '%.0f00' 20000 | sed 's/.*/& 0 r &/'";
    let script = format!("{misses} | twinplane trace coherence --ways 8192 --threads 1 --json");
    assert!(confined(450, &script).succeed().stdout.contains("\"misses\": 20000"));
}

#[test]
fn idle_cycles_that_sum_beyond_64_bits_stay_at_the_most() {
    let source = "#include <unistd.h>\nint main(void) { return sleep(2000000000); }";
    let sleeper = Guest::from_text("sleeper.c", source).build();
    let options = "--cpus 16 --profile --timeline timeline.json";
    let run = Twinplane::run(sleeper).options(options).succeed();
    assert_eq!(run.number("simulated.cpus.15.stalls.idle") / 900_000_000, 2_000_000_000);
    assert_eq!(run.number("simulated.stalls.idle"), u64::MAX);
}

#[test]
fn a_machine_file_may_be_as_large_as_its_limit() {
    let folder = scratch();
    let text = format!("cpus = 3\n{}", "#".repeat(MEBIBYTE - 9));
    fs::write(folder.path().join("machine"), text).unwrap();
    let run = confined(300, "twinplane config --machine machine").dir(&folder).succeed();
    assert!(run.stdout.contains("cpus = 3"), "{run}");
}

#[test]
fn ctrl_c_cuts_a_long_system_call_short() {
    for call in ["read", "write"] {
        let mut command = Command::new(BINARY);
        command.args(["run", "-q"]).arg(guest()).args(["--", "long_call", call]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let (mut child, mut data) = (command.spawn().unwrap(), vec![0; MEBIBYTE]);
        let (mut input, mut output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
        let mut transfer = || match call {
            "read" => input.write_all(&data).is_ok(),
            _ => output.read_exact(&mut data).is_ok(),
        };
        assert!(transfer());
        Twinplane::shell(&format!("kill -INT {}", child.id())).succeed();
        let moved = (0..1024).take_while(|_| transfer()).count();
        assert_eq!(child.wait().unwrap().code(), Some(130));
        assert!(moved < 1000, "the call went on for {moved} MiB of its 1024");
    }
}
