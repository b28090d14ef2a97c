//! Signals and their handlers.

use crate::{case, passes, passes_here_and_under_qemu};

#[test]
fn masked_signals_wait_and_real_time_ones_queue() {
    passes_here_and_under_qemu("signals", "masks");
}

#[test]
fn a_signal_reaches_a_thread_that_waits_for_it_or_spins() {
    passes_here_and_under_qemu("signals", "between_threads");
}

#[test]
fn an_interrupted_call_fails_or_restarts_as_the_handler_asks() {
    passes_here_and_under_qemu("signals", "interruptions");
}

#[test]
fn a_handler_leaves_no_trace_in_the_code_that_it_interrupts() {
    passes(case("signals", "transparency"));
}

#[test]
fn the_return_from_a_handler_restores_the_interval_mode_of_gsr() {
    passes(case("signals", "interval_mode"));
}

#[test]
fn a_handler_learns_a_faults_cause_and_can_mend_or_skip_it() {
    passes(case("signals", "faults"));
}

#[test]
fn a_stack_overflow_is_caught_on_the_alternate_stack() {
    passes(case("signals", "overflow"));
}

#[test]
fn windows_that_could_not_be_spilled_survive_the_handler_that_mends_the_stack() {
    passes(case("signals", "fault_in_spill"));
}

#[test]
fn timers_expire_in_simulated_time_and_count_overruns() {
    passes(case("signals", "timers"));
}

#[test]
fn a_timer_that_sends_nothing_never_has_more_than_its_period_left() {
    passes(case("signals", "silent_timer"));
}
