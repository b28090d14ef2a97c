//! The calls that map and unmap memory.

use std::ops::Range;

use twinplane_memory::PAGE_BYTES;

use super::{Call, Reply, done};
use crate::Kernel;
use crate::errno::{Errno, require};
use crate::space::protection::{ANY, READ, WRITE};
use crate::space::{Area, MAX_STACK_BYTES, USER_SPACE};

const SHARED: u32 = 1;
const TYPE: u32 = 0xf;
const FIXED: u32 = 0x10;
const ANONYMOUS: u32 = 0x20;
const NO_RESERVE: u32 = 0x40;
const FIXED_NO_REPLACE: u32 = 0x10_0000;

/// The pages from an aligned address, if they are in user space or at its null page.
fn pages(address: u64, length: u64) -> Result<Range<u64>, Errno> {
    require(address.is_multiple_of(PAGE_BYTES), Errno::EINVAL)?;
    let end = address.checked_add(length).filter(|&end| end <= USER_SPACE.end);
    Ok(address..end.ok_or(Errno::ENOMEM)?.next_multiple_of(PAGE_BYTES))
}

impl Kernel {
    /// Like Linux by default, refuses only a single request that could never be met.
    fn commit(&self, length: u64) -> Result<(), Errno> {
        require(length <= self.space.total_bytes(), Errno::ENOMEM)
    }

    fn mapped_pages(&self, address: u64, length: u64) -> Result<Range<u64>, Errno> {
        let range = pages(address, length)?;
        require(self.space.areas().covers(range.clone()), Errno::ENOMEM).map(|()| range)
    }

    /// Free pages: at the hint if they are free there, or else as high as possible.
    fn place(&self, hint: u64, length: u64) -> Result<Range<u64>, Errno> {
        let areas = self.space.areas();
        let usable = |range: &Range<u64>| hint != 0 && areas.is_free(range.clone());
        if let Some(range) = pages(hint, length).ok().filter(usable) {
            return Ok(range);
        }
        let length = pages(0, length)?.end;
        let start = areas.gap(length, self.space.heap.end..USER_SPACE.end - MAX_STACK_BYTES);
        pages(start.ok_or(Errno::ENOMEM)?, length)
    }

    fn fixed(address: u64, length: u64) -> Result<Range<u64>, Errno> {
        let range = pages(address, length)?;
        require(range.start >= USER_SPACE.start, Errno::EPERM).map(|()| range)
    }

    pub(super) fn brk(&mut self, end: u64) -> u64 {
        if end >= self.space.heap.start && self.move_break(end).is_ok() {
            self.space.heap.end = end;
        }
        self.space.heap.end
    }

    fn move_break(&mut self, end: u64) -> Result<(), Errno> {
        let (old, new) = (pages(0, self.space.heap.end)?.end, pages(0, end)?.end);
        if new <= old {
            return self.space.unmap(new..old);
        }
        self.commit(new - old)?;
        require(self.space.areas().is_free(old..new), Errno::ENOMEM)?;
        self.space.map(Area::anonymous(old..new, READ | WRITE))
    }

    pub(super) fn mmap(&mut self, call: &Call) -> Reply {
        let (address, length, flags, offset) = (call[0], call[1], call.uint(3), call[5]);
        let protection = call[2] as u8 & ANY;
        let valid = length != 0 && matches!(flags & TYPE, 1..=3);
        require(valid && offset.is_multiple_of(PAGE_BYTES) && offset as i64 >= 0, Errno::EINVAL)?;
        let range = match flags & (FIXED | FIXED_NO_REPLACE) {
            0 => self.place(address, length)?,
            _ => Self::fixed(address, length)?,
        };
        let clear = flags & FIXED_NO_REPLACE == 0 || self.space.areas().is_free(range.clone());
        require(clear, Errno::EEXIST)?;
        let start = range.start;
        let backing = match flags & ANONYMOUS {
            0 => {
                self.files.backing(call.int(4), offset.wrapping_sub(start), flags & SHARED != 0)?
            }
            _ => None,
        };
        match &backing {
            _ if protection & WRITE == 0 => {}
            Some(backing) => require(backing.may_write, Errno::EACCES)?,
            None if flags & NO_RESERVE == 0 => self.commit(length)?,
            None => {}
        }
        let is_kept = backing.is_none() && flags & SHARED != 0;
        self.space.map(Area { range, protection, backing, is_kept })?;
        Ok(start)
    }

    pub(super) fn munmap(&mut self, address: u64, length: u64) -> Reply {
        let range = pages(address, length).ok().filter(|range| !range.is_empty());
        done(self.space.unmap(range.ok_or(Errno::EINVAL)?))
    }

    pub(super) fn mprotect(&mut self, address: u64, length: u64, protection: u64) -> Reply {
        const GROWS_DOWN: u64 = 0x100_0000;
        require(protection & !(u64::from(ANY) | GROWS_DOWN) == 0, Errno::EINVAL)?;
        let mut range = pages(address, length)?;
        if protection & GROWS_DOWN != 0 {
            range.start = self.space.areas().find(address).ok_or(Errno::ENOMEM)?.range.start;
        }
        done(self.space.protect(range, protection as u8))
    }

    pub(super) fn mremap(&mut self, call: &Call) -> Reply {
        const MAY_MOVE: u64 = 1;
        const MOVE_TO: u64 = 3;
        let (old, length, flags) = (pages(call[0], call[1])?, pages(0, call[2])?.end, call[3]);
        let valid = matches!(flags, 0 | MAY_MOVE | MOVE_TO) && !old.is_empty() && length != 0;
        require(valid, Errno::EINVAL)?;
        let area = self.space.areas().find(old.start).filter(|area| old.end <= area.range.end);
        let area = area.ok_or(Errno::EFAULT)?.clone();
        let end = old.start + length;
        self.commit(end.saturating_sub(old.end))?;
        let grows_in_place = end <= USER_SPACE.end && self.space.areas().is_free(old.end..end);
        let new = match flags {
            MOVE_TO => {
                let new = Self::fixed(call[4], length)?;
                require(new.end <= old.start || old.end <= new.start, Errno::EINVAL)?;
                self.space.unmap(new.clone())?;
                new
            }
            _ if grows_in_place => old.start..end,
            MAY_MOVE => self.place(0, length)?,
            _ => return Err(Errno::ENOMEM.into()),
        };
        if end < old.end {
            self.space.unmap(end..old.end)?;
        }
        if new.start != old.start {
            self.space.relocate(old.start..old.end.min(end), new.clone())?;
        } else if end > old.end {
            self.space.map(Area { range: old.end..end, ..area })?;
        }
        Ok(new.start)
    }

    pub(super) fn madvise(&mut self, address: u64, length: u64, advice: i32) -> Reply {
        const DONT_NEED: i32 = 4;
        let range = self.mapped_pages(address, length)?;
        if advice == DONT_NEED { done(self.space.release(range)) } else { Ok(0) }
    }

    pub(super) fn msync(&mut self, address: u64, length: u64) -> Reply {
        done(self.space.write_back(self.mapped_pages(address, length)?))
    }

    pub(super) fn mincore(&mut self, address: u64, length: u64, vector: u64) -> Reply {
        let range = self.mapped_pages(address, length)?;
        self.commit(length)?;
        let resident = |page| u8::from(self.space.physical_address(page).is_some());
        let bytes: Vec<u8> = range.step_by(PAGE_BYTES as usize).map(resident).collect();
        done(self.space.write(vector, &bytes))
    }

    /// Sets the limit of the first thread's stack, and maps as much of it as is free.
    pub(super) fn set_stack_limit(&mut self, limit: u64) -> Result<(), Errno> {
        self.space.stack_limit = limit;
        let areas = self.space.areas();
        let Some(stack) = areas.find(USER_SPACE.end - 1) else { return Ok(()) };
        let bottom = USER_SPACE.end - pages(0, limit.min(MAX_STACK_BYTES - PAGE_BYTES))?.end;
        let growth = bottom..stack.range.start;
        if growth.is_empty() || !areas.is_free(growth.clone()) {
            return Ok(());
        }
        self.space.map(Area::anonymous(growth, stack.protection))
    }
}
