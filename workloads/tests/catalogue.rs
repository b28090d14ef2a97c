//! Finding built-ins by name.

use std::collections::BTreeSet;

use twinplane_workloads::{all, find, nearest};

#[test]
fn every_committed_program_is_listed_once() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/elf")).unwrap();
    let files: BTreeSet<String> = folder
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .filter_map(|name| name.strip_suffix(".elf").map(String::from))
        .collect();
    assert_eq!(files, all().iter().map(|workload| workload.name.to_string()).collect());
    assert_eq!(files.len(), all().len());
}

#[test]
fn find_wants_the_exact_name() {
    assert_eq!(find("ft.S").unwrap().name, "ft.S");
    assert_eq!(find("ft.s"), None);
    assert_eq!(find(""), None);
}

#[test]
fn a_mistyped_name_suggests_the_one_meant() {
    for (typed, meant) in [
        ("ft.s", "ft.S"),
        ("FT.w", "ft.W"),
        ("ft", "ft.S"),
        ("ft.A", "ft.S"),
        ("ftS", "ft.S"),
        ("is.W.x", "is.W"),
        ("gc.S", "cg.S"),
        ("spin", "spintest"),
        ("sharetst", "sharetest"),
        ("itSolve", "itsolve"),
        ("hash-table", "hashtable"),
    ] {
        assert_eq!(nearest(typed), Some(meant), "{typed}");
    }
}

#[test]
fn an_unrelated_name_suggests_nothing() {
    for typed in ["", "a", "a.out", "bt.A", "lu.S", "./my-program", "größe", &"x".repeat(10_000)]
    {
        assert_eq!(nearest(typed), None, "{typed}");
    }
}
