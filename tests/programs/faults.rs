//! What the user is told when a program cannot go on.

use crate::case;
use crate::common::Twinplane;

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

#[test]
fn a_program_that_wants_too_much_memory_is_refused_and_then_stopped() {
    let run = case("runtime", "greed").options("--set memory.size=64M").exit(125);
    run.says(&["out of guest memory", "64 MiB", "memory.size"]);
    assert_eq!(run.stdout, "refused\n");
}
