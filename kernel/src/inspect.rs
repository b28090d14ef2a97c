//! What a profile or a timeline asks of the kernel. Nothing here changes anything.

use twinplane_cpu::state::{State, Trap};
use twinplane_memory::{CpuId, VirtAddr};

use crate::calls::call_name;
use crate::traps::SYSTEM_CALL;
use crate::windows::G1;
use crate::{Kernel, nucleus};

/// The bytes of an entry of the trap table, and its entries for each trap level.
const ENTRY_BYTES: u64 = 32;
const ENTRIES: u64 = 512;
/// The handlers of TLB misses and window traps have four entries' room.
const LONG_ENTRIES: u16 = 4;

impl Kernel {
    /// The ID of the thread on a processor.
    pub fn thread_on(&self, cpu: CpuId) -> Option<u32> {
        self.scheduler.thread_on(cpu).map(|tid| tid.0)
    }

    /// Why a processor in this state calls the host: a system call's name, or the kind of trap.
    pub fn reason_for_call(state: &State) -> String {
        let Some(level) = state.tl.checked_sub(1) else { return "trap".into() };
        match state.traps.get(usize::from(level)).map(|frame| frame.tt) {
            Some(SYSTEM_CALL) => {
                // The call's number is in the program's globals, which the trap has set aside.
                let mut program = state.clone();
                program.leave_trap(false);
                call_name(program.r[G1])
            }
            Some(trap) if trap.is_tlb_miss() => "page fault".into(),
            Some(Trap::FAST_DATA_ACCESS_PROTECTION) => "page fault".into(),
            Some(trap) if is_interrupt(trap) => "interrupt".into(),
            _ => "trap".into(),
        }
    }

    /// The work that the nucleus does at an address, its calls to the host included.
    pub fn nucleus_routine(pc: VirtAddr) -> Option<&'static str> {
        let offset = nucleus::code().contains(&pc.0).then(|| pc.0 - nucleus::code().start)?;
        let trap = Trap((offset / ENTRY_BYTES % ENTRIES) as u16);
        Some(match Trap(trap.0 - trap.0 % LONG_ENTRIES) {
            _ if trap == SYSTEM_CALL => "system calls",
            _ if is_interrupt(trap) => "interrupts",
            first if first.is_tlb_miss() && is_host_call(offset) => "page faults",
            first if first.is_tlb_miss() => "TLB refills",
            Trap::FAST_DATA_ACCESS_PROTECTION => "page faults",
            Trap::SPILL | Trap::FILL | Trap::CLEAN_WINDOW => "register windows",
            _ => "other traps",
        })
    }

    /// The kind of memory at an address that has no symbol. Anonymous mappings count as heap,
    /// since `malloc` takes its large blocks and its threads' arenas from them.
    pub fn kind_of_memory(&self, address: VirtAddr) -> String {
        match self.describe(address) {
            kind if kind.ends_with("mapped memory") => "heap".into(),
            kind => kind,
        }
    }
}

fn is_interrupt(trap: Trap) -> bool {
    (Trap::INTERRUPT_LEVEL.0..=Trap::INTERRUPT_VECTOR.0).contains(&trap.0)
}

fn is_host_call(offset: u64) -> bool {
    const HOST_CALL: [u8; 4] = 0x81b8_0000_u32.to_be_bytes();
    nucleus::IMAGE[offset as usize..].starts_with(&HOST_CALL)
}
