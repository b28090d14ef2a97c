//! What the user is told when a program cannot go on.

use crate::case;
use crate::common::{Guest, Twinplane};

#[test]
fn a_fatal_fault_gives_the_hosts_status_and_names_signal_address_and_function() {
    let faults: [(&str, i32, &[&str]); 9] = [
        ("wild_store", 139, &["SIGSEGV", "0x7654320", "PC 0x", "in wild_store+", "from main"]),
        ("misaligned", 135, &["SIGBUS", "last_value+0x2", "in misaligned+"]),
        ("illegal", 132, &["SIGILL", "0x00000123", "in illegal"]),
        ("division", 136, &["SIGFPE", "division by zero", "in division+"]),
        ("aborting", 134, &["SIGABRT", "abort < aborting < main"]),
        ("user_signal", 138, &["SIGUSR1"]),
        ("null_call", 139, &["PC 0x0", "from null_call", "null function pointer"]),
        ("endless_recursion", 139, &["in descend", "stack overflowed"]),
        ("broken_pipe", 141, &[]),
    ];
    for (name, status, phrases) in faults {
        case("signals", name).exit(status).says(phrases);
    }
}

#[test]
fn a_fortran_program_linked_without_its_weak_symbols_gets_the_cure() {
    let folder = crate::common::scratch();
    std::fs::write(folder.path().join("hello.f90"), "print *, 'hello'\nend\n").unwrap();
    let compile = Twinplane::other("sparc64-linux-gnu-gfortran").dir(&folder);
    compile.options("-static -fopenmp -Wl,-u,pthread_key_create hello.f90 -o hello").succeed();
    Twinplane::run(folder.path().join("hello")).exit(139).says(&["PC 0x0", "gfortran", "-Wl,-u,"]);
}

#[test]
fn a_deadlock_report_says_who_waits_on_what() {
    case("threads", "embrace").exit(125).says(&[
        "deadlock",
        "thread 1000 waits for thread 1001 to exit",
        "(right_lock), held by thread 1002",
        "(left_lock), held by thread 1001",
        "take_both",
    ]);
}

/// `main` calls `outer`, which calls a function that returns. The fault then comes in `outer`, or
/// with one argument in a leaf, or with two in the delay slot of a `return`.
const NESTED: &str = r#"
    asm(".text; .align 4; leaf: ld [%o0], %o0; retl; nop; .size leaf, 12\n"
        "leaving: save %sp, -176, %sp; return %i7 + 8; ld [%o0], %o0; .size leaving, 12");
    extern "C" [[gnu::visibility("hidden")]] int leaf(int *), leaving(int *);
    namespace grid {
    [[gnu::noipa]] int *find() { return nullptr; }
    [[gnu::noipa]] int outer(int way) {
        int *cell = find();
        return 1 + (way == 0 ? *cell : way == 1 ? leaf(cell) : leaving(cell));
    }
    }
    int main(int count, char **) { return 1 + grid::outer(count - 1); }
"#;

fn nested_report(flags: &str, way: usize) -> String {
    let guest = Guest::from_text("nested.cc", NESTED).flags([flags]).build();
    Twinplane::run(guest).guest_args(vec!["x"; way]).exit(139).stderr
}

fn callers(report: &str) -> Vec<&str> {
    report.split_once("called from ").unwrap().1.lines().next().unwrap().split(" < ").collect()
}

#[test]
fn a_fault_report_names_each_caller_as_the_source_spells_it() {
    let reports = [0, 1, 2].map(|way| nested_report("-g", way));
    assert!(reports[0].contains("in grid::outer(int)+0x"), "{}", reports[0]);
    assert_eq!(callers(&reports[0]), ["main"]);
    assert_eq!(callers(&reports[1]), ["grid::outer(int)", "main"]);
    assert_eq!(callers(&reports[2]), ["grid::outer(int)", "main"]);
}

#[test]
fn a_stripped_programs_callers_include_no_call_that_has_returned() {
    let reports = [0, 1, 2].map(|way| nested_report("-s", way));
    assert_eq!(callers(&reports[0]), callers(&reports[1])[1..]);
    assert_eq!(callers(&reports[0]), callers(&reports[2])[1..]);
}
