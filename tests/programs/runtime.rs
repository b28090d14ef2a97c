//! What language runtimes need: contexts, unwinding, memory, clocks and emulated instructions.

use crate::common::{Guest, Twinplane};
use crate::{case, passes, passes_here_and_under_qemu};

#[test]
fn longjmp_leaves_any_number_of_windows() {
    passes_here_and_under_qemu("runtime", "long_jump");
}

#[test]
fn coroutines_switch_contexts() {
    // QEMU 7.2 is no oracle: its setcontext does not reload the window, and so loses uc_link.
    passes(case("runtime", "contexts"));
}

#[test]
fn nested_functions_run_through_stack_trampolines() {
    passes_here_and_under_qemu("runtime", "trampolines");
}

#[test]
fn memory_is_mapped_moved_and_cleared() {
    passes_here_and_under_qemu("runtime", "mappings");
}

#[test]
fn dropping_pages_spares_shared_memory_and_the_programs_own_data() {
    // QEMU 7.2 is no oracle: it ignores this advice for most mappings.
    passes(case("runtime", "advice"));
}

#[test]
fn new_code_in_a_reused_page_is_what_runs() {
    passes_here_and_under_qemu("runtime", "generated_code");
}

#[test]
fn mprotect_reaches_the_tlb_of_another_cpu() {
    passes(case("runtime", "shootdown").options("--max-cycles 10000000"));
}

#[test]
fn quad_precision_word_aligned_doubles_and_no_fault_loads_are_emulated() {
    passes(case("runtime", "emulation"));
}

#[test]
fn clocks_and_sleeps_follow_the_cycle_count() {
    passes(case("runtime", "clocks"));
}

#[test]
fn setrlimit_enlarges_the_stack() {
    passes(case("runtime", "larger_stack"));
}

#[test]
fn a_program_gets_its_arguments_and_only_the_environment_meant_for_it() {
    let command = case("runtime", "surroundings").guest_args(["two words", ""]);
    let run = passes(command.env("PRIVATE", "1").options("--env A=b=c"));
    assert_eq!(run.stdout, "[two words][]{A=b=c}passed\n");
}

#[test]
fn an_unknown_call_fails_and_warns_once_by_name() {
    let run = passes(case("runtime", "unsupported"));
    run.says(&["sysfs", "9999", "fork", "socket"]);
    assert_eq!(run.stderr.matches("sysfs").count(), 1, "{run}");
}

#[test]
fn strace_lists_calls_and_changes_no_result() {
    let command = || case("files", "names").options("--threads 1");
    let folder = crate::common::scratch();
    let in_fresh_folder = |command: Twinplane| {
        let work = folder.path().join("work");
        std::fs::create_dir(&work).unwrap();
        let run = passes(command.dir(&work));
        std::fs::remove_dir_all(work).unwrap();
        run
    };
    let (traced, plain) =
        (in_fresh_folder(command().options("--strace")), in_fresh_folder(command()));
    traced.says(&[r#"mkdir("d", 0777) = 0"#, "= -1 ELOOP", r#"write(1, "passed\n", 7) = 7"#]);
    assert_eq!(traced.statistic("simulated"), plain.statistic("simulated"));
}

#[test]
fn exceptions_unwind_through_threads_and_signal_frames() {
    let flags = ["-pthread", "-fnon-call-exceptions"];
    let guest = Guest::new("programs/exceptions.cc").flags(flags).build();
    let run = Twinplane::run(guest).succeed();
    assert_eq!(run.stdout, "bottom\nbottom\nbottom\nsignal 11\n61 unwound, 4 bytes, 4 removed\n");
    assert_eq!(run.stderr, "");
}

#[test]
fn fortran_with_openmp_reads_computes_and_writes() {
    let guest = Guest::new("programs/squares.f90").flags(["-fopenmp"]).build();
    let run = |command: Twinplane| command.stdin("100\n").succeed().stdout;
    let here = || Twinplane::run(&guest).options("--cpus 3");
    // The sum of the first n squares is n(n + 1)(2n + 1) / 6.
    assert_eq!(run(here()), "338350.0 on 3\n");
    assert_eq!(run(here().env("OMP_PROC_BIND", "true")), "338350.0 on 3\n");
    assert_eq!(run(here().env("OMP_NUM_THREADS", "7")), "338350.0 on 7\n");
}
