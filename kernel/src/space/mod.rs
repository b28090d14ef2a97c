//! The program's address space: what is mapped, and which pages have been touched.

mod access;
mod areas;
mod frames;
mod journal;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use twinplane_cpu::Hardware;
use twinplane_cpu::mmu::Side;
use twinplane_memory::host::Gauge;
use twinplane_memory::{CpuId, PAGE_BYTES, PhysAddr, PhysicalMemory, VirtAddr};

pub use areas::{Area, Areas, Backing, protection};
use frames::Frames;
pub use frames::Shortage;
pub use journal::Effect;
use journal::Journal;

use crate::errno::{Errno, require};
use crate::files::read_fully_at;
use crate::nucleus::{self, Tsb};

/// Where a program may map memory: not in the first page, and below the first thread's stack top.
pub const USER_SPACE: Range<u64> = PAGE_BYTES..0x7ff_0000_0000;
/// The first thread's stack, until the program raises its limit.
pub const STACK_BYTES: u64 = 8 << 20;
/// How far that stack may be made to grow. `mmap` leaves the room free.
pub const MAX_STACK_BYTES: u64 = 16 << 30;

/// The start of the page around an address.
pub fn page_of(address: u64) -> u64 {
    address & !(PAGE_BYTES - 1)
}

#[derive(Clone, Copy, Debug)]
struct Page {
    frame: PhysAddr,
    /// Whether a processor may have decoded instructions from it.
    fetched: bool,
    /// For a shared mapping, the hash of the page when it last agreed with its file.
    clean: Option<u64>,
}

/// Why an access is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Nothing is mapped there.
    Unmapped,
    /// The mapping's protection forbids it.
    Protected,
    /// No frame is left, or the file behind the page cannot be read.
    Unavailable,
}

/// The address space of the one process.
#[derive(Debug)]
pub struct AddressSpace {
    memory: PhysicalMemory,
    areas: Areas,
    pages: BTreeMap<u64, Page>,
    /// The page that each frame holds, or held last.
    owners: BTreeMap<PhysAddr, u64>,
    /// The resident pages of shared file mappings.
    shared: BTreeSet<u64>,
    frames: Frames,
    /// From the initial program break to the current one.
    pub heap: Range<u64>,
    /// The soft limit of the first thread's stack.
    pub stack_limit: u64,
    host: Gauge,
    /// Why a page that was touched got no frame.
    shortage: Option<Shortage>,
    journal: Journal,
    // What the hardware has yet to be told; see `settle`.
    stale: Vec<u64>,
    freed: Vec<PhysAddr>,
    code_changed: bool,
}

fn checksum(contents: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(contents);
    hasher.finish()
}

impl AddressSpace {
    /// An empty space in `memory`, whose pages are coloured modulo `way` bytes.
    pub fn new(memory: PhysicalMemory, way: u64) -> Self {
        Self {
            frames: Frames::new(nucleus::RESERVED_BYTES..memory.size(), way),
            memory,
            areas: Areas::default(),
            pages: BTreeMap::new(),
            owners: BTreeMap::new(),
            shared: BTreeSet::new(),
            heap: 0..0,
            stack_limit: STACK_BYTES,
            host: Gauge::default(),
            shortage: None,
            journal: Journal::default(),
            stale: Vec::new(),
            freed: Vec::new(),
            code_changed: false,
        }
    }

    /// What is mapped.
    pub fn areas(&self) -> &Areas {
        &self.areas
    }

    /// The size of physical memory.
    pub fn total_bytes(&self) -> u64 {
        self.memory.size()
    }

    /// How much of it the program holds.
    pub fn resident_bytes(&self) -> u64 {
        self.pages.len() as u64 * PAGE_BYTES
    }

    /// How much of it is unused.
    pub fn free_bytes(&self) -> u64 {
        self.total_bytes() - nucleus::RESERVED_BYTES - self.resident_bytes()
    }

    /// What ran out, if a page was touched that could get no frame.
    pub fn shortage(&self) -> Option<Shortage> {
        self.shortage
    }

    /// Each resident page and its frame, in order.
    pub fn resident(&self) -> impl Iterator<Item = (u64, PhysAddr)> {
        self.pages.iter().map(|(&address, page)| (address, page.frame))
    }

    /// Where an address lies, if its page is resident.
    pub fn physical_address(&self, address: u64) -> Option<PhysAddr> {
        Some(self.pages.get(&page_of(address))?.frame + address % PAGE_BYTES)
    }

    /// The address that maps, or last mapped, a physical one.
    pub fn virtual_address(&self, address: PhysAddr) -> Option<VirtAddr> {
        let page = self.owners.get(&address.align_down(PAGE_BYTES))?;
        Some(VirtAddr(page + address.0 % PAGE_BYTES))
    }

    /// Maps an area in place of whatever is there.
    pub fn map(&mut self, area: Area) -> Result<(), Errno> {
        self.unmap(area.range.clone())?;
        self.areas.insert(area);
        Ok(())
    }

    /// Unmaps a range of pages.
    pub fn unmap(&mut self, range: Range<u64>) -> Result<(), Errno> {
        self.areas.reserve(&range)?;
        self.discard(range.clone())?;
        self.areas.remove(range);
        Ok(())
    }

    /// Frees the frames of a range that the program does not need, but for those that are kept.
    pub fn release(&mut self, range: Range<u64>) -> Result<(), Errno> {
        let areas = self.areas.overlapping(range.clone()).filter(|area| !area.is_kept);
        let parts =
            areas.map(|area| area.range.start.max(range.start)..area.range.end.min(range.end));
        parts.collect::<Vec<_>>().into_iter().try_for_each(|part| self.discard(part))
    }

    /// Frees the frames of a range, which stays mapped.
    fn discard(&mut self, range: Range<u64>) -> Result<(), Errno> {
        self.write_back(range.clone())?;
        for (_, page) in self.take_pages(range) {
            self.freed.push(page.frame);
        }
        Ok(())
    }

    fn take_pages(&mut self, range: Range<u64>) -> Vec<(u64, Page)> {
        let taken: Vec<(u64, Page)> = self.pages.range(range).map(|(&a, &p)| (a, p)).collect();
        for (address, page) in &taken {
            self.pages.remove(address);
            self.shared.remove(address);
            self.stale.push(*address);
            self.code_changed |= page.fetched;
        }
        taken
    }

    fn put_page(&mut self, address: u64, page: Page) {
        self.pages.insert(address, page);
        self.owners.insert(page.frame, address);
        self.journal.placed(address, page.frame);
        if page.clean.is_some() {
            self.shared.insert(address);
        }
    }

    /// Changes the protection of a range of pages.
    pub fn protect(&mut self, range: Range<u64>, protection: u8) -> Result<(), Errno> {
        require(self.areas.covers(range.clone()), Errno::ENOMEM)?;
        let read_only = |area: &Area| area.backing.as_ref().is_some_and(|file| !file.may_write);
        let writes = protection & protection::WRITE != 0;
        require(!writes || !self.areas.overlapping(range.clone()).any(read_only), Errno::EACCES)?;
        self.areas.reserve_cuts(&range)?;
        for area in self.areas.remove(range) {
            if area.protection != protection {
                self.stale.extend(self.pages.range(area.range.clone()).map(|(page, _)| page));
            }
            self.areas.insert(Area { protection, ..area });
        }
        Ok(())
    }

    /// Moves a range that lies in one area, with its pages, to a free range no shorter than it.
    pub fn relocate(&mut self, from: Range<u64>, to: Range<u64>) -> Result<(), Errno> {
        self.areas.reserve(&to)?;
        let distance = to.start.wrapping_sub(from.start);
        for (address, page) in self.take_pages(from.clone()) {
            self.put_page(address.wrapping_add(distance), page);
        }
        let mut area = self.areas.remove(from).pop().ok_or(Errno::EFAULT)?;
        if let Some(backing) = &mut area.backing {
            backing.displacement = backing.displacement.wrapping_sub(distance);
        }
        self.areas.insert(Area { range: to, ..area });
        Ok(())
    }

    /// Writes the changed pages of shared mappings to their files, which never grow.
    pub fn write_back(&mut self, range: Range<u64>) -> Result<(), Errno> {
        let mut contents = [0; PAGE_BYTES as usize];
        for address in self.shared.range(range) {
            let backing = self.areas.find(*address).and_then(|area| area.backing.as_ref());
            let (Some(backing), Some(page)) = (backing, self.pages.get_mut(address)) else {
                continue;
            };
            self.memory.read(page.frame, &mut contents);
            let hash = Some(checksum(&contents));
            if page.clean != hash {
                let offset = address.wrapping_add(backing.displacement);
                let length = backing.file.metadata()?.len().saturating_sub(offset).min(PAGE_BYTES);
                backing.file.write_all_at(&contents[..length as usize], offset)?;
                page.clean = hash;
            }
        }
        Ok(())
    }

    /// The protection of an address, if it has one of the `needed` bits.
    pub fn check(&self, address: u64, needed: u8) -> Result<u8, Refusal> {
        let area = self.areas.find(address).ok_or(Refusal::Unmapped)?;
        if area.protection & needed == 0 { Err(Refusal::Protected) } else { Ok(area.protection) }
    }

    /// Makes the page around an address resident, if it allows an access.
    fn touch(&mut self, address: u64, needed: u8) -> Result<&mut Page, Refusal> {
        let address = page_of(address);
        self.check(address, needed)?;
        if !self.pages.contains_key(&address) {
            let page = self.fill(address).ok_or(Refusal::Unavailable)?;
            self.put_page(address, page);
        }
        self.pages.get_mut(&address).ok_or(Refusal::Unavailable)
    }

    /// A frame that the host can back, and whether it has been used before.
    fn take_frame(&mut self, page: u64) -> Result<(PhysAddr, bool), Shortage> {
        let (frame, used) = self.frames.take(page).ok_or(Shortage::Guest(self.memory.size()))?;
        if frame.0 >= self.memory.usable() {
            return Err(Shortage::AddressSpace(self.memory.usable()));
        }
        if !used {
            self.host.grow(PAGE_BYTES)?;
        }
        Ok((frame, used))
    }

    fn fill(&mut self, address: u64) -> Option<Page> {
        let taken = self.shortage.map_or_else(|| self.take_frame(address), Err);
        let (frame, used) = taken.inspect_err(|&shortage| self.shortage = Some(shortage)).ok()?;
        let mut clean = None;
        if let Some(backing) = &self.areas.find(address)?.backing {
            let mut contents = [0; PAGE_BYTES as usize];
            let offset = address.wrapping_add(backing.displacement);
            if read_fully_at(&backing.file, &mut contents, offset).is_err() {
                self.freed.push(frame);
                return None;
            }
            self.memory.write(frame, &contents);
            clean = (backing.shared && backing.may_write).then(|| checksum(&contents));
        } else if used {
            self.memory.zero(frame, PAGE_BYTES as usize);
        }
        Some(Page { frame, fetched: false, clean })
    }

    /// Enters a page in the TSB of one side, after a miss there.
    pub fn refill(&mut self, address: u64, side: Side) -> Result<(), Refusal> {
        let fetch = side == Side::Instruction;
        let needed = if fetch { protection::EXECUTE } else { protection::ANY };
        let page = self.touch(address, needed)?;
        page.fetched |= fetch;
        let frame = page.frame;
        let writable = !fetch && self.check(address, protection::WRITE).is_ok();
        Tsb::of(side).insert(&self.memory, page_of(address), frame, writable);
        self.journal.refilled(address);
        Ok(())
    }

    /// Tells the hardware of the translations, frames and code that have changed.
    pub fn settle(&mut self, hardware: &mut dyn Hardware) {
        self.journal.settled(&self.stale, &self.freed, self.code_changed);
        for page in self.stale.drain(..) {
            Tsb::remove(&self.memory, page);
            for id in CpuId::all(hardware.cpu_count()) {
                nucleus::shoot_down(&mut hardware.cpu(id).mmu, page);
            }
        }
        for frame in self.freed.drain(..) {
            hardware.recycle_page(frame);
            self.frames.release(frame);
        }
        if std::mem::take(&mut self.code_changed) {
            hardware.code_changed();
        }
    }
}
