//! A direct-mapped filter in front of the D-TLB: one compare translates an address.
//!
//! It holds only what the TLB holds, for plain memory, and forgets a page when the TLB does; so it
//! never changes a result. A tag is the page's address plus a key for the space that it was
//! translated in. The address keeps its alignment bits in the compare, so a misaligned one misses.

use twinplane_memory::{PAGE_BYTES, PAGE_SHIFT, PhysAddr, VirtAddr};

const SLOTS: usize = 1024;

/// Names an address space in a tag: bits below the page and above any alignment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(u64);

impl Key {
    /// No tag has this key.
    pub const UNFILTERED: Key = Key(1 << 10);

    pub(super) fn new(nucleus: bool, privileged: bool) -> Key {
        Key(u64::from(nucleus) << 8 | u64::from(privileged) << 9)
    }
}

#[derive(Clone, Copy, Debug)]
#[repr(C, align(32))]
struct Slot {
    /// The tags for loads and for stores.
    tags: [u64; 2],
    /// Physical minus virtual address.
    offset: u64,
}

const EMPTY: Slot = Slot { tags: [u64::MAX; 2], offset: 0 };

#[derive(Clone, Debug)]
pub(super) struct Filter {
    slots: [Slot; SLOTS],
}

#[inline(always)]
fn index(address: VirtAddr) -> usize {
    (address.0 >> PAGE_SHIFT) as usize % SLOTS
}

impl Filter {
    pub fn new() -> Self {
        Self { slots: [EMPTY; SLOTS] }
    }

    #[inline(always)]
    pub fn lookup(&self, address: VirtAddr, size: u64, key: Key, write: bool) -> Option<PhysAddr> {
        let slot = &self.slots[index(address)];
        let tag = address.0 & (!(PAGE_BYTES - 1) | (size - 1)) | key.0;
        (slot.tags[usize::from(write)] == tag).then_some(PhysAddr(address.0) + slot.offset)
    }

    pub fn insert(&mut self, address: VirtAddr, key: Key, target: PhysAddr, writable: bool) {
        if key != Key::UNFILTERED {
            let tag = address.align_down(PAGE_BYTES).0 | key.0;
            let tags = [tag, if writable { tag } else { u64::MAX }];
            self.slots[index(address)] = Slot { tags, offset: target.0.wrapping_sub(address.0) };
        }
    }

    /// Forgets a page of `bytes`, in every space.
    pub fn forget(&mut self, page: VirtAddr, bytes: u64) {
        for offset in (0..bytes).step_by(PAGE_BYTES as usize) {
            let slot = &mut self.slots[index(page + offset)];
            if (slot.tags[0] ^ page.0) < bytes {
                *slot = EMPTY;
            }
        }
    }

    pub fn clear(&mut self) {
        self.slots.fill(EMPTY);
    }
}
