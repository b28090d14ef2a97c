//! The instruction table and the disassembler, against GNU binutils.
//!
//! objdump prefers synthetic instructions, so texts are not compared directly: ours is assembled
//! again, and objdump must say the same of the new word as of the old.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::process::Command;

use twinplane_cpu::isa::{Instruction, Opcode, TABLE};

/// Whether objdump may name a word that the UltraSPARC III refuses.
fn is_rightly_illegal(word: u32, mnemonic: &str) -> bool {
    let bit = |n: u32| word >> n & 1 == 1;
    match mnemonic {
        "unknown" | "illtrap" => true,
        // The hypervisor's, and the coprocessor branches of SPARC V8.
        "rdhpr" | "wrhpr" => true,
        _ if mnemonic.starts_with("cb") => true,
        // objdump overlooks reserved values: odd pairs, prefetch functions, and sets of codes.
        "ldtw" | "ldtwa" | "sttw" | "sttwa" => bit(25),
        "prefetch" | "prefetcha" => (5..16).contains(&(word >> 25 & 31)),
        _ if mnemonic.starts_with("fmovr") => bit(13),
        _ if mnemonic.starts_with('b') => word >> 22 & 7 == 1 && bit(20),
        _ => mnemonic.starts_with('t') && word >> 19 & 0x3f == 0x3a && bit(11),
    }
}

/// A word without the reserved bits that the processor ignores but objdump prints.
fn tidy(word: u32) -> u32 {
    match Instruction::decode(word).opcode() {
        Opcode::Tcc if word >> 13 & 1 == 1 => word & !(0xf << 7),
        Opcode::Wrpr => word & !(0xff << 5),
        _ if word >> 30 == 2 && word >> 19 & 0x3f == 0x35 && word >> 9 & 31 == 5 => {
            word & !(7 << 27)
        }
        _ => word,
    }
}

/// For each row, words with its free bits random and with whole fields cleared; then any words.
fn words() -> Vec<u32> {
    const FIELDS: [u32; 7] = [31 << 25, 7 << 27, 31 << 14, 1 << 13, 0xff << 5, 0x1f << 7, 31];
    let mut seed = 1u64;
    let mut random = move || {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 32) as u32
    };
    let mut words = Vec::new();
    for encoding in TABLE.iter().flat_map(|row| [row.encoding; 400]) {
        let cleared = FIELDS.into_iter().filter(|_| random() >> 31 == 1).fold(0, |a, b| a | b);
        words.push(encoding.bits | random() & !encoding.mask & !cleared);
    }
    words.extend((0..60_000).map(|n| random() & if n % 2 == 0 { !0 } else { !(0xff << 5) }));
    words
}

fn tool(name: &str, arguments: &str, folder: &Path) -> String {
    let mut command = Command::new(format!("sparc64-linux-gnu-{name}"));
    let output = command.args(arguments.split(' ')).current_dir(folder).output();
    let output = output.expect("the tests need binutils-sparc64-linux-gnu");
    assert!(output.status.success(), "{:.6000}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Assembles one word from each line, and gives the words with objdump's text for them.
fn through_binutils(name: &str, lines: impl Iterator<Item = String>) -> Vec<(u32, String)> {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("a.s"), lines.map(|line| line + "\n").collect::<String>()).unwrap();
    tool("as", "-W -Av9b a.s -o a.o", &folder);
    let listing = tool("objdump", "-dz -m sparc:v9b a.o", &folder);
    let parse = |line: &str| {
        let (bytes, text) = line.split_once(":\t")?.1.split_once('\t')?;
        let text = text.split('!').next()?.trim().to_string();
        Some((u32::from_str_radix(&bytes.replace(' ', ""), 16).ok()?, text))
    };
    listing.lines().filter_map(parse).collect()
}

/// Whether the text is fit for a message but not for the assembler, which refuses registers that
/// do not exist or cannot be used so, and has no syntax for `impdep2`.
fn is_beyond_the_assembler(instruction: Instruction) -> bool {
    let text = instruction.to_string();
    let row = instruction.row;
    let registers =
        [(row.rs1, instruction.rs1()), (row.rs2, instruction.rs2()), (row.rd, instruction.rd())];
    registers.into_iter().any(|(field, n)| field.singles() == 4 && n % 4 != 0)
        || match instruction.opcode() {
            Opcode::HostCall => true,
            Opcode::Rd => matches!(instruction.rs1(), 1 | 7..16 | 20 | 21),
            Opcode::Wr => matches!(instruction.rd(), 1 | 4 | 5 | 7..16),
            Opcode::Rdpr | Opcode::Wrpr => text.contains("%pr") || text.ends_with("%ver"),
            _ => false,
        }
}

#[test]
fn binutils_reads_our_text_as_the_instruction_that_the_word_is() {
    let mut instructions: Vec<_> = words().into_iter().map(tidy).map(Instruction::decode).collect();
    instructions.retain(|&instruction| !is_beyond_the_assembler(instruction));
    let old =
        through_binutils("words", instructions.iter().map(|i| format!(".word {:#x}", i.word)));
    let new = through_binutils("texts", instructions.iter().map(Instruction::to_string));
    assert_eq!((old.len(), new.len()), (instructions.len(), instructions.len()));

    let mut faults = BTreeMap::new();
    let mut confirmed = BTreeSet::from([Opcode::HostCall as usize]);
    for ((instruction, (word, theirs)), (again, ours)) in instructions.iter().zip(old).zip(new) {
        let mnemonic = theirs.split(' ').next().unwrap().to_string();
        let agrees = if instruction.opcode() == Opcode::Illtrap {
            word == again && is_rightly_illegal(word, &mnemonic)
        } else {
            // The processor ignores reserved bits, at which objdump may balk. It does not know
            // one form of `stqa`, which the assembler does.
            let same_but_for_reserved_bits = again & !word == 0
                && Instruction::decode(again).to_string() == instruction.to_string();
            let named = ours != "unknown" || instruction.opcode() == Opcode::Stqf;
            named && (ours == theirs || theirs == "unknown" && same_but_for_reserved_bits)
        };
        if !agrees {
            let fault =
                format!("{word:08x} is `{theirs}`; we say `{instruction}`, which is `{ours}`\n");
            faults.insert((instruction.opcode() as usize, mnemonic), fault);
        } else if word == again {
            confirmed.insert(instruction.opcode() as usize);
        }
    }
    assert!(faults.is_empty(), "{}", faults.into_values().collect::<String>());
    for row in TABLE {
        assert!(confirmed.contains(&(row.opcode as usize)), "no word confirmed {:?}", row.opcode);
    }
}
