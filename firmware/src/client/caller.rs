//! The memory of a processor that calls the firmware, by its own virtual addresses.
//!
//! Only the kernel knows its page tables. So a call that meets an address that the D-TLB lacks is
//! given up; the processor touches the address, which has the kernel map it, and calls again.

use std::collections::BTreeMap;

use twinplane_cpu::Hardware;
use twinplane_cpu::mmu::{Side, Space};
use twinplane_memory::{CpuId, PAGE_BYTES, PhysAddr, VirtAddr};

/// The longest name or path that is read.
const MAX_STRING: u64 = 1024;

/// The translations that a call has used, which may since have left the TLB.
pub(super) type Pages = BTreeMap<VirtAddr, PhysAddr>;

/// The call has to start again, once this address is mapped.
pub(super) struct Unmapped(pub VirtAddr);

pub(super) struct Caller<'a> {
    pub hardware: &'a mut dyn Hardware,
    pub id: CpuId,
    pub pages: Pages,
}

impl Caller<'_> {
    /// Where the byte `offset` after `base` lies.
    fn locate(&mut self, base: u64, offset: u64) -> Result<PhysAddr, Unmapped> {
        let address = VirtAddr(base.wrapping_add(offset));
        let page = address.align_down(PAGE_BYTES);
        let mmu = &self.hardware.cpu(self.id).mmu;
        let probe =
            || Some(mmu.probe(Side::Data, page, mmu.context(Space::Primary))?.translate(page));
        let target = self.pages.get(&page).copied().or_else(probe).ok_or(Unmapped(address))?;
        self.pages.insert(page, target);
        Ok(target + address.0 % PAGE_BYTES)
    }

    fn byte(&mut self, base: u64, offset: u64) -> Result<u8, Unmapped> {
        let target = self.locate(base, offset)?;
        Ok(self.hardware.memory().load(target, 1) as u8)
    }

    pub fn read(&mut self, address: u64, length: u64) -> Result<Vec<u8>, Unmapped> {
        (0..length).map(|offset| self.byte(address, offset)).collect()
    }

    /// Reads 64-bit cells.
    pub fn cells(&mut self, address: u64, count: u64) -> Result<Vec<u64>, Unmapped> {
        let bytes = self.read(address, 8 * count)?;
        Ok(bytes.as_chunks().0.iter().map(|&cell| u64::from_be_bytes(cell)).collect())
    }

    /// Reads up to a zero byte. A null pointer is an empty string.
    pub fn string(&mut self, address: u64) -> Result<Vec<u8>, Unmapped> {
        let length = if address == 0 { 0 } else { MAX_STRING };
        let bytes = (0..length).map(|offset| self.byte(address, offset));
        bytes.take_while(|byte| !matches!(byte, Ok(0))).collect()
    }

    /// Writes all of `bytes`, or none of them.
    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), Unmapped> {
        let targets = (0..bytes.len() as u64).map(|offset| self.locate(address, offset));
        for (target, &byte) in targets.collect::<Result<Vec<_>, _>>()?.into_iter().zip(bytes) {
            self.hardware.memory().store(target, 1, byte.into());
        }
        Ok(())
    }
}
