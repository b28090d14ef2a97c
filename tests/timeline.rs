//! `--timeline`, checked against the Trace Event Format and against the statistics.

mod common;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use common::keys::fixture;
use common::{Guest, Run, Twinplane, scratch};
use serde_json::Value;

struct Trace {
    run: Run,
    events: Vec<Value>,
}

fn record(command: Twinplane, status: i32) -> Trace {
    let folder = scratch();
    let run = command.dir(&folder).options("--timeline trace.json").exit(status);
    let file: Value = serde_json::from_slice(&fs::read(folder.path().join("trace.json")).unwrap())
        .expect("the timeline is JSON");
    assert_eq!(file["otherData"]["format"], 1);
    Trace { run, events: file["traceEvents"].as_array().unwrap().clone() }
}

fn sharing(options: &str) -> Twinplane {
    let guest = Guest::new("profile/sharing.c").flags(["-g", "-pthread"]).build();
    Twinplane::run(guest).options("--threads 1").options(options).guest_args(["slots"])
}

fn nanoseconds(microseconds: &Value) -> u64 {
    assert!(microseconds.as_f64().unwrap() >= 0.0);
    (microseconds.as_f64().unwrap() * 1000.0).round() as u64
}

impl Trace {
    fn with(&self, key: &'static str, value: &'static str) -> impl Iterator<Item = &Value> + Clone {
        self.events.iter().filter(move |event| event[key] == value)
    }

    fn nanoseconds(&self, cycles: u64) -> u64 {
        (cycles as f64 * 1e9 / self.run.number("config.clock_hz") as f64) as u64
    }

    /// The fields that the format asks of each phase; and slices on one track must not overlap.
    fn assert_well_formed(&self) {
        let ids = |event: &Value| (event["pid"].as_u64().unwrap(), event["tid"].as_u64().unwrap());
        let named: BTreeSet<_> = self.with("name", "thread_name").map(ids).collect();
        let end = self.nanoseconds(self.run.number("simulated.cycles")) + 1;
        let mut tracks: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for event in &self.events {
            assert!(event["name"].is_string() && event["pid"].is_u64(), "{event}");
            match event["ph"].as_str().unwrap() {
                "M" => assert!(event["args"]["name"].is_string(), "{event}"),
                "C" => {
                    assert!(event["args"].as_object().unwrap().values().all(Value::is_number));
                    assert!(nanoseconds(&event["ts"]) <= end, "{event}");
                }
                "X" => {
                    let (start, length) = (nanoseconds(&event["ts"]), nanoseconds(&event["dur"]));
                    assert!(named.contains(&ids(event)) && start + length <= end, "{event}");
                    tracks.entry(ids(event)).or_default().push((start, start + length));
                }
                other => panic!("unexpected phase {other}"),
            }
        }
        for (track, slices) in tracks {
            assert!(slices.is_sorted_by(|a, b| a.1 <= b.0), "{track:?} overlaps itself");
        }
    }
}

#[test]
fn a_timeline_is_well_formed_and_changes_no_result() {
    for backplane in ["passive", "active", "none"] {
        for (more, status) in [("", 0), ("--cpus 3 --profile", 0), ("--max-cycles 30001", 124)] {
            let options = format!("--backplane {backplane} {more}");
            let (trace, bare) = (record(sharing(&options), status), sharing(&options).exit(status));
            trace.assert_well_formed();
            assert_eq!(trace.run.statistic("simulated"), bare.statistic("simulated"), "{options}");
        }
    }
}

#[test]
fn threads_last_as_long_as_their_cpus_were_busy_and_the_bus_load_adds_up() {
    let trace = record(sharing("--backplane active"), 0);
    let (run, threads) = (&trace.run, trace.with("cat", "thread"));
    assert_eq!(
        threads.clone().map(|slice| slice["name"].as_str()).collect::<BTreeSet<_>>().len(),
        4
    );
    let shown: u64 = threads.map(|slice| nanoseconds(&slice["dur"])).sum();
    let busy = trace.nanoseconds(run.total("cycles") - run.total("stalls.idle"));
    assert!(shown.abs_diff(busy) < busy / 20, "{shown} against {busy}");

    let in_bump = trace.with("name", "bump").map(|slice| slice["pid"].as_u64());
    assert_eq!(in_bump.collect::<BTreeSet<_>>().len(), 4);

    let end = trace.nanoseconds(run.number("simulated.cycles"));
    let starts: Vec<u64> = trace.with("name", "bus load").map(|c| nanoseconds(&c["ts"])).collect();
    let lengths = starts.iter().zip(starts[1..].iter().chain([&end])).map(|(a, b)| (b - a) as f64);
    let loads = trace.with("name", "bus load").map(|c| c["args"]["%"].as_f64().unwrap() / 100.0);
    let mean = loads.zip(lengths).map(|(load, length)| load * length).sum::<f64>() / end as f64;
    let utilisation = run.statistic("simulated.bus.utilisation").as_f64().unwrap();
    assert!((mean / utilisation - 1.0).abs() < 0.02, "{mean} against {utilisation}");
}

#[test]
fn system_calls_appear_by_name_and_a_sleep_as_a_gap() {
    let guest = Guest::new("profile/causes.cc").flags(["-g"]).build();
    let trace = record(Twinplane::run(guest).options("--cpus 1"), 0);
    trace.assert_well_formed();
    let cost = trace.nanoseconds(trace.run.number("config.kernel.system_call"));
    let calls = trace.with("cat", "kernel").filter(|call| call["name"] == "getppid");
    let calls: Vec<_> = calls.map(|c| nanoseconds(&c["dur"])).collect();
    assert_eq!(calls.len(), 50);
    assert!(calls.iter().all(|length| length.abs_diff(cost) <= 1), "{calls:?}");
    assert_eq!(trace.with("name", "region of interest").count(), 1);

    let [before, after] = trace.with("cat", "thread").collect::<Vec<_>>()[..] else {
        panic!("the thread should run twice");
    };
    let gap = nanoseconds(&after["ts"]) - nanoseconds(&before["ts"]) - nanoseconds(&before["dur"]);
    assert!((2_000_000..2_100_000).contains(&gap), "{gap}");
}

/// What a query of a timeline may name: its groups, tracks, counters and kinds of slice.
fn labels(events: &[Value]) -> BTreeSet<String> {
    let labels = |event: &Value| -> Vec<String> {
        let Value::Object(args) = &event["args"] else { return vec![event["cat"].to_string()] };
        let parts = args.iter().map(|(key, value)| value.as_str().unwrap_or(key));
        parts.map(|part| format!("{} {} {part}", event["pid"], event["name"])).collect()
    };
    events.iter().flat_map(labels).collect()
}

#[test]
fn a_timeline_still_has_every_track_of_format_1_and_a_cpu_s_id_is_its_number() {
    let (saved, trace) = (fixture("timeline-1.json"), record(sharing("--cpus 3"), 0));
    let [then, now] = [saved["traceEvents"].as_array().unwrap(), &trace.events].map(|e| labels(e));
    assert!(then.is_subset(&now), "{:?}", then.difference(&now));
    // Perfetto shows a group as its name and its ID.
    let groups = trace.with("name", "process_name").filter(|group| group["args"]["name"] == "CPU");
    assert_eq!(groups.map(|group| &group["pid"]).collect::<Vec<_>>(), [0, 1, 2]);
}

#[test]
fn a_long_run_keeps_a_bounded_number_of_samples() {
    let command = Twinplane::run("ep.W").options("--cpus 1 --backplane none --max-cycles 2e7");
    let samples = record(command, 124).with("name", "bus load").count();
    assert!((512..=1024).contains(&samples), "{samples}");
}

#[test]
fn a_path_that_cannot_take_the_timeline_is_refused_before_the_run() {
    let run = Twinplane::new(["run", "ft.S", "--timeline", "missing/trace.json"]).exit(125);
    assert!(run.says(&["missing/trace.json", "create its folder"]).stdout.is_empty());
    let twice = Twinplane::new(["run", "ft.S", "--timeline", "a.json", "--stats", "./a.json"]);
    twice.exit(2).says(&["--timeline", "--stats"]);

    let folder = scratch();
    let program = folder.path().join("program");
    fs::copy(Guest::new("profile/causes.cc").flags(["-g"]).build(), &program).unwrap();
    let over = Twinplane::new(["run", "./program", "--timeline", "program"]).dir(&folder);
    over.exit(2).says(&["would replace the program"]);
}
