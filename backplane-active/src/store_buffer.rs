//! The store buffer, with its data: stores wait here, in order, until their block is writable.

use std::collections::VecDeque;

use twinplane_cpu::port::Store;
use twinplane_memory::{PAGE_BYTES, PhysAddr};

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub target: PhysAddr,
    pub size: u64,
    /// Nothing, if the page has been given a new use since.
    pub store: Option<Store>,
}

/// Where an access lies in its doubleword: the shift to its lowest bit, and all its bits.
#[inline]
fn lanes(target: PhysAddr, size: u64) -> (u64, u64) {
    let shift = 64 - 8 * (target.0 % 8 + size);
    (shift, u64::MAX >> (64 - 8 * size) << shift)
}

#[inline(always)]
fn bucket(target: PhysAddr) -> usize {
    usize::from((target.0 / 8) as u8)
}

#[derive(Clone)]
pub(crate) struct StoreBuffer {
    entries: VecDeque<Entry>,
    capacity: usize,
    /// How many entries there are for the doublewords of each bucket, so that most loads need not
    /// search.
    buckets: [u8; 256],
}

impl StoreBuffer {
    pub fn new(capacity: u64) -> Self {
        let capacity = capacity as usize;
        Self { entries: VecDeque::with_capacity(2 * capacity), capacity, buckets: [0; 256] }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.entries.len() == self.capacity
    }

    #[inline]
    pub fn oldest(&self) -> Option<Entry> {
        self.entries.front().copied()
    }

    #[inline]
    pub fn push(&mut self, entry: Entry) {
        self.buckets[bucket(entry.target)] += 1;
        self.entries.push_back(entry);
    }

    #[inline]
    pub fn pop(&mut self) {
        if let Some(entry) = self.entries.pop_front() {
            self.buckets[bucket(entry.target)] -= 1;
        }
    }

    #[inline(always)]
    pub fn may_hold(&self, target: PhysAddr) -> bool {
        self.buckets[bucket(target)] != 0
    }

    /// The newest buffered bits of the doubleword around `target`, and which bits those are.
    #[inline]
    pub fn overlay(&self, target: PhysAddr) -> (u64, u64) {
        let (mut value, mut covered) = (0, 0);
        if self.may_hold(target) {
            for entry in self.entries.iter().filter(|entry| entry.target.0 / 8 == target.0 / 8) {
                let Some(store) = entry.store else { continue };
                let (shift, bits) = lanes(entry.target, entry.size);
                let bits = bits & store.mask;
                value = value & !bits | store.value << shift & bits;
                covered |= bits;
            }
        }
        (value, covered)
    }

    /// Whether buffered stores give every byte of a load.
    #[inline]
    pub fn covers(&self, target: PhysAddr, size: u64) -> bool {
        self.may_hold(target) && size <= 8 && lanes(target, size).1 & !self.overlay(target).1 == 0
    }

    pub fn cancel_page(&mut self, page: PhysAddr) {
        for entry in &mut self.entries {
            if entry.target.align_down(PAGE_BYTES) == page {
                entry.store = None;
            }
        }
    }
}
