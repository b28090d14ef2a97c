//! A direct-mapped filter in front of the D-TLB: one compare translates an address.
//!
//! It holds only what the TLB holds, for plain memory, and forgets a page when the TLB does; so it
//! never changes a result. A tag is the page's address plus a key for the space that it was
//! translated in. The address keeps its alignment bits in the compare, so a misaligned one misses.

use twinplane_memory::{PAGE_BYTES, PAGE_SHIFT, PhysAddr, VirtAddr};

const SLOTS: usize = 2048;
const EMPTY: u64 = u64::MAX;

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

#[derive(Clone, Debug)]
pub(super) struct Filter {
    /// The tags for loads, and those for stores.
    tags: [[u64; SLOTS]; 2],
    /// Physical minus virtual address.
    offsets: [u64; SLOTS],
}

#[inline(always)]
fn index(address: VirtAddr) -> usize {
    (address.0 >> PAGE_SHIFT) as usize % SLOTS
}

impl Filter {
    pub fn new() -> Self {
        Self { tags: [[EMPTY; SLOTS]; 2], offsets: [0; SLOTS] }
    }

    #[inline(always)]
    pub fn lookup(&self, address: VirtAddr, size: u64, key: Key, write: bool) -> Option<PhysAddr> {
        let slot = index(address);
        let tag = address.0 & (!(PAGE_BYTES - 1) | (size - 1)) | key.0;
        (self.tags[usize::from(write)][slot] == tag)
            .then(|| PhysAddr(address.0) + self.offsets[slot])
    }

    pub fn insert(&mut self, address: VirtAddr, key: Key, target: PhysAddr, writable: bool) {
        if key != Key::UNFILTERED {
            let tag = address.align_down(PAGE_BYTES).0 | key.0;
            let slot = index(address);
            self.tags[0][slot] = tag;
            self.tags[1][slot] = if writable { tag } else { EMPTY };
            self.offsets[slot] = target.0.wrapping_sub(address.0);
        }
    }

    /// Forgets a page of `bytes`, in every space.
    pub fn forget(&mut self, page: VirtAddr, bytes: u64) {
        for offset in (0..bytes).step_by(PAGE_BYTES as usize) {
            let slot = index(page + offset);
            if (self.tags[0][slot] ^ page.0) < bytes {
                (self.tags[0][slot], self.tags[1][slot]) = (EMPTY, EMPTY);
            }
        }
    }

    pub fn clear(&mut self) {
        self.tags.as_flattened_mut().fill(EMPTY);
    }
}
