//! The host's side of the guest nucleus: where it lies, and the TSBs that it reads.

use std::ops::Range;

use twinplane_cpu::Cpu;
use twinplane_cpu::mmu::{Mmu, Side, Space, Tte};
use twinplane_memory::{PAGE_BYTES, PAGE_SHIFT, PhysAddr, PhysicalMemory, VirtAddr};

/// The trap table, from `nucleus/nucleus.S`. It lies at address 0, physical and in context 0.
pub const IMAGE: &[u8] = include_bytes!("../nucleus/nucleus.bin");
/// The physical memory that the table and the TSBs take.
pub const RESERVED_BYTES: u64 = 2 << 20;
/// The program's MMU context.
const USER_CONTEXT: u64 = 1;
/// A context in which nothing runs.
const DEAD_CONTEXT: u64 = 2;
/// The size code of a 4 MiB page.
const LARGEST_PAGE: u64 = 3;
const SIDES: [Side; 2] = [Side::Instruction, Side::Data];

/// A translation storage buffer: a direct-mapped table of tags and entries.
#[derive(Clone, Copy, Debug)]
pub struct Tsb {
    base: u64,
    /// It has 512 entries, shifted left by this.
    size: u64,
}

impl Tsb {
    /// Each side has its own, so that a page can be readable and not executable.
    pub fn of(side: Side) -> Self {
        match side {
            Side::Instruction => Self { base: 0x2_0000, size: 4 },
            Side::Data => Self { base: 0x10_0000, size: 7 },
        }
    }

    /// Where the entry for a page lies.
    pub fn slot(self, page: u64) -> PhysAddr {
        PhysAddr(self.base + (page >> PAGE_SHIFT) % (512 << self.size) * 16)
    }

    fn tag(page: u64) -> u64 {
        USER_CONTEXT << 48 | page >> 22
    }

    /// Enters a translation.
    pub fn insert(self, memory: &PhysicalMemory, page: u64, frame: PhysAddr, writable: bool) {
        let access = if writable { Tte::WRITABLE } else { 0 };
        memory.store(self.slot(page), 8, Self::tag(page));
        memory.store(self.slot(page) + 8, 8, Tte::VALID | Tte::CACHEABLE | access | frame.0);
    }

    /// Removes a page from both buffers.
    pub fn remove(memory: &PhysicalMemory, page: u64) {
        for slot in SIDES.map(|side| Self::of(side).slot(page)) {
            if memory.load(slot, 8) == Self::tag(page) {
                memory.store(slot, 8, 0);
            }
        }
    }
}

/// Puts the trap table in memory.
pub fn load(memory: &PhysicalMemory) {
    memory.write(PhysAddr(0), IMAGE);
}

/// The addresses of the trap table.
pub fn code() -> Range<u64> {
    0..IMAGE.len() as u64
}

/// Turns on a processor's MMU, with the nucleus locked in both TLBs.
pub fn prepare(cpu: &mut Cpu) {
    let flags = Tte::VALID | Tte::LOCKED | Tte::CACHEABLE | Tte::PRIVILEGED;
    let mmu = &mut cpu.mmu;
    mmu.set_context(Space::Primary, USER_CONTEXT);
    mmu.set_context(Space::Secondary, USER_CONTEXT);
    for side in SIDES {
        let tte = Tte(flags | LARGEST_PAGE << Tte::SIZE_SHIFT);
        mmu.insert(side, VirtAddr(0), mmu.context(Space::Nucleus), tte);
        mmu.registers(side).tsb = Tsb::of(side).base | Tsb::of(side).size;
    }
    mmu.set_control(Mmu::ENABLE);
    cpu.state.tba = code().start;
}

/// The page of the last miss or fault on one side.
pub fn missed_page(mmu: &mut Mmu, side: Side) -> u64 {
    mmu.registers(side).tag_access & !(PAGE_BYTES - 1)
}

/// Removes a page from a processor's TLBs.
///
/// The processor may have stopped inside a miss handler, with the page's old entry already read
/// from the TSB. That entry is steered into a dead context, and the access then misses again.
pub fn shoot_down(mmu: &mut Mmu, page: u64) {
    for side in SIDES {
        mmu.demap_page(side, VirtAddr(page), mmu.context(Space::Primary));
        if missed_page(mmu, side) == page {
            mmu.registers(side).tag_access = page | DEAD_CONTEXT;
        }
    }
}
