//! The names that users' scripts depend on.

use std::fs;

use crate::common::keys::{assert_keeps_keys, fixture, read_json};
use crate::common::{Twinplane, repository, scratch};

const BUILT_INS: &str = "spintest sharetest itsolve is.S is.W ep.S ep.W cg.S cg.W mg.S mg.W ft.S \
                         ft.W sort hashtable empty";
const PRESETS: [&str; 4] = ["default", "uniprocessor", "server", "small-caches"];

#[test]
fn every_released_command_option_and_value_is_still_offered() {
    let released = fs::read_to_string(repository("tests/fixtures/options-1.txt")).unwrap();
    for line in released.lines().filter(|line| !line.starts_with('#')) {
        let (command, names) = line.split_once(": ").unwrap();
        let help = Twinplane::new(command.split(' ').skip(1)).args(["-h"]).succeed().stdout;
        let rows: Vec<Vec<&str>> = (help.lines().filter(|row| row.starts_with("  ")))
            .map(|row| row.split([' ', ',', ']']).filter(|word| !word.is_empty()).collect())
            .collect();
        for name in names.split(' ') {
            let (name, values) = name.split_once('=').unwrap_or((name, ""));
            // A row begins with its name, or with a short option and then the long one.
            let is_its = |row: &&Vec<&str>| match row[..] {
                [short, long, ..] if short.len() == 2 => name == short || name == long,
                _ => row.first() == Some(&name),
            };
            let row = rows.iter().find(is_its);
            let row = row.unwrap_or_else(|| panic!("`{command}` has lost {name}:\n{help}"));
            for value in values.split_terminator('|') {
                assert!(row.contains(&value), "`{command} {name}` has lost `{value}`:\n{help}");
            }
        }
    }
}

#[test]
fn every_released_built_in_and_preset_is_still_there() {
    let listed = Twinplane::new(["workloads"]).succeed().stdout;
    for name in BUILT_INS.split(' ') {
        assert!(listed.lines().any(|row| row.split_whitespace().next() == Some(name)), "{name}");
    }
    for preset in PRESETS {
        Twinplane::new(["config", "--machine", preset]).succeed();
    }
}

#[test]
fn statistics_still_have_every_released_key() {
    let run = Twinplane::run("sharetest").options("--cpus 2 --env A=b").guest_args(["--short"]);
    assert_keeps_keys(run.succeed().statistics(), &fixture("statistics-1.json"));
}

#[test]
fn studies_still_write_every_released_key() {
    for (study, file, command) in [
        ("determinism", "results.json", "determinism sharetest --runs 2 --threads 1 -- --short"),
        ("sweep", "plan.json", "sweep itsolve --quantum 16 --threads 1 -- 20 10"),
        ("speedup", "results.json", "speedup spintest --threads 1 --runs 1 -- 100000"),
        ("model", "results.json", "speedup --distribution uniform:5,145"),
    ] {
        let (out, (verb, rest)) = (scratch(), command.split_once(' ').unwrap());
        Twinplane::new([verb, "--out", "."]).options(rest).dir(&out).succeed();
        let mut saved = fixture(&format!("studies-1/{study}/{file}"));
        // Runs on one thread never part; the saved study's report needs a parting's keys.
        saved.get_mut("partings").into_iter().for_each(|list| *list = serde_json::json!([]));
        assert_keeps_keys(&read_json(out.path().join(file)), &saved);
    }
}

#[test]
fn json_on_standard_output_still_has_every_released_key() {
    let printed = |command: &str| {
        let command = Twinplane::new(command.split(' ')).args(["--json"]);
        let output = command.dir(repository("trace/tests/fixtures")).succeed().stdout;
        serde_json::from_str(&output).unwrap()
    };
    assert_keeps_keys(
        &printed("trace cache version-1.twt --sample 2"),
        &fixture("outputs-1/trace-cache.json"),
    );
    assert_keeps_keys(
        &printed("trace coherence version-1.twt --protocol moesi --rb-cache --threads 2"),
        &fixture("outputs-1/trace-coherence.json"),
    );
    assert_keeps_keys(
        &printed("speedup --distribution uniform:5,145"),
        &fixture("studies-1/model/results.json")["predictions"],
    );
}
