//! Choosing the machine: `twinplane config`, machine files, presets and `--set`.

mod common;

use std::fs;

use common::{Twinplane, repository, scratch};

fn config(options: &str) -> Twinplane {
    Twinplane::new(["config"]).options(options)
}

fn config_from(contents: impl Into<Vec<u8>>) -> Twinplane {
    config("--machine /dev/stdin").stdin(contents)
}

/// The value of `table.key` in a printed machine, read as any TOML parser would.
fn value(printed: &str, path: &str) -> toml::Value {
    let whole = toml::Value::Table(printed.parse().unwrap());
    path.split('.').fold(&whole, |table, key| &table[key]).clone()
}

#[test]
fn the_default_machine_has_the_published_figures() {
    let printed = config("").succeed().stdout;
    for (key, text) in
        [("clock_hz", "900 MHz"), ("dcache.size", "64 KiB"), ("ecache.size", "8 MiB")]
    {
        assert_eq!(value(&printed, key), text.into());
    }
    for (key, number) in
        [("format", 1), ("cpus", 4), ("passive.quantum", 256), ("ecache.line", 512)]
    {
        assert_eq!(value(&printed, key), number.into());
    }
}

#[test]
fn a_printed_machine_reads_back_unchanged() {
    let printed = config("--cpus 7 --set clock_hz=1.2GHz --set memory.size=1000M").succeed().stdout;
    assert_eq!(value(&printed, "clock_hz"), "1200 MHz".into());
    assert_eq!(config_from(printed.clone()).succeed().stdout, printed);
}

#[test]
fn a_machine_file_of_format_1_still_gives_every_figure_in_it() {
    fn assert_holds(printed: &toml::Value, saved: &toml::Value) {
        match saved.as_table() {
            Some(table) => table.iter().for_each(|(key, part)| assert_holds(&printed[key], part)),
            None => assert_eq!(printed, saved),
        }
    }
    let parse = |text: &str| toml::Value::Table(text.parse().unwrap());
    let saved = fs::read_to_string(repository("tests/fixtures/machine-1.toml")).unwrap();
    assert_holds(&parse(&config_from(saved.clone()).succeed().stdout), &parse(&saved));
}

#[test]
fn a_file_saved_on_windows_just_works() {
    let text = "# Größe\r\ncpus = 2\r\n\r\n[dcache]\r\nsize = 32 KiB\r\n";
    let marked = format!("\u{feff}{text}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let encodings: [Vec<u8>; 6] = [
        text.into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        text.chars().map(|latin1| latin1 as u8).collect(),
    ];
    let expected = config("--cpus 2 --set dcache.size=32768").succeed().stdout;
    assert_eq!(value(&expected, "dcache.size"), "32 KiB".into());
    for bytes in encodings {
        assert_eq!(config_from(bytes).succeed().stdout, expected);
    }
}

#[test]
fn sizes_may_be_typed_with_or_without_units_and_quotes() {
    for size in ["64K", "64 KiB", "65536", "\"64K\"", "\"64 KiB\"", "'65536'"] {
        let printed = config_from(format!("[icache]\nsize = {size}")).succeed().stdout;
        assert_eq!(value(&printed, "icache.size"), "64 KiB".into(), "{size}");
    }
}

#[test]
fn options_override_set_which_overrides_the_file() {
    let file = "cpus = 2\npassive.quantum = 2\npassive.locks = 2";
    let options = "--cpus 8 --set cpus=4 --set passive.quantum=3 --set passive.quantum=4";
    let printed = config_from(file).options(options).succeed().stdout;
    for (key, number) in [("cpus", 8), ("passive.quantum", 4), ("passive.locks", 2)] {
        assert_eq!(value(&printed, key), number.into());
    }
}

#[test]
fn a_preset_is_chosen_by_name_and_a_wrong_name_lists_them() {
    assert_eq!(value(&config("--machine server").succeed().stdout, "cpus"), 24.into());
    config("--machine servre").exit(125).says(&["servre", "uniprocessor, server"]);
}

#[test]
fn an_unknown_key_in_a_file_is_named_with_its_line_and_the_nearest_key() {
    let folder = scratch();
    fs::write(folder.path().join("m.toml"), "cpus = 2\n[dcache]\nsise = 32K\n").unwrap();
    let run = Twinplane::run("empty").options("--machine m.toml").dir(&folder).exit(125);
    run.says(&["m.toml: line 3", "`dcache.sise`", "did you mean `dcache.size`?"]);
}

#[test]
fn an_impossible_geometry_is_refused_before_the_run() {
    config_from("dcache.size = 48K").exit(125).says(&["dcache.size", "power of two"]);
    let run = Twinplane::run("spintest").options("--set dcache.size=64").exit(125);
    run.says(&["dcache.size", "at least 128"]);
    assert_eq!(run.stdout, "");
}

#[test]
fn a_machine_file_that_is_endless_or_a_folder_is_refused() {
    config("--machine /dev/zero").exit(125).says(&["larger than 1 MiB"]);
    config("--machine .").exit(125).says(&["folder"]);
}

#[test]
fn an_empty_machine_file_draws_a_warning() {
    config_from("").succeed().says(&["warning", "sets no key"]);
}

#[test]
fn a_wrong_setting_is_wrong_usage() {
    config("--set dcache.way=2").exit(2).says(&["did you mean `dcache.ways`?"]);
    config("--set dcache.size=big").exit(2).says(&["`big`", "64 KiB"]);
    config("--set dcache.size").exit(2).says(&["KEY=VALUE"]);
}

#[test]
fn the_active_backplane_refuses_a_quantum_and_says_why() {
    for option in ["--quantum 64", "--timeslice 8", "--set passive.quantum=64"] {
        let run = Twinplane::run("empty").options("--backplane active").options(option).exit(2);
        run.says(&["passive backplane only", "lookahead", "42 cycles"]);
    }
    config_from("backplane = active").options("--quantum 64").exit(2).says(&["lookahead"]);
}

#[test]
fn the_active_backplane_refuses_latencies_that_leave_no_lookahead() {
    let file = "[memory]\nlatency = 80";
    config_from(file).succeed();
    let run = config_from(file).options("--backplane active").exit(2);
    run.says(&["no safe lookahead", "raise memory.latency to at least 84"]);
}

#[test]
fn an_option_that_cannot_take_full_effect_draws_a_warning() {
    config("--backplane none --quantum 8").succeed().says(&["warning", "--quantum has no effect"]);
    assert_eq!(config("--timeslice 256").succeed().stderr, "");
    config("--timeslice 300").succeed().says(&["warning", "cut to the quantum, 256"]);
}

#[test]
fn the_manual_gives_every_key_with_its_default_limits_and_source() {
    let manual = fs::read_to_string(repository("docs/machine.md")).unwrap();
    let machine = twinplane_machine::MachineConfig::default();
    let row = |key: &twinplane_machine::config::Key| {
        let cells = [&key.value(&machine), &key.limits(), key.meaning, key.source];
        format!("| `{}` | {} |\n", key.name, cells.join(" | "))
    };
    let rows = twinplane_machine::config::KEYS.iter().map(row);
    let missing: String = rows.filter(|row| !manual.contains(row)).collect();
    assert!(missing.is_empty(), "docs/machine.md lacks these rows:\n{missing}");
}
