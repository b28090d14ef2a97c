//! The pipeline's latencies and issue rules.

use crate::common::{Guest, Twinplane};
use crate::{BACKPLANES, assert_figures, run};

/// Instructions, and the cycles that they take when repeated. `%o0` points to zeros, `%o1` is 0 and
/// `%o2` is 1. `tn` never traps, but issues alone, and so parts one repetition from the next.
const SEQUENCES: &[(&str, u64)] = &[
    // Each waits for the one before.
    ("add %o1, 1, %o1", 1),
    ("sllx %o1, 1, %o1", 1),
    ("movrz %o1, %o1, %o1", 2),
    ("ldx [%o0 + %o1], %o1", 2),
    ("lduw [%o0 + %o1], %o1", 2),
    ("ldsw [%o0 + %o1], %o1", 3),
    ("lduh [%o0 + %o1], %o1", 3),
    ("ldub [%o0 + %o1], %o1", 3),
    ("fmovd %f0, %f0", 3),
    ("faddd %f0, %f0, %f0", 4),
    ("fmuld %f0, %f0, %f0", 4),
    ("fcmpd %f0, %f2; fmovdg %fcc0, %f4, %f0", 5 + 3),
    ("fpadd32 %f0, %f0, %f0", 3),
    ("fxor %f0, %f0, %f0", 3),
    ("fmul8sux16 %f0, %f0, %f0", 4),
    ("fpack32 %f0, %f0, %f0", 4),
    // Independent, but they block issue or are not pipelined.
    ("mulx %o2, %o2, %g1", 7),
    ("tn 0; mulx %o2, %o2, %g1; nop; nop; nop; nop", 1 + 7 + 2),
    ("sdivx %o2, %o2, %g1", 72),
    ("fdivs %f0, %f1, %f2", 17),
    ("fdivd %f0, %f2, %f4", 20),
    ("fsqrts %f0, %f2", 20),
    ("fsqrtd %f0, %f2", 29),
    ("fdivd %f0, %f2, %f4; nop; nop; nop; nop", 20),
    // Independent, so the units and the width are the limit.
    (".rept 6; add %o1, 1, %g1; .endr", 3),
    ("ldx [%o0], %g1; stx %o1, [%o0 + 64]", 2),
    ("faddd %f0, %f0, %f2; faddd %f0, %f0, %f4", 2),
    ("fmuld %f0, %f0, %f2; fmuld %f0, %f0, %f4", 2),
    ("faddd %f0, %f0, %f2; fmuld %f0, %f0, %f4", 1),
    ("bn .; bn .", 2),
    ("tn 0; nop; nop; ldx [%o0], %g0; faddd %f0, %f0, %f2", 1 + 1),
    ("tn 0; nop; nop; ldx [%o0], %g0; faddd %f0, %f0, %f2; fmuld %f0, %f0, %f4", 1 + 2),
    // What may share a cycle with its producer, and what issues alone.
    ("tn 0; add %o1, 1, %g1; add %g1, 1, %g4", 1 + 2),
    ("tn 0; add %o1, 1, %g1; stx %g1, [%o0 + 64]", 1 + 1),
    ("tn 0; cmp %o1, 1; be %xcc, .+8; nop", 1 + 1),
    ("save %sp, -176, %sp; nop; restore; nop", 4),
    ("flushw; nop", 2),
];

#[test]
fn each_sequence_takes_the_cycles_that_the_figures_give() {
    let list: String = SEQUENCES.iter().map(|(text, _)| format!("TIME(\"{text}\")")).collect();
    let source = format!("#define SEQUENCES {list}\n#include \"timing/sequences.h\"\n");
    let guest = Guest::from_text("sequences.c", source).flags(["-fno-pie"]).build();
    for backplane in BACKPLANES {
        let run = Twinplane::run(&guest).args(["--cpus", "1", "--backplane", backplane]).succeed();
        // The guest prints the cost of twelve more repetitions.
        let twelve: Vec<_> = SEQUENCES.iter().map(|&(text, cycles)| (text, 12 * cycles)).collect();
        assert_figures(&run, &twelve);
    }
}

#[test]
fn a_mispredict_costs_6_cycles_and_the_return_stack_holds_8() {
    for backplane in BACKPLANES {
        let expected = [("surprise", 6), ("eighth return", 0), ("ninth return", 6)];
        assert_figures(&run("branches", backplane, "--cpus 1", ""), &expected);
    }
}

#[test]
fn the_predictor_learns_a_pattern_only_with_history() {
    let pattern = |options| crate::figures(&run("branches", "passive", options, ""))["pattern"];
    assert_eq!(pattern("--cpus 1"), 0);
    assert_eq!(pattern("--cpus 1 --set predictor.history_bits=0"), 6);
}
