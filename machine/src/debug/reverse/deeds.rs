//! All that the kernel did to the machine at one stop, in a form that needs no kernel to repeat.

use twinplane_backplane_active::Interconnect;
use twinplane_cpu::{Core, Hardware, HostChange};
use twinplane_kernel::{Effect, Kernel};
use twinplane_memory::{Cycle, PhysAddr, PhysicalMemory};

use super::scene::{Scene, SceneChange};
use crate::debug::entry::{KernelEntry, Store};
use crate::engine::World;

/// About what the allocator adds to each block.
const ALLOCATION_BYTES: usize = 32;

/// Since when each processor was halted, if it was, before the kernel's work.
pub struct Processors(Vec<Option<Cycle>>);

impl Processors {
    pub fn of<P>(cores: &[Box<Core<P>>]) -> Self {
        Self(cores.iter().map(|core| core.cpu.is_halted().then(|| core.cpu.clock())).collect())
    }
}

/// What a stretch of memory held after the stop. Zeros at its end are left out.
struct Write {
    start: PhysAddr,
    length: usize,
    bytes: Box<[u8]>,
}

impl Write {
    fn of(memory: &PhysicalMemory, start: PhysAddr, length: usize) -> Self {
        let mut bytes = vec![0; length];
        memory.read(start, &mut bytes);
        let used = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        Self { start, length, bytes: bytes[..used].into() }
    }

    fn repeat(&self, memory: &PhysicalMemory) {
        memory.write(self.start, &self.bytes);
        memory.zero(self.start + self.bytes.len() as u64, self.length - self.bytes.len());
    }
}

pub(super) struct Deeds {
    /// The processors that called the kernel or were woken by it, by place.
    processors: Box<[(usize, HostChange)]>,
    /// Each processor's posted interrupts.
    interrupts: Box<[u32]>,
    writes: Box<[Write]>,
    /// The shootdowns, freed frames and changes of code.
    notices: Box<[Effect]>,
    pub stores: Box<[Store]>,
    pub scene: SceneChange,
}

pub(super) fn effects(entries: &[KernelEntry]) -> impl Iterator<Item = Effect> {
    entries.iter().flat_map(|entry| &entry.effects).copied()
}

/// The stretches of memory that the kernel may have changed.
pub(super) fn written(entries: &[KernelEntry]) -> impl Iterator<Item = (PhysAddr, usize)> {
    effects(entries).filter_map(|effect| match effect {
        Effect::Wrote(start, length) => Some((start, length as usize)),
        _ => None,
    })
}

impl Deeds {
    /// What the kernel has just done in these entries, to a machine that had this scene.
    pub fn of(
        world: &mut World<'_, Interconnect>,
        kernel: &mut Kernel,
        scene: &Scene,
        before: &Processors,
        entries: &[KernelEntry],
    ) -> Self {
        let writes = written(entries).map(|(at, length)| Write::of(world.memory(), at, length));
        let (writes, cores) = (writes.collect(), world.cores());
        let after = Processors::of(cores);
        let processors = cores.iter().enumerate().filter(|&(place, core)| {
            before.0[place] != after.0[place]
                || entries.iter().any(|entry| entry.cpu == Some(core.cpu.id))
        });
        let pages = effects(entries).filter_map(|effect| match effect {
            Effect::Placed(page) | Effect::ShotDown(page) => Some(page),
            _ => None,
        });
        let notices = effects(entries).filter(|effect| {
            matches!(effect, Effect::ShotDown(_) | Effect::Recycled(_) | Effect::CodeChanged)
        });
        Self {
            processors: processors.map(|(at, core)| (at, HostChange::of(&core.cpu))).collect(),
            interrupts: cores.iter().map(|core| core.cpu.state.softint).collect(),
            writes,
            notices: notices.collect(),
            stores: Store::all(entries).into(),
            scene: scene.change(kernel, cores.len(), pages),
        }
    }

    /// Does the same to a replica.
    pub fn repeat(&self, world: &mut World<'_, Interconnect>) {
        for (place, change) in &self.processors {
            change.apply(&mut world.cores()[*place].cpu);
        }
        for (core, &posted) in world.cores().iter_mut().zip(&self.interrupts) {
            core.cpu.state.softint = posted;
        }
        self.writes.iter().for_each(|write| write.repeat(world.memory()));
        for &notice in &self.notices {
            match notice {
                Effect::ShotDown(page) => {
                    let cores = world.cores().iter_mut();
                    cores.for_each(|core| Kernel::shoot_down(&mut core.cpu.mmu, page));
                }
                Effect::Recycled(frame) => world.recycle_page(frame),
                _ => world.code_changed(),
            }
        }
    }

    /// The host memory that it takes.
    pub fn footprint(&self) -> usize {
        let lists = [
            size_of::<Self>(),
            size_of_val(&*self.processors),
            size_of_val(&*self.interrupts),
            size_of_val(&*self.writes),
            size_of_val(&*self.notices),
            size_of_val(&*self.stores),
            self.scene.footprint(),
        ];
        let data = self.writes.iter().map(|write| write.bytes.len());
        lists.into_iter().chain(data).map(|bytes| bytes + ALLOCATION_BYTES).sum()
    }
}
