//! The firmware's few instructions in guest memory: a trap table that serves until the kernel has
//! its own, and the client interface's entry. Whatever they cannot do, they ask of the host.

use twinplane_cpu::mmu::Tte;
use twinplane_cpu::state::{STACK_BIAS, Trap};
use twinplane_memory::{PhysAddr, PhysicalMemory, VirtAddr};

/// The firmware is one 64 KiB page, at the top of memory.
pub(crate) const BYTES: u64 = 64 << 10;
/// Where the page is mapped. The trap table fills its first half.
pub(crate) const BASE: VirtAddr = VirtAddr(0xf000_0000);
/// The client interface.
pub(crate) const ENTRY: u64 = BASE.0 + 0x8000;
/// Loads from the address in `%o1`, so that the kernel maps it, and goes on at [`ENTRY`].
pub(crate) const TOUCH: u64 = ENTRY + 0x20;
/// The biased stack pointer that a processor starts with.
pub(crate) const STACK: u64 = BASE.0 + BYTES - 0x400 - STACK_BIAS;

/// The code of the host call that the client interface makes.
pub(crate) const CALL_CLIENT: u16 = 1;
/// The code of the host call that every trap makes, but for spills and fills.
pub(crate) const CALL_TRAP: u16 = 2;

const TRAP_TYPES: u16 = 512;
const HANDLER_BYTES: u64 = 32;

const IMPDEP2: u32 = 0x81b8_0000;
const NOP: u32 = 0x0100_0000;
const RETL: u32 = 0x81c3_e008;
const RETRY: u32 = 0x83f0_0000;
const SAVED: u32 = 0x8188_0000;
const RESTORED: u32 = 0x8388_0000;
/// `ldx [%sp + 0], %g0` and `stx %g0, [%sp + 0]`.
const LOAD_FROM_STACK: u32 = 0xc05b_a000;
const STORE_TO_STACK: u32 = 0xc073_a000;
/// `ldub [%o1], %o1`.
const LOAD_O1: u32 = 0xd20a_4000;
/// `ba,a` to itself.
const BRANCH: u32 = 0x3080_0000;

/// The translation of the firmware's page.
pub(crate) fn tte(rom: PhysAddr) -> Tte {
    let rights = Tte::LOCKED | Tte::CACHEABLE | Tte::PRIVILEGED | Tte::WRITABLE;
    Tte(Tte::VALID | 1 << Tte::SIZE_SHIFT | rights | rom.0)
}

/// Moves a window's locals and ins between the registers and the stack.
fn window_handler(transfer: u32, done: u32) -> Vec<u32> {
    let transfers = (0..16).map(|n| transfer | (16 + n) << 25 | (STACK_BIAS as u32 + 8 * n));
    transfers.chain([done, RETRY]).collect()
}

/// Writes the firmware into memory, and returns where it lies.
pub(crate) fn install(memory: &PhysicalMemory) -> PhysAddr {
    let rom = PhysAddr(memory.size().saturating_sub(BYTES)).align_down(BYTES);
    let place = |offset: u64, words: &[u32]| {
        for (n, &word) in (0..).zip(words) {
            memory.store(rom + offset + 4 * n, 4, word.into());
        }
    };
    // The second half of the table is for traps within a handler.
    for half in [0, TRAP_TYPES] {
        let handler = |trap: u16| u64::from(half + trap) * HANDLER_BYTES;
        for trap in 0..TRAP_TYPES {
            place(handler(trap), &[IMPDEP2 | u32::from(CALL_TRAP), RETRY]);
        }
        place(handler(Trap::SPILL.0), &window_handler(STORE_TO_STACK, SAVED));
        place(handler(Trap::FILL.0), &window_handler(LOAD_FROM_STACK, RESTORED));
    }
    place(ENTRY - BASE.0, &[IMPDEP2 | u32::from(CALL_CLIENT), RETL, NOP]);
    let back = (ENTRY.wrapping_sub(TOUCH + 4) / 4) as u32 & 0x3f_ffff;
    place(TOUCH - BASE.0, &[LOAD_O1, BRANCH | back]);
    rom
}
