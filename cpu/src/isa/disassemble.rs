//! Instructions as text, in the syntax of the SPARC V9 manual, without synthetic instructions.
//!
//! The table gives the mnemonic and the kind of each register. Targets are relative to `.`, the
//! instruction's own address.

use std::fmt::{self, Display, Formatter};

use super::{Class, CodeSet, Codes, Field, Instruction, Opcode};

const INTEGER_CONDITIONS: [&str; 16] =
    ["n", "e", "le", "l", "leu", "cs", "neg", "vs", "a", "ne", "g", "ge", "gu", "cc", "pos", "vc"];
const FLOAT_CONDITIONS: [&str; 16] =
    ["n", "ne", "lg", "ul", "l", "ug", "g", "u", "a", "e", "ue", "ge", "uge", "le", "ule", "o"];
const REGISTER_CONDITIONS: [&str; 8] = ["", "z", "lez", "lz", "", "nz", "gz", "gez"];

const PRIVILEGED_REGISTERS: [&str; 16] = [
    "tpc",
    "tnpc",
    "tstate",
    "tt",
    "tick",
    "tba",
    "pstate",
    "tl",
    "pil",
    "cwp",
    "cansave",
    "canrestore",
    "cleanwin",
    "otherwin",
    "wstate",
    "fq",
];

fn register(field: Field, number: u8) -> String {
    match number {
        _ if field.singles() > 0 => format!("%f{number}"),
        14 => "%sp".into(),
        30 => "%fp".into(),
        _ => format!("%{}{}", ['g', 'o', 'l', 'i'][usize::from(number / 8 % 4)], number % 8),
    }
}

fn ancillary_register(number: u8) -> String {
    let name = match number {
        0 => "y",
        2 => "ccr",
        3 => "asi",
        4 => "tick",
        5 => "pc",
        6 => "fprs",
        16 => "pcr",
        17 => "pic",
        18 => "dcr",
        19 => "gsr",
        20 => "softint_set",
        21 => "softint_clear",
        22 => "softint",
        23 => "tick_cmpr",
        24 => "stick",
        25 => "stick_cmpr",
        _ => return format!("%asr{number}"),
    };
    format!("%{name}")
}

fn privileged_register(number: u8) -> String {
    match PRIVILEGED_REGISTERS.get(usize::from(number)) {
        Some(name) => format!("%{name}"),
        None if number == 31 => "%ver".into(),
        None => format!("%pr{number}"),
    }
}

/// Small numbers in decimal, others in hexadecimal.
fn number(value: i64) -> String {
    match value {
        -9..=9 => value.to_string(),
        ..-9 => format!("-{:#x}", value.unsigned_abs()),
        _ => format!("{value:#x}"),
    }
}

impl Instruction {
    fn condition_name(self) -> &'static str {
        let condition = usize::from(self.condition());
        match self.code_set() {
            Some(CodeSet::Fcc(_)) => FLOAT_CONDITIONS[condition],
            Some(_) => INTEGER_CONDITIONS[condition],
            None => REGISTER_CONDITIONS[condition % 8],
        }
    }

    /// The mnemonic, with the condition and whatever else the word adds to it.
    fn name(self) -> String {
        use Opcode::*;
        let stem = self.row.mnemonic;
        let annul = if self.annuls() { ",a" } else { "" };
        let stem = match self.opcode() {
            Bicc | Fbfcc => return format!("{stem}{}{annul}", self.condition_name()),
            Bpcc | Fbpfcc | Bpr => {
                let hint = if self.bits(19, 1) == 1 { "pt" } else { "pn" };
                let stem = stem.trim_end_matches('p');
                return format!("{stem}{}{annul},{hint}", self.condition_name());
            }
            Tcc | Movcc | Movr | Fmovscc | Fmovdcc | Fmovqcc | Fmovrs | Fmovrd | Fmovrq => {
                return format!("{stem}{}", self.condition_name());
            }
            Casa | Casxa => return stem.into(),
            Membar if self.bits(13, 1) == 0 => "stbar",
            Ldf | Ldfsr => "ld",
            Lddf => "ldd",
            Ldqf => "ldq",
            Ldxfsr => "ldx",
            Stf | Stfsr => "st",
            Stdf => "std",
            Stqf => "stq",
            Stxfsr => "stx",
            _ => stem,
        };
        format!("{stem}{}", if self.is_alternate() { "a" } else { "" })
    }

    fn second_operand(self) -> String {
        use Opcode::*;
        let Some(immediate) = self.immediate() else { return register(self.row.rs2, self.rs2()) };
        number(match self.opcode() {
            Sll | Srl | Sra => immediate & 31,
            Sllx | Srlx | Srax => immediate & 63,
            Tcc => immediate & 127,
            _ => immediate,
        })
    }

    fn address(self) -> String {
        let base = register(Field::R, self.rs1());
        match self.second_operand() {
            offset if offset == "%g0" => base,
            offset if self.rs1() == 0 && self.immediate().is_some() => offset,
            offset => format!("{base} + {offset}"),
        }
    }

    /// An address in brackets, and its address space if the instruction names one.
    fn memory(self, address: &str) -> String {
        match (self.is_alternate(), self.bits(13, 1)) {
            (false, _) => format!("[{address}]"),
            (true, 0) => format!("[{address}] {:#04x}", self.bits(5, 8)),
            (true, _) => format!("[{address}] %asi"),
        }
    }

    fn operands(self) -> Vec<String> {
        use Opcode::*;
        let row = self.row;
        let rs1 = register(row.rs1, self.rs1());
        let rs2 = self.second_operand();
        let rd = register(row.rd, self.rd());
        let codes = match self.code_set() {
            Some(CodeSet::Fcc(n)) => format!("%fcc{n}"),
            Some(CodeSet::Xcc) => "%xcc".into(),
            _ => "%icc".into(),
        };
        let distance = self.displacement().unwrap_or(0);
        let target = format!(".{}{}", if distance < 0 { "" } else { "+" }, number(distance));
        let memory = self.memory(&self.address());
        match self.opcode() {
            Call | Bicc | Fbfcc => vec![target],
            Bpcc | Fbpfcc => vec![codes, target],
            Bpr => vec![rs1, target],
            Sethi => vec![format!("%hi({:#x})", self.word << 10), rd],
            Jmpl => vec![self.address(), rd],
            Return | Flush => vec![self.address()],
            Tcc => vec![codes, self.address()],
            Rd => vec![ancillary_register(self.rs1()), rd],
            Wr => vec![rs1, rs2, ancillary_register(self.rd())],
            Rdpr => vec![privileged_register(self.rs1()), rd],
            Wrpr => vec![rs1, rs2, privileged_register(self.rd())],
            Membar if self.bits(13, 1) == 1 => vec![number(self.bits(0, 7).into())],
            Siam => vec![number(self.bits(0, 3).into())],
            HostCall => vec![number(self.bits(25, 5).into()), number(self.bits(0, 19).into())],
            Casa | Casxa => vec![self.memory(&rs1), rs2, rd],
            Prefetch => vec![memory, self.rd().to_string()],
            Ldfsr | Ldxfsr => vec![memory, "%fsr".into()],
            Stfsr | Stxfsr => vec!["%fsr".into(), memory],
            _ if self.is_memory() && row.class == Class::Store => vec![rd, memory],
            _ if self.is_memory() => vec![memory, rd],
            _ if row.codes == Codes::Select => vec![codes, rs2, rd],
            _ if row.codes == Codes::WriteF => vec![codes, rs1, rs2],
            _ => [(row.rs1, rs1), (row.rs2, rs2), (row.rd, rd)]
                .into_iter()
                .filter_map(|(field, text)| (field != Field::N).then_some(text))
                .collect(),
        }
    }
}

impl Display for Instruction {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        const NOP: u32 = 0x0100_0000;
        let text = match self.opcode() {
            Opcode::Sethi if self.word == NOP => "nop".into(),
            Opcode::Illtrap if self.word >> 22 == 0 => {
                format!("illtrap {}", number(self.word.into()))
            }
            Opcode::Illtrap => format!(".word {:#010x}", self.word),
            _ => format!("{} {}", self.name(), self.operands().join(", ")),
        };
        formatter.pad(text.trim_end())
    }
}
