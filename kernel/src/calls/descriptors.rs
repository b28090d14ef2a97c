//! The calls that make, copy and adjust descriptors, and that act on an open file.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;

use cap_std::fs::Metadata;

use super::{Reply, done};
use crate::Kernel;
use crate::errno::{Errno, require};
use crate::files::flags::{CHANGEABLE, CLOSE_ON_EXEC, NON_BLOCKING, READ_WRITE};
use crate::files::{MAX_DESCRIPTORS, Object, Status};
use crate::windows::O1;

impl Kernel {
    pub(super) fn close_range(&mut self, first: u32, last: u32, flags: u32) -> Reply {
        const ONLY_MARK: u32 = 4;
        require(first <= last, Errno::EINVAL)?;
        for number in (first..=last.min(MAX_DESCRIPTORS as u32)).map(|number| number as i32) {
            match self.files.close_on_exec(number) {
                Ok(flag) if flags & ONLY_MARK != 0 => *flag = true,
                Ok(_) => self.files.close(number)?,
                Err(_) => {}
            }
        }
        Ok(0)
    }

    pub(super) fn dup(&mut self, old: i32, least: i32, close_on_exec: bool) -> Reply {
        require((0..MAX_DESCRIPTORS as i32).contains(&least), Errno::EINVAL)?;
        let new = self.files.unused(least).next().ok_or(Errno::EMFILE)?;
        self.files.duplicate(old, new, close_on_exec)?;
        Ok(new as u64)
    }

    /// `dup3`, or with no flags `dup2`.
    pub(super) fn dup3(&mut self, old: i32, new: i32, flags: Option<u32>) -> Reply {
        require(
            flags.is_none_or(|flags| old != new && flags & !CLOSE_ON_EXEC == 0),
            Errno::EINVAL,
        )?;
        let kept = old == new && *self.files.close_on_exec(old)?;
        self.files.duplicate(old, new, kept || flags == Some(CLOSE_ON_EXEC))?;
        Ok(new as u64)
    }

    pub(super) fn fcntl(&mut self, number: i32, command: i32, argument: u64) -> Reply {
        const DUPLICATE: i32 = 0;
        const GET_DESCRIPTOR_FLAGS: i32 = 1;
        const SET_DESCRIPTOR_FLAGS: i32 = 2;
        const GET_FLAGS: i32 = 3;
        const SET_FLAGS: i32 = 4;
        const GET_LOCK: i32 = 7;
        const SET_LOCK: i32 = 8;
        const AWAIT_LOCK: i32 = 9;
        const DUPLICATE_CLOSE_ON_EXEC: i32 = 1030;
        const UNLOCKED: u16 = 3;
        let open = self.files.get(number)?;
        match command {
            DUPLICATE => return self.dup(number, argument as i32, false),
            DUPLICATE_CLOSE_ON_EXEC => return self.dup(number, argument as i32, true),
            GET_DESCRIPTOR_FLAGS => return Ok((*self.files.close_on_exec(number)?).into()),
            GET_FLAGS => return Ok(open.flags.into()),
            SET_DESCRIPTOR_FLAGS => *self.files.close_on_exec(number)? = argument & 1 != 0,
            SET_FLAGS => open.flags = open.flags & !CHANGEABLE | argument as u32 & CHANGEABLE,
            // Locks keep processes apart, and there is only one.
            GET_LOCK => self.space.write(argument, &UNLOCKED.to_be_bytes())?,
            SET_LOCK | AWAIT_LOCK => {}
            _ => return Err(Errno::EINVAL.into()),
        }
        Ok(0)
    }

    pub(super) fn ioctl(&mut self, number: i32, request: u32, argument: u64) -> Reply {
        const FIONREAD: u32 = 0x4004_667f;
        const FIONBIO: u32 = 0x8004_667e;
        let open = self.files.get(number)?;
        match request {
            FIONREAD => {
                let count = self.files.available(number)?.min(i32::MAX as u64);
                self.space.set_word(argument, count as u32)?;
            }
            FIONBIO if self.space.word(argument)? == 0 => open.flags &= !NON_BLOCKING,
            FIONBIO => open.flags |= NON_BLOCKING,
            _ => return Err(Errno::ENOTTY.into()),
        }
        Ok(0)
    }

    /// SPARC's old call, which returns the second end in `%o1`.
    pub(super) fn pipe(&mut self) -> Reply {
        let [reader, writer] = self.files.add_pipe(0)?;
        self.state().r[O1] = writer as u64;
        Ok(reader as u64)
    }

    pub(super) fn pipe2(&mut self, ends: u64, flags: u32) -> Reply {
        require(flags & !(NON_BLOCKING | CLOSE_ON_EXEC) == 0, Errno::EINVAL)?;
        self.space.verify(ends, 8, crate::space::protection::WRITE)?;
        let numbers = self.files.add_pipe(flags)?.map(i32::to_be_bytes);
        done(self.space.write(ends, numbers.as_flattened()))
    }

    pub(super) fn eventfd(&mut self, value: u32, flags: u32) -> Reply {
        const SEMAPHORE: u32 = 1;
        require(flags & !(SEMAPHORE | NON_BLOCKING | CLOSE_ON_EXEC) == 0, Errno::EINVAL)?;
        let counter = Object::Counter { value: value.into(), semaphore: flags & SEMAPHORE != 0 };
        Ok(self.files.add_invented(counter, flags & !SEMAPHORE | READ_WRITE)? as u64)
    }

    fn host_file(&mut self, number: i32, to_write: bool) -> Result<&File, Errno> {
        let open = self.files.get(number)?;
        match &open.object {
            Object::File(file) if !to_write || open.writable() => Ok(file),
            _ => Err(Errno::EINVAL),
        }
    }

    pub(super) fn ftruncate(&mut self, number: i32, length: u64) -> Reply {
        done(self.host_file(number, true)?.set_len(length))
    }

    pub(super) fn fallocate(&mut self, number: i32, mode: i32, offset: u64, length: u64) -> Reply {
        require(mode == 0, Errno::EOPNOTSUPP)?;
        let end = offset.checked_add(length).filter(|_| length != 0).ok_or(Errno::EINVAL)?;
        let file = self.host_file(number, true)?;
        done(file.set_len(end.max(file.metadata()?.len())))
    }

    pub(super) fn fsync(&mut self, number: i32) -> Reply {
        self.space.write_back(0..u64::MAX)?;
        match self.files.get(number)?.object {
            Object::Directory { .. } => Ok(0),
            _ => done(self.host_file(number, false)?.sync_data()),
        }
    }

    pub(super) fn fchmod(&mut self, number: i32, mode: u32) -> Reply {
        done(self.host_file(number, false)?.set_permissions(Permissions::from_mode(mode & 0o777)))
    }

    pub(super) fn fstat(
        &mut self,
        number: i32,
        buffer: u64,
        layout: fn(&Status) -> Vec<u64>,
    ) -> Reply {
        let open = self.files.get(number)?;
        let status = match &open.object {
            Object::File(file) => Status::of(&Metadata::from_file(file)?, open.status.inode),
            _ => open.status,
        };
        done(self.space.set_longs(buffer, &layout(&status)))
    }
}
