//! What the region of interest covers.

use crate::common::{Guest, Twinplane};

/// Asserts what marked the region, and that it holds this many rounds and a few calls.
fn assert_region(flag: &str, options: &str, source: &str, rounds: u64) {
    let guest = Guest::new("timing/region.S").bare().flags([flag]).build();
    for backplane in ["none", "passive", "active"] {
        let run =
            Twinplane::run(&guest).args(["--backplane", backplane]).options(options).succeed();
        let instructions = run.number("simulated.roi.instructions");
        assert_eq!(run.statistic("simulated.roi.source"), source);
        assert!((3 * rounds..3 * rounds + 60).contains(&instructions), "{instructions}\n{run}");
    }
}

#[test]
fn the_markers_enclose_it() {
    assert_region("-DMARKERS", "", "markers", 2000);
}

#[test]
fn functions_overrule_the_markers_from_the_first_call_to_the_last() {
    assert_region("-DMARKERS", "--roi first,last", "functions", 1000 + 2000 + 4000);
}

#[test]
fn one_function_may_both_start_and_stop_it() {
    assert_region("-DMARKERS", "--roi last,last", "functions", 4000);
}

#[test]
fn unmarked_it_is_the_whole_run() {
    assert_region("-UMARKERS", "", "whole_run", 1000 + 2000 + 4000 + 8000);
}

#[test]
fn unmarked_but_threaded_it_starts_with_the_first_thread() {
    let run = crate::run("latencies", "passive", "", "apart 2");
    let (start, cycles) = (run.number("simulated.roi.start"), run.number("simulated.roi.cycles"));
    assert_eq!(run.statistic("simulated.roi.source"), "first_thread");
    assert_eq!(start + cycles, run.number("simulated.cycles"));
    // Until then, the second CPU had nothing to do.
    let idle = |span| run.number(&format!("{span}.cpus.1.stalls.idle"));
    assert!(start > 0 && idle("simulated") - idle("simulated.roi") >= start);
}

#[test]
fn a_function_that_is_never_called_draws_a_warning() {
    let source = "void unused(void) {}\nint main(void) { return 0; }";
    let guest = Guest::from_text("unused.c", source).build();
    let run = |functions| Twinplane::run(&guest).args(["--roi", functions]).succeed();
    run("unused,exit").says(&["--roi is ignored", "`unused` was not called"]);
    run("main,unused").says(&["to the end of the run", "`unused` was not called after `main`"]);
    assert_eq!(run("main,exit").stderr, "");
}
