//! Loads, stores and atomics, in every size and address space, and the faults that they take.

use crate::float::random_fsr;
use crate::random::Random;
use crate::state::*;
use crate::suite::Suite;

/// Each with the kind of its register and its size.
pub const LOADS: [(&str, char, u64); 11] = [
    ("ldub", 'r', 1),
    ("ldsb", 'r', 1),
    ("lduh", 'r', 2),
    ("ldsh", 'r', 2),
    ("lduw", 'r', 4),
    ("ldsw", 'r', 4),
    ("ldx", 'r', 8),
    ("ldd", 'p', 8),
    ("ld", 's', 4),
    ("ldd", 'd', 8),
    ("ldq", 'q', 16),
];
/// QEMU 7.2 gets `stq`, and little-endian `ldqa`, wrong: they are in `manual`.
pub const STORES: [(&str, char, u64); 7] = [
    ("stb", 'r', 1),
    ("sth", 'r', 2),
    ("stw", 'r', 4),
    ("stx", 'r', 8),
    ("std", 'p', 8),
    ("st", 's', 4),
    ("std", 'd', 8),
];
const EXCHANGES: [(&str, char, u64); 2] = [("ldstub", 'r', 1), ("swap", 'r', 4)];

/// Primary and secondary, in each byte order.
const SPACES: [u64; 4] = [0x80, 0x81, 0x88, 0x89];
const NO_FAULT_SPACES: [u64; 4] = [0x82, 0x83, 0x8a, 0x8b];
const LITTLE_ENDIAN: u64 = 8;

fn data_register(random: &mut Random, kind: char) -> Place {
    match kind {
        'p' => Place::Integer(random.pick(&[0, 2, 4, 8, 10, 16, 22, 28])),
        _ => random.register_of(kind),
    }
}

fn aligned_address(random: &mut Random, size: u64) -> u64 {
    MEMORY_START + random.below(MEMORY_BYTES / size) * size
}

fn access(name: &str, data: Place, memory: &str) -> String {
    match name.starts_with("st") {
        true => format!("{name} {data}, {memory}"),
        false => format!("{name} {memory}, {data}"),
    }
}

/// An access by register and by immediate offset, in the implicit space or a named one.
fn accesses(suite: &mut Suite, random: &mut Random, kind: (&str, char, u64), space: Option<u64>) {
    let (name, kind, size) = kind;
    if kind == 'q' && space.is_some_and(|space| space & LITTLE_ENDIAN != 0) {
        return;
    }
    let name = format!("{name}{}", if space.is_some() { "a" } else { "" });
    for by_register in [true, false].repeat(3) {
        let (base, data) = (random.writable_register(), data_register(random, kind));
        let index = if base == O1 { O0 } else { O1 };
        let offset = if by_register { random.integer() as i64 } else { random.immediate(13) };
        let memory = match (by_register, space) {
            (true, None) => format!("[{base} + {index}]"),
            (true, Some(space)) => format!("[{base} + {index}] {space:#x}"),
            (false, None) => format!("[{base} + {offset}]"),
            (false, Some(_)) => format!("[{base} + {offset}] %asi"),
        };
        let snippet = suite.snippet(access(&name, data, &memory));
        for _ in 0..8 {
            let address = aligned_address(random, size).wrapping_sub(offset as u64);
            snippet.case([(base, address), (index, offset as u64), (ASI, space.unwrap_or(0))]);
        }
    }
}

#[test]
fn loads_and_stores_of_every_size_and_byte_order_match_qemu() {
    let (mut suite, mut random) = Suite::new();
    for kind in LOADS.into_iter().chain(STORES).chain(EXCHANGES) {
        accesses(&mut suite, &mut random, kind, None);
        for space in SPACES {
            accesses(&mut suite, &mut random, kind, Some(space));
        }
    }
    for kind in LOADS {
        for space in NO_FAULT_SPACES {
            accesses(&mut suite, &mut random, kind, Some(space));
        }
    }
    for code in ["ld [%o0], %fsr", "ldx [%o0], %fsr", "st %fsr, [%o0]", "stx %fsr, [%o0]"] {
        let snippet = suite.snippet(code);
        for _ in 0..32 {
            let (old, new) = (random_fsr(&mut random), random.bits());
            snippet.case([(O0, MEMORY_START), (FSR, old), (Place::Memory(0), new)]);
        }
    }
    for code in ["membar 0x7f", "membar #StoreLoad", "stbar", "flush %o0", "prefetch [%o0], 0"] {
        suite.snippet(code).case([(O0, MEMORY_START)]);
    }
    for function in [0, 1, 2, 3, 4, 20, 23] {
        suite.snippet(format!("prefetch [%o0], {function}")).case([(O0, UNMAPPED_PAGE + 1)]);
    }
    suite.compare_with_qemu();
}

#[test]
fn compare_and_swap_matches_qemu() {
    let (mut suite, mut random) = Suite::new();
    for (name, size) in [("casa", 4), ("casxa", 8)] {
        for space in SPACES {
            for (named, rd) in
                [(format!("{space:#x}"), O2), ("%asi".into(), O2), ("%asi".into(), O1)]
            {
                let snippet = suite.snippet(format!("{name} [%o0] {named}, %o1, {rd}"));
                // The upper half of the register counts only for `casxa`.
                for difference in [0, 1, 1 << 31, 1 << 32, 1 << 63] {
                    let memory = random.bits();
                    let equal = match space & LITTLE_ENDIAN {
                        0 => memory >> (64 - 8 * size),
                        _ => memory.swap_bytes(),
                    };
                    let operands = [(O0, MEMORY_START), (O1, equal ^ difference), (ASI, space)];
                    snippet.case(operands.into_iter().chain([(Place::Memory(0), memory)]));
                }
            }
        }
    }
    suite.compare_with_qemu();
}

#[test]
fn block_and_short_accesses_match_qemu() {
    let (mut suite, mut random) = Suite::new();
    let blocks = [0xf0, 0xf1, 0xf8, 0xf9].map(|space| (space, 64));
    let bytes = [0xd0, 0xd1, 0xd8, 0xd9].map(|space| (space, 1));
    let halves = [0xd2, 0xd3, 0xda, 0xdb].map(|space| (space, 2));
    let commits = [("stda", 0xe0, 64), ("stda", 0xe1, 64)];
    let both_ways = [blocks, bytes, halves].into_iter().flatten();
    let both_ways =
        both_ways.flat_map(|(space, size)| [("ldda", space, size), ("stda", space, size)]);
    for (name, space, size) in both_ways.chain(commits) {
        for data in [0, 16, 32, 48].map(Place::Double) {
            for memory in [format!("[%o0] {space:#x}"), "[%o0 + 0] %asi".into()] {
                let snippet = suite.snippet(access(name, data, &memory) + "; membar #Sync");
                for _ in 0..4 {
                    snippet.case([(O0, aligned_address(&mut random, size)), (ASI, space)]);
                }
            }
        }
    }
    suite.compare_with_qemu();
}

#[test]
fn faults_raise_the_signals_that_qemu_raises() {
    let (mut suite, mut random) = Suite::new();
    for (name, kind, size) in LOADS.into_iter().chain(STORES).chain(EXCHANGES) {
        let code = access(name, data_register(&mut random, kind), "[%o3]");
        for code in [format!("inc %l1; {code}; inc %l1"), format!("ba 1f; {code}; inc %l1; 1:")] {
            let snippet = suite.snippet(code);
            for address in [0, READ_ONLY_PAGE, UNMAPPED_PAGE, MEMORY_START + 1, MEMORY_START + 2] {
                snippet.case([(O3, address)]);
            }
            snippet.case([(O3, READ_ONLY_PAGE - size)]);
        }
    }
    for code in ["casa [%o0] 0x80, %o1, %o2", "casxa [%o0] 0x80, %o1, %o2", "stda %f0, [%o0] 0xf0"]
    {
        let snippet = suite.snippet(code);
        for address in [READ_ONLY_PAGE, UNMAPPED_PAGE, MEMORY_START + 2] {
            snippet.case([(O0, address)]);
        }
    }
    for (name, kind, _) in LOADS {
        for space in NO_FAULT_SPACES {
            let code = format!("{name}a [%o3] {space:#x}, {}", data_register(&mut random, kind));
            suite.snippet(code).case([(O3, UNMAPPED_PAGE)]).case([(O3, 0u64)]);
        }
    }
    for code in ["illtrap 5", "ba 1f; illtrap 0; 1:", "ba,a 1f; illtrap 0; 1:", ".word 0xc1400000"]
    {
        suite.snippet(format!("inc %l0; {code}; inc %l1")).case([(O0, 0u64)]);
    }
    suite.compare_with_qemu();
}
