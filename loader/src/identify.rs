//! Tells a sparc64 ELF file from everything else that a user might name.

use object::elf;
use object::read::elf::FileHeader;

use crate::{Header, LoadError, file_range};

// Offsets that are the same in 32-bit and 64-bit files.
const CLASS: usize = 4;
const BYTE_ORDER: usize = 5;
const OS_ABI: usize = 7;
const MACHINE: usize = 18;

const COMPRESSED: [(&[u8], &str); 4] =
    [(b"\x1f\x8b", "gzip"), (b"\xfd7zXZ", "xz"), (b"\x28\xb5\x2f\xfd", "zstd"), (b"BZh", "bzip2")];

/// Returns the header of a sparc64 Linux ELF file, or says what the file is instead.
pub(crate) fn sparc64_header(bytes: &[u8]) -> Result<&Header, LoadError> {
    if !bytes.starts_with(&elf::ELFMAG) {
        return Err(not_elf(bytes));
    }
    let header = file_range(bytes, "the header", 0, size_of::<Header>() as u64)?;
    let machine = [header[MACHINE], header[MACHINE + 1]];
    let machine = match header[BYTE_ORDER] {
        elf::ELFDATA2MSB => u16::from_be_bytes(machine),
        elf::ELFDATA2LSB => u16::from_le_bytes(machine),
        other => return Err(LoadError::Corrupt(format!("{other} is not a byte order"))),
    };
    match machine {
        elf::EM_SPARCV9 => {}
        elf::EM_SPARC | elf::EM_SPARC32PLUS => return Err(LoadError::Sparc32),
        other => return Err(LoadError::OtherArchitecture(architecture_name(other))),
    }
    if (header[CLASS], header[BYTE_ORDER]) != (elf::ELFCLASS64, elf::ELFDATA2MSB) {
        return Err(LoadError::Corrupt("it is for sparc64, but not 64-bit big-endian".into()));
    }
    match header[OS_ABI] {
        elf::ELFOSABI_SOLARIS => Err(LoadError::OtherSystem("Solaris")),
        elf::ELFOSABI_FREEBSD => Err(LoadError::OtherSystem("FreeBSD")),
        elf::ELFOSABI_NETBSD => Err(LoadError::OtherSystem("NetBSD")),
        elf::ELFOSABI_OPENBSD => Err(LoadError::OtherSystem("OpenBSD")),
        _ => Ok(Header::parse(bytes)?),
    }
}

fn not_elf(bytes: &[u8]) -> LoadError {
    if bytes.is_empty() {
        LoadError::Empty
    } else if bytes.starts_with(b"#!") {
        LoadError::Script
    } else if let Some((_, name)) = COMPRESSED.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        LoadError::Compressed(name)
    } else {
        LoadError::NotElf
    }
}

fn architecture_name(machine: u16) -> String {
    let name = match machine {
        elf::EM_386 => "32-bit x86",
        elf::EM_X86_64 => "x86-64",
        elf::EM_ARM => "32-bit ARM",
        elf::EM_AARCH64 => "AArch64",
        elf::EM_RISCV => "RISC-V",
        elf::EM_PPC => "32-bit PowerPC",
        elf::EM_PPC64 => "64-bit PowerPC",
        elf::EM_MIPS => "MIPS",
        elf::EM_S390 => "s390",
        elf::EM_LOONGARCH => "LoongArch",
        elf::EM_IA_64 => "Itanium",
        elf::EM_ALPHA => "Alpha",
        elf::EM_PARISC => "PA-RISC",
        elf::EM_68K => "m68k",
        elf::EM_SH => "SuperH",
        other => return format!("another architecture (ELF machine {other})"),
    };
    name.into()
}
