//! Damaged ELF files: each is refused, or keeps what the loader promises. Symbols, their
//! demangling and source lines are all read.

mod common;

use std::ops::Range;

use object::{BigEndian, elf::FileHeader64, read::elf::FileHeader, read::elf::SectionHeader};
use twinplane_fuzz::{Random, campaign};
use twinplane_loader::{Executable, demangle};

const SOURCE: &str = r#"
namespace grid {
template <class T, int N> struct Cells { T at[N]; T sum(T (*weigh)(const T &)) const; };
template <class T, int N> T Cells<T, N>::sum(T (*weigh)(const T &)) const {
    T total{};
    for (auto &cell : at) total += weigh(cell);
    return total;
}
Cells<long, 9> cells;
}
int seeded = 7;
[[gnu::noinline]] long twice(const long &x) { return 2 * x + seeded; }
extern "C" [[gnu::cold]] void _start() { for (;;) seeded += grid::cells.sum(twice); }
"#;
const FLAGS: &str = "-static -nostdlib -no-pie -fno-exceptions -fno-inline -O1 -ffunction-sections \
                     -Wl,-n,-z,max-page-size=16,--build-id=none";
const NAMES: [&str; 4] = [
    "_ZNK4grid5CellsIlLi9EE3sumEPFlRKlE",
    "_ZN4core3fmt5write17h0123456789abcdefE",
    "_RINvNtC3std3mem8align_ofjEC3foo",
    "__solver_MOD_sweep",
];
const MANGLING: [&str; 16] =
    ["N", "E", "I", "S_", "S0_", "T_", "P", "F", "Dp", "DT", "Z", "L", "A9_", "Ul", "B0_", "é"];

/// The parts that are worth damaging apart: the file, its two tables and each section.
fn parts(bytes: &[u8]) -> Vec<Range<usize>> {
    let header = FileHeader64::<BigEndian>::parse(bytes).unwrap();
    let sections = header.section_headers(BigEndian, bytes).unwrap().iter();
    let ranges = sections.filter_map(|section| section.file_range(BigEndian));
    let tables = [0..bytes.len(), 0..256, header.e_shoff(BigEndian) as usize..bytes.len()];
    ranges.map(|(start, size)| start as usize..(start + size) as usize).chain(tables).collect()
}

/// Checks what the documentation promises, and says whether any address has a source line.
fn examine(program: &Executable, random: &mut Random) -> bool {
    let mut end = 0;
    for segment in &program.segments {
        assert!(segment.address >= end && segment.data.len() as u64 <= segment.memory_size);
        end = segment.address.checked_add(segment.memory_size).unwrap();
    }
    assert!(program.segments.iter().any(|s| s.executable && s.contains(program.entry)));
    for symbol in &program.symbols {
        assert!(program.symbols.address_of(&symbol.name).is_some());
        let covered = symbol.size != 0 && symbol.address != u64::MAX;
        assert!(program.symbols.containing(symbol.address).is_some() || !covered);
        assert!(!demangle(&symbol.name).is_empty() || symbol.name.starts_with("_R"));
    }
    let Ok(lines) = program.debug_info.lines() else { return false };
    let addresses = program.symbols.iter().map(|symbol| symbol.address);
    let addresses = addresses.chain(std::iter::repeat_with(|| random.corner()).take(4));
    addresses.filter_map(|address| lines.find(address)).count() > 0
}

#[test]
fn damaged_files_are_refused_or_keep_the_promised_invariants() {
    let originals = ["-gdwarf-3", "-gdwarf-4", "-gdwarf-5", "-g -gdwarf64"].map(|dwarf| {
        let flags: Vec<_> = FLAGS.split_whitespace().chain(dwarf.split(' ')).collect();
        common::compile("cells.cc", SOURCE, &flags)
    });
    let (mut refused, mut with_lines) = (0, 0);
    let cases = campaign(10_000, |seed| {
        let random = &mut Random::new(seed);
        let mut name = random.pick(&NAMES).into();
        random.damage_text(&mut name, &MANGLING);
        demangle(&String::from_utf8_lossy(&name));

        let mut bytes = originals[random.index(originals.len())].clone();
        let parts = parts(&bytes);
        for _ in 0..=random.below(3) {
            let part = parts[random.index(parts.len())].clone();
            random.damage_binary(&mut bytes[part]);
        }
        if random.one_in(50) {
            bytes.truncate(random.index(bytes.len()));
        }
        match Executable::parse(&bytes) {
            Ok(program) => with_lines += u64::from(examine(&program, random)),
            Err(_) => refused += 1,
        }
    });
    let enough = cases.map_or(0, |cases| cases / 20);
    assert!(refused.min(with_lines) >= enough, "{refused} refused, {with_lines} with lines");
}
