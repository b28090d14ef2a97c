//! Branches, delay slots, calls and register windows.

use crate::float::FCC_SHIFTS;
use crate::random::CORNERS;
use crate::state::{CCR, FSR, MEMORY_START, O0, O1, O2, Place, State};
use crate::suite::{Snippet, Suite};

pub const CONDITIONS: [&str; 16] =
    ["n", "e", "le", "l", "leu", "cs", "neg", "vs", "a", "ne", "g", "ge", "gu", "cc", "pos", "vc"];
pub const FLOAT_CONDITIONS: [&str; 16] =
    ["n", "ne", "lg", "ul", "l", "ug", "g", "u", "a", "e", "ue", "ge", "uge", "le", "ule", "o"];
pub const REGISTER_CONDITIONS: [&str; 6] = ["z", "lez", "lz", "nz", "gz", "gez"];
const ANNULS: [&str; 2] = ["", ",a"];

/// A branch, written up to its target. `%l0` shows whether its delay slot ran, `%l1` if it fell through.
fn traced(branch: &str) -> String {
    format!("{branch} 1f; inc %l0; inc %l1; 1:")
}

#[test]
fn branches_on_every_value_of_the_codes_match_qemu() {
    let (mut suite, mut random) = Suite::new();
    for annul in ANNULS {
        for condition in CONDITIONS {
            for codes in ["", ",pt %icc,", ",pn %xcc,"] {
                let snippet = suite.snippet(traced(&format!("b{condition}{annul}{codes}")));
                for bits in 0..16u64 {
                    snippet.case([(CCR, bits << 4 | (15 - bits))]);
                }
            }
        }
        for condition in FLOAT_CONDITIONS {
            for (codes, n) in
                [("", 0), (" %fcc0,", 0), (" %fcc1,", 1), (" %fcc2,", 2), (" %fcc3,", 3)]
            {
                let branch = traced(&format!("fb{condition}{annul}{codes}"));
                let snippet = suite.snippet(&branch);
                for fcc in 0..4u64 {
                    snippet.case([(FSR, fcc << FCC_SHIFTS[n])]);
                }
                let snippet = suite.snippet(format!("fcmpd %fcc{n}, %f0, %f2; nop; {branch}"));
                for b in [1.0, 2.0, -1.0, f64::NAN] {
                    snippet.case([
                        (Place::Double(0), 1f64.to_bits()),
                        (Place::Double(2), b.to_bits()),
                    ]);
                }
            }
        }
        for condition in REGISTER_CONDITIONS {
            let rs1 = random.writable_register();
            let snippet = suite.snippet(traced(&format!("br{condition}{annul} {rs1},")));
            for value in CORNERS {
                snippet.case([(rs1, value)]);
            }
        }
    }
    suite.compare_with_qemu();
}

#[test]
fn branches_after_each_producer_of_codes_match_qemu() {
    let (mut suite, mut random) = Suite::new();
    let producers = [
        "cmp %o0, %o1",
        "cmp %o0, 1",
        "cmp %o0, -1",
        "subcc %o0, %o1, %o0",
        "subcc %o0, 1, %o0",
        "addcc %o0, %o1, %o1",
        "addcc %o0, -1, %o0",
        "andcc %o0, %o1, %g0",
        "andcc %o0, 1, %o2",
        "orcc %o0, %g0, %g0",
        "xorcc %o0, %o1, %o2",
        "addccc %o0, %o1, %o2",
        "subccc %o0, %o1, %o2",
        "smulcc %o0, %o1, %o2",
        "sdivcc %o0, 3, %o2",
        "taddcc %o0, %o1, %o2",
        "cmp %o0, %o1; clr %o0; mov 7, %o1",
    ];
    for producer in producers {
        for condition in CONDITIONS {
            for (annul, codes) in [("", "%icc"), ("", "%xcc"), (",a", "%icc"), (",a", "%xcc")] {
                let branch = traced(&format!("b{condition}{annul} {codes},"));
                let snippet = suite.snippet(format!("{producer}; {branch}"));
                for _ in 0..10 {
                    let (a, b) = (random.pick(&CORNERS), random.integer());
                    let b = random.pick(&[a, a.wrapping_neg(), b, b, b]);
                    snippet.case([(O0, a), (O1, b), (CCR, random.below(256))]);
                }
            }
        }
    }
    suite.compare_with_qemu();
}

const TRANSFERS: [&str; 13] = [
    "ba",
    "ba,a",
    "bn",
    "bn,a",
    "be",
    "be,a",
    "bne %xcc,",
    "bne,a %xcc,",
    "brz %o0,",
    "brz,a %o0,",
    "fbe",
    "fbe,a",
    "call",
];

/// A transfer and its delay slot, then seven instructions that count in `%l0` to `%l6`; the third
/// is label 1 and the sixth label 2. It is run with every outcome of the tests in [`TRANSFERS`].
fn with_delay_slot<'a>(suite: &'a mut Suite, transfer: &str, slot: &str) -> &'a mut Snippet {
    let counters = "inc %l0; inc %l1; 1: inc %l2; inc %l3; inc %l4; 2: inc %l5; inc %l6";
    let snippet = suite.snippet(format!("{transfer} 1f; {slot}; {counters}"));
    for bits in 0..8u64 {
        let (zero, less) = (0x44 * (bits >> 1 & 1), bits >> 2 << FCC_SHIFTS[0]);
        snippet.case([(O0, bits & 1), (CCR, zero), (FSR, less)]);
    }
    snippet
}

/// The manual's table of control transfers: the next `pc` and `npc`, counted in instructions.
fn after_transfer(transfer: &str, state: &State, npc: usize, target: usize) -> (usize, usize) {
    let taken = match transfer.split([',', ' ']).next().unwrap() {
        "bn" => false,
        "be" => state.word(CCR) != 0,
        "bne" => state.word(CCR) == 0,
        "brz" => state.word(O0) == 0,
        "fbe" => state.word(FSR) == 0,
        _ => true,
    };
    match (taken, transfer.contains(",a")) {
        _ if transfer == "ba,a" => (target, target + 1),
        (true, _) => (npc, target),
        (false, false) => (npc, npc + 1),
        (false, true) => (npc + 1, npc + 2),
    }
}

/// QEMU 7.2 crashes on some of these.
#[test]
fn a_branch_in_a_delay_slot_follows_the_manual() {
    const TARGETS: [usize; 2] = [4, 7];
    const END: usize = 9;
    let (mut suite, _) = Suite::new();
    for couple in TRANSFERS.into_iter().flat_map(|first| TRANSFERS.map(|second| [first, second])) {
        let snippet = with_delay_slot(&mut suite, couple[0], &format!("{} 2f", couple[1]));
        snippet.amend(move |before, expected| {
            let (mut pc, mut npc) = (0, 1);
            while pc < END {
                (pc, npc) = if let Some(&transfer) = couple.get(pc) {
                    if transfer == "call" {
                        expected.leave_open(Place::Integer(15), u64::MAX);
                    }
                    after_transfer(transfer, before, npc, TARGETS[pc])
                } else {
                    let counter = Place::Integer(16 + pc - couple.len());
                    expected.set(counter, expected.state.word(counter).wrapping_add(1));
                    (npc, npc + 1)
                };
            }
        });
    }
    suite.compare_with_manual();
}

#[test]
fn delay_slots_loops_and_jumps_match_qemu() {
    let (mut suite, _) = Suite::new();
    // Slots that change what the branch tested, read the program counter, or leave the fast path.
    let slots = "cmp %o0, %o1; not %o0; rd %pc, %o3; wr %g0, 0x44, %ccr; mov %o7, %o3; mov 1, %o7; \
                 fcmps %f0, %f1; faddq %f8, %f8, %f8; flushw; tn 5; udivx %o1, 3, %o0";
    for transfer in TRANSFERS {
        for slot in slots.split(';') {
            with_delay_slot(&mut suite, transfer, slot);
        }
    }
    for code in [
        "1: deccc %o0; bne 1b; add %o1, %o0, %o1",
        "1: deccc %o0; bne,a %xcc, 1b; add %o1, %o0, %o1",
        "1: dec %o0; brgz,pn %o0, 1b; mulx %o1, 3, %o1",
        "ba 2f; nop; 1: deccc %o0; bne 1b; 2: inc %o1; brgz %o0, 1b; nop",
        "set 1f, %o2; jmpl %o2, %o2; mov %o2, %o3; inc %l0; 1:",
        "set 1f - 8, %o2; jmpl %o2 + 8, %g0; clr %o2; inc %l0; 1:",
        "set 1f, %o2; sub %o2, %o0, %o2; jmpl %o2 + %o0, %o7; inc %l1; inc %l0; 1:",
        "set 1f, %o2; jmp %o2; ba 2f; inc %l0; 1: inc %l1; inc %l2; 2:",
        "call 1f; inc %l0; ba 2f; inc %l1; 1: retl; inc %l2; 2:",
    ] {
        suite.snippet(code).case([(O0, 1u64)]).case([(O0, 2u64)]).case([(O0, 100u64)]);
    }
    suite.compare_with_qemu();
}

#[test]
fn windows_keep_their_registers_through_spills_and_fills() {
    let (mut suite, mut random) = Suite::new();
    let fill = "add %i1, 1, %l0; xor %i2, %l0, %l7; mulx %i1, 3, %o1; sub %l7, %i1, %o2; dec %i0";
    let sum = "add %o1, %l0, %i1; xor %o2, %l7, %i2";
    for bottom in ["nop", "flushw", "flushw; ldx [%fp + 2047], %g4"] {
        for exit in [
            "ret; restore",
            "ret; restore %l0, %l7, %o3",
            "ret; restore %i1, -5, %l3",
            "return %i7 + 8; add %o1, %l1, %o1",
        ] {
            let snippet = suite.snippet(format!(
                "call 1f; nop; ba,a 3f; \
                 1: save %sp, -192, %sp; mov %i1, %l1; {fill}; brz %i0, 4f; mov %i0, %o0; call 1b; nop; \
                 2: {sum}; {exit}; 4: {bottom}; ba,a 2b; 3:"
            ));
            for depth in 1..=20 {
                snippet.case([(O0, depth), (O1, random.bits()), (O2, random.bits())]);
            }
        }
    }
    for code in [
        "mov -192, %o3; save %sp, %o3, %sp; restore %i0, %i1, %g4",
        "save %o0, %o1, %l3; restore %l3, %i2, %i5",
        "save %o0, -7, %g0; restore %g0, %i0, %o0",
        "save %o0, 9, %i0; restore",
    ] {
        suite.snippet(code).case([(O0, random.bits())]);
    }
    suite.compare_with_qemu();
}

#[test]
fn code_that_is_rewritten_and_flushed_runs_as_written() {
    /// `retl`, and in its delay slot `add %o3, 0, %o3`.
    const ROUTINE: u64 = 0x81c3_e008_9602_e000;
    let (mut suite, mut random) = Suite::new();
    let install = |code: &str| format!("stx {code}, [%o0]; flush %o0; call %o0; nop");
    let snippet = suite.snippet(format!("{}; {}", install("%o1"), install("%o2")));
    for _ in 0..64 {
        let [first, second] = [(); 2].map(|()| ROUTINE | random.below(1 << 13));
        snippet.case([(O0, MEMORY_START + 8 * random.below(4)), (O1, first), (O2, second)]);
    }
    suite.compare_with_qemu();
}
