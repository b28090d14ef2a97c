//! The Visual Instruction Set.

use crate::manual::expect;
use crate::random::Random;
use crate::state::{CCR, GSR, O0, O1, O2, Place};
use crate::suite::Suite;

/// What QEMU 7.2 gets right, by the kinds of the registers. The other tests have the rest.
const FAMILIES: [(&str, &str); 11] = [
    ("rrr", "alignaddr alignaddrl bmask"),
    ("ddr", "fcmpne16 fcmpeq16 fcmpne32 fcmpeq32"),
    ("ddd", "fpadd16 fpadd32 fmul8sux16 fpack32 pdist faligndata"),
    ("ddd", "for fnor fand fnand fxor fxnor fornot1 fornot2 fandnot1 fandnot2"),
    ("sss", "fpadd16s fpadd32s fpsub32s"),
    ("sss", "fors fnors fands fnands fxors fxnors fornot1s fornot2s fandnot1s fandnot2s"),
    ("ds", "fpack16 fpackfix"),
    ("dd", "fsrc1 fsrc2 fnot1 fnot2"),
    ("ss", "fsrc1s fsrc2s fnot1s fnot2s"),
    ("d", "fzero fone"),
    ("s", "fzeros fones"),
];

/// The mask, scale and alignment of GSR.
const GRAPHICS_FIELDS: u64 = 0xffff_ffff_0000_00ff;

/// Four halfwords, each at an edge, small or anything.
fn lanes(random: &mut Random) -> u64 {
    (0..4).fold(0, |value, _| {
        let any = random.below(1 << 16);
        value << 16 | random.pick(&[0, 0x80, 0xff, 0x7fff, 0x8000, 0xffff, any >> 8, any, any, any])
    })
}

#[test]
fn vis_matches_qemu() {
    let (mut suite, mut random) = Suite::new();
    for (kinds, names) in FAMILIES {
        for name in names.split(' ').flat_map(|name| [name; 4]) {
            let registers: Vec<Place> =
                kinds.chars().map(|kind| random.register_of(kind)).collect();
            let operands: Vec<_> = registers.iter().map(Place::to_string).collect();
            let snippet = suite.snippet(format!("{name} {}", operands.join(", ")));
            for _ in 0..48 {
                let (a, other) = (lanes(&mut random), lanes(&mut random));
                let b = random.pick(&[other, other, a ^ other & 15, a ^ other << 48]);
                let status = [(GSR, random.bits() & GRAPHICS_FIELDS), (CCR, random.below(256))];
                snippet.case(registers.iter().copied().zip([a, b]).chain(status));
            }
        }
    }
    suite.compare_with_qemu();
}

/// QEMU 7.2 gives wrong masks, and overwrites the sources.
#[test]
fn an_edge_mask_selects_the_elements_between_two_addresses() {
    let (mut suite, _) = Suite::new();
    for size in [1, 2, 4] {
        for suffix in ["", "n", "l", "ln"] {
            let snippet = suite.snippet(format!("edge{}{suffix} %o0, %o1, %o2", 8 * size));
            for first in 0x100..0x108u64 {
                for last in 0xfe..0x10a {
                    snippet.case([(O0, first), (O1, last)]);
                }
            }
            snippet.amend(move |before, expected| {
                let (first, last) = (before.word(O0), before.word(O1));
                let end = if last & !7 == 0x100 { last } else { 0x107 };
                // The lowest address has the highest bit, but for little-endian.
                let bit = |i: u64| if suffix.contains('l') { 1 << i } else { 1 << (7 / size - i) };
                expected.set(O2, (first % 8 / size..=end % 8 / size).map(bit).sum::<u64>());
                // The codes of `first - last`: N and C below, Z if equal.
                if !suffix.contains('n') {
                    expected
                        .set(CCR, 0x99 * u64::from(first < last) + 0x44 * u64::from(first == last));
                }
            });
        }
    }
    suite.compare_with_manual();
}

/// QEMU 7.2 compares lanes as unsigned, subtracts the wrong way round, shuffles in the host's byte
/// order, rounds `fmul8ulx16` at the wrong bit, and reads a double register for a single one.
#[test]
fn lane_arithmetic_gives_the_answers_worked_out_from_the_manual() {
    let (mut suite, _) = Suite::new();
    let [a, b, double, single] =
        [Place::Double(0), Place::Double(2), Place::Double(4), Place::Single(5)];
    let edges = [0x8000_7fff_0001_ffff, 0x0001_8000_0001_0000];
    let pixels = [0x0180_ff03_0102_0304, 0x0080_8000_7fff_ff80];
    let scales = [0x0180_ff03_0102_0304, 0xa0b0_c0d0_0200_ff00];
    let factors = [0x0180_ff80_7fff_8001, 0x4000_4000_8000_0100];
    let bytes = [0x0011_2233_4455_6677, 0x8899_aabb_ccdd_eeff];
    for (code, [first, second], rd, result) in [
        ("fcmpgt16 %f0, %f2", edges, O0, 0b0100),
        ("fcmple16 %f0, %f2", edges, O0, 0b1011),
        ("fcmpgt32 %f0, %f2", edges, O0, 0b01),
        ("fcmple32 %f0, %f2", edges, O0, 0b10),
        ("fcmple32 %f0, %f0", edges, O0, 0b11),
        ("fpsub16 %f0, %f2", edges, double, 0x7fff_ffff_0000_ffff),
        ("fpsub32 %f0, %f2", edges, double, 0x7ffe_ffff_0000_ffff),
        ("fpsub16s %f0, %f2", edges, single, 0x7fff_ffff),
        // 0.5 rounds to 1, and -1.5 to -1.
        ("fmul8x16 %f0, %f2", pixels, double, 0x0001_c000_7f7f_ffff),
        ("fmul8x16au %f0, %f3", scales, double, 0x0002_0100_01fe_0006),
        ("fmul8x16al %f0, %f3", scales, double, 0xffff_ff80_ff01_fffd),
        ("fmul8ulx16 %f0, %f2", factors, double, 0x0020_0020_ff81_0000),
        ("fmuld8sux16 %f1, %f3", factors, double, 0xc080_0000_ff80_0000),
        ("fmuld8ulx16 %f1, %f3", factors, double, 0xff80_8000_0000_0100),
        ("fpmerge %f1, %f2", scales, double, 0x01a0_02b0_03c0_04d0),
        ("fexpand %f0", pixels, double, 0x0010_0800_0ff0_0030),
        ("bshuffle %f0, %f2", bytes, double, 0xff00_8811_77ee_2299),
    ] {
        let inputs = [(a, first), (b, second), (GSR, 0xf081_7e29 << 32)];
        expect(&mut suite, &format!("{code}, {rd}"), &inputs, &[(rd, result)]);
    }
    suite.compare_with_manual();
}

#[test]
fn the_two_halves_of_a_partitioned_multiply_sum_to_the_product() {
    let (mut suite, mut random) = Suite::new();
    let code =
        "fmuld8sux16 %f0, %f1, %f2; fmuld8ulx16 %f0, %f1, %f0; fpadd32 %f0, %f2, %f0; fzero %f2";
    let snippet = suite.snippet(code).amend(|before, expected| {
        let lane = |i: u32| i32::from((before.word(Place::Double(0)) >> (16 * i)) as i16);
        expected.set(Place::Single(0), (lane(3) * lane(1)) as u32);
        expected.set(Place::Single(1), (lane(2) * lane(0)) as u32);
        expected.set(Place::Double(2), 0u64);
    });
    for _ in 0..500 {
        snippet.case([(Place::Double(0), lanes(&mut random))]);
    }
    suite.compare_with_manual();
}

/// QEMU 7.2 lets the coordinates' high bits run into each other.
#[test]
fn array_interleaves_the_integer_parts_of_three_coordinates() {
    const FRACTIONS: u64 = 0x7ff << 44 | 0x7ff << 22 | 0x7ff;
    let (mut suite, _) = Suite::new();
    for ([z, y, x], size, offset) in [
        ([0, 0, 5], 0, 0x21),
        ([0, 0, 0x7ff], 0, 0x1e3),
        ([0, 0, 0x7ff], 2, 0x6_01e3),
        ([0, 0x7ff, 0], 2, 0x18_1e0c),
        ([0x1ff, 0, 0], 2, 0x1e1_e010),
        ([0x1ff, 0, 0], 5, 0x7801_e010),
    ] {
        for bytes in [1, 2, 4] {
            let inputs = [(O0, z << 55 | y << 33 | x << 11 | FRACTIONS), (O1, size)];
            let code = format!("array{} %o0, %o1, %o2", 8 * bytes);
            expect(&mut suite, &code, &inputs, &[(O2, offset * bytes)]);
        }
    }
    suite.compare_with_manual();
}
