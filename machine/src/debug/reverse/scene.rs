//! What GDB needs to know of the kernel, as it was at one time: threads and resident pages.

use std::collections::BTreeMap;
use std::rc::Rc;

use twinplane_kernel::Kernel;
use twinplane_memory::{CpuId, PAGE_BYTES, PhysAddr};

use crate::debug::target::Thread;
use crate::debug::view::View;

/// The host memory of a tree's entry of two words, when its node is half full.
const ENTRY_BYTES: usize = 40;

/// A thread that is on no processor.
#[derive(PartialEq, Eq)]
pub struct Parked {
    pub view: View,
    pub waits_for: String,
}

#[derive(Clone, Default)]
pub struct Scene {
    /// The thread on each processor.
    pub running: Vec<Option<Thread>>,
    pub parked: BTreeMap<Thread, Rc<Parked>>,
    pages: BTreeMap<u64, PhysAddr>,
}

/// The difference between two scenes. An entry with nothing is gone.
pub(super) struct SceneChange {
    running: Vec<Option<Thread>>,
    parked: Vec<(Thread, Option<Rc<Parked>>)>,
    pages: Vec<(u64, Option<PhysAddr>)>,
}

impl Parked {
    fn footprint(&self) -> usize {
        let View { registers, windows, .. } = &self.view;
        size_of::<Self>() + registers.capacity() + size_of_val(&windows[..]) + self.waits_for.len()
    }
}

impl Scene {
    pub(super) fn of(kernel: &mut Kernel, cpus: usize) -> Self {
        let mut scene = Self { pages: kernel.resident_pages().collect(), ..Self::default() };
        scene.apply(&scene.change(kernel, cpus, std::iter::empty()));
        scene
    }

    /// Oldest first.
    pub fn threads(&self) -> Vec<Thread> {
        let mut all: Vec<_> =
            self.running.iter().flatten().chain(self.parked.keys()).copied().collect();
        all.sort_unstable();
        all
    }

    pub fn physical_address(&self, address: u64) -> Option<PhysAddr> {
        let offset = address % PAGE_BYTES;
        Some(*self.pages.get(&(address - offset))? + offset)
    }

    /// How the kernel now differs from this scene, given the `pages` that may have changed.
    pub(super) fn change(
        &self,
        kernel: &mut Kernel,
        cpus: usize,
        pages: impl Iterator<Item = u64>,
    ) -> SceneChange {
        let running: Vec<_> = CpuId::all(cpus).map(|cpu| kernel.thread_on(cpu)).collect();
        let mut parked: BTreeMap<_, _> = self.parked.keys().map(|&thread| (thread, None)).collect();
        for thread in kernel.thread_ids().into_iter().filter(|&id| !running.contains(&Some(id))) {
            let view = kernel.saved_state(thread).map(|state| View::of(state));
            let now = view.zip(kernel.waits_for(thread));
            let now = now.map(|(view, waits_for)| Rc::new(Parked { view, waits_for }));
            match now.as_ref() == self.parked.get(&thread) {
                true => parked.remove(&thread),
                false => parked.insert(thread, now),
            };
        }
        let pages = pages.map(|page| (page, kernel.physical_address(page))).collect();
        SceneChange { running, parked: parked.into_iter().collect(), pages }
    }

    pub(super) fn apply(&mut self, change: &SceneChange) {
        self.running.clone_from(&change.running);
        update(&mut self.parked, &change.parked);
        update(&mut self.pages, &change.pages);
    }

    pub(super) fn footprint(&self) -> usize {
        (self.pages.len() + self.parked.len()) * ENTRY_BYTES
            + self.parked.values().map(|parked| parked.footprint()).sum::<usize>()
    }
}

fn update<K: Ord + Copy, V: Clone>(map: &mut BTreeMap<K, V>, changes: &[(K, Option<V>)]) {
    for (key, value) in changes {
        match value {
            Some(value) => map.insert(*key, value.clone()),
            None => map.remove(key),
        };
    }
}

impl SceneChange {
    pub fn footprint(&self) -> usize {
        let parked = self.parked.iter().filter_map(|(_, parked)| parked.as_deref());
        (self.running.len() + self.parked.len() + self.pages.len()) * ENTRY_BYTES
            + parked.map(Parked::footprint).sum::<usize>()
    }
}
