//! The stopped machine as threads and virtual memory: the kernel's, or else one thread a CPU.

use twinplane_cpu::mmu::{Mmu, Side, Space};
use twinplane_cpu::port::MemoryPort;
use twinplane_cpu::{Core, Debuggee};
use twinplane_kernel::Kernel;
use twinplane_memory::{CpuId, PhysAddr, PhysicalMemory, VirtAddr};

use super::reverse::{Moment, Scene};
use super::view::{FP, View, set_register, shapes_code};

/// Where Linux maps all of physical memory on an UltraSPARC III, its stacks included.
const LINUX_PAGE_OFFSET: u64 = 0xfff0_0000_0000_0000;

/// A thread's ID, which is never 0.
pub(super) type Thread = u32;

pub(super) struct Target<'a> {
    pub cores: Vec<&'a mut dyn Debuggee>,
    pub memory: &'a PhysicalMemory,
    /// Nothing for a booted machine.
    pub kernel: Option<&'a mut Kernel>,
    /// In the past, what stands in for the kernel, which stays in the present.
    pub past: Option<&'a Scene>,
    pub now: Moment,
    /// The place of the core that stands at a pause, if one does.
    pub paused: Option<usize>,
    /// Whether the debugger has changed the machine.
    pub changed: bool,
}

/// Cores with their port's type forgotten.
pub(super) fn debuggees<P: MemoryPort>(cores: &mut [Box<Core<P>>]) -> Vec<&mut dyn Debuggee> {
    cores.iter_mut().map(|core| &mut **core as &mut dyn Debuggee).collect()
}

impl Target<'_> {
    pub fn threads(&self) -> Vec<Thread> {
        if let Some(scene) = self.past {
            return scene.threads();
        }
        match &self.kernel {
            Some(kernel) => kernel.thread_ids(),
            None => (1..=self.cores.len() as Thread).collect(),
        }
    }

    /// The thread on the core at `place`.
    pub fn thread_on(&self, place: usize) -> Option<Thread> {
        if let Some(scene) = self.past {
            return scene.running[place];
        }
        match &self.kernel {
            Some(kernel) => kernel.thread_on(CpuId::all(self.cores.len()).nth(place)?),
            None => Some(place as Thread + 1),
        }
    }

    pub fn place_of(&self, thread: Thread) -> Option<usize> {
        (0..self.cores.len()).find(|&place| self.thread_on(place) == Some(thread))
    }

    /// What `info threads` says of a thread.
    pub fn describe(&mut self, thread: Thread) -> Option<String> {
        Some(match self.place_of(thread) {
            Some(place) if self.cores[place].cpu().is_halted() => format!("CPU {place}, halted"),
            Some(place) => format!("CPU {place}"),
            None => match self.past {
                Some(scene) => format!("waits for {}", scene.parked.get(&thread)?.waits_for),
                None => format!("waits for {}", self.kernel.as_ref()?.waits_for(thread)?),
            },
        })
    }

    /// A thread's registers. One that is in the nucleus is shown at the instruction that trapped.
    pub fn view(&mut self, thread: Thread) -> Option<View> {
        let Some(place) = self.place_of(thread) else {
            return Some(match self.past {
                Some(scene) => scene.parked.get(&thread)?.view.clone(),
                None => View::of(self.kernel.as_mut()?.saved_state(thread)?),
            });
        };
        let mut state = self.cores[place].cpu().state.clone();
        (state.pc, state.npc) = self.cores[place].position();
        while self.kernel.is_some() && state.leave_trap(false).is_some() {}
        Some(View::of(&state))
    }

    /// Writes a register. Those that decoded code or the windows depend on can be written only in
    /// a core that stands at a pause.
    pub fn set_register(&mut self, thread: Thread, register: usize, value: u64) -> Option<()> {
        let (place, hides_traps) = (self.place_of(thread), self.kernel.is_some());
        let is_trapped = place.is_some_and(|place| self.cores[place].cpu().state.tl > 0);
        if self.past.is_some() || hides_traps && is_trapped {
            return None;
        }
        if shapes_code(register) {
            let place = place.filter(|&place| self.paused == Some(place))?;
            // A refusal must leave the core in its block.
            set_register(&mut self.cores[place].cpu().state.clone(), register, value)?;
            if register == FP {
                self.flush_windows(thread, place)?;
            }
            self.cores[place].leave_block();
        }
        let state = match place {
            Some(place) => &mut self.cores[place].cpu().state,
            None => self.kernel.as_mut()?.saved_state(thread)?,
        };
        set_register(state, register, value)?;
        self.changed = true;
        Some(())
    }

    /// Moves the callers' windows to the stack, where GDB believes them to be.
    fn flush_windows(&mut self, thread: Thread, place: usize) -> Option<()> {
        let view = self.view(thread)?;
        if view.windows.len() != usize::from(self.cores[place].cpu().state.canrestore) {
            return None;
        }
        for (frame, registers) in view.windows {
            self.store(thread, frame, registers.map(u64::to_be_bytes).as_flattened())?;
        }
        let state = &mut self.cores[place].cpu().state;
        state.cansave += std::mem::take(&mut state.canrestore);
        Some(())
    }

    fn translate(&mut self, thread: Thread, address: u64) -> Option<PhysAddr> {
        if let Some(scene) = self.past {
            return scene.physical_address(address);
        }
        if let Some(kernel) = &self.kernel {
            return kernel.physical_address(address);
        }
        let place = self.place_of(thread)?;
        let (mmu, address) = (&self.cores[place].cpu().mmu, VirtAddr(address));
        let entry = [Space::Primary, Space::Nucleus].into_iter().find_map(|space| {
            let probe = |side| mmu.probe(side, address, mmu.context(space));
            probe(Side::Data).or_else(|| probe(Side::Instruction))
        });
        let target = match entry {
            _ if mmu.control() & Mmu::ENABLE == 0 => PhysAddr(address.0),
            Some(tte) => tte.translate(address),
            None => PhysAddr(address.0.checked_sub(LINUX_PAGE_OFFSET)?),
        };
        (target.0 < self.memory.size()).then_some(target)
    }

    /// An aligned doubleword as a thread would load it: under its own buffered stores.
    fn doubleword(&mut self, thread: Thread, address: u64) -> Option<u64> {
        let Some(target) = self.translate(thread, address) else {
            return self.kernel.as_ref()?.untouched_doubleword(address);
        };
        let value = self.memory.load(target, 8);
        Some(self.place_of(thread).map_or(value, |place| self.cores[place].forward(target, value)))
    }

    /// Reads as much of a range as is mapped, as if the windows of `view` had been flushed.
    pub fn read(&mut self, thread: Thread, view: &View, address: u64, length: usize) -> Vec<u8> {
        (address & !7..=u64::MAX)
            .step_by(8)
            .map_while(|at| view.unspilled(at).or_else(|| self.doubleword(thread, at)))
            .flat_map(u64::to_be_bytes)
            .skip(address as usize % 8)
            .take(length)
            .collect()
    }

    /// Writes memory, unless a window's spill or a buffered store would undo that.
    pub fn write(&mut self, thread: Thread, view: &View, address: u64, data: &[u8]) -> Option<()> {
        let mut addresses = address..address.checked_add(data.len() as u64)?;
        if self.past.is_some() || addresses.any(|at| view.unspilled(at & !7).is_some()) {
            return None;
        }
        self.store(thread, address, data)
    }

    fn store(&mut self, thread: Thread, address: u64, data: &[u8]) -> Option<()> {
        let mut targets = Vec::new();
        for at in address..address.checked_add(data.len() as u64)? {
            let target = self.translate(thread, at);
            let is_buffered = target.is_some_and(|target| {
                let (whole, byte) = (target.align_down(8), 0xff << (56 - 8 * (at % 8)));
                let kept = |core: &&mut dyn Debuggee| {
                    core.forward(whole, 0) ^ core.forward(whole, u64::MAX)
                };
                self.cores.iter().any(|core| kept(core) & byte == 0)
            });
            if is_buffered {
                return None;
            }
            targets.push(target);
        }
        self.cores.iter_mut().for_each(|core| core.memory_changed());
        if let Some(kernel) = &mut self.kernel {
            // Even a write that fails may have done part. What it did is not the program's doing.
            let outcome = kernel.write_memory(address, data);
            self.changed |= !kernel.take_effects().is_empty();
            return outcome;
        }
        let targets: Vec<_> = targets.into_iter().collect::<Option<_>>()?;
        self.changed = true;
        targets.into_iter().zip(data).for_each(|(at, &byte)| self.memory.write(at, &[byte]));
        Some(())
    }
}
