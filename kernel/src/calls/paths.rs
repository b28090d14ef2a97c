//! The calls that name files.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use cap_std::fs::{DirBuilder, DirBuilderExt, Permissions, PermissionsExt};

use super::{Reply, done};
use crate::Kernel;
use crate::errno::{Errno, require};
use crate::files::{Object, Place, Status, flags, kind};

/// The descriptor that stands for the working directory.
pub const CWD: i32 = -100;
pub const NO_FOLLOW: u32 = 0x100;
pub const REMOVE_DIRECTORY: u32 = 0x200;
const FOLLOW: u32 = 0x400;
const EMPTY_PATH: u32 = 0x1000;
const MAX_PATH_BYTES: usize = 4096;
/// Where libraries look for things that they can do without, so a miss needs no warning.
const SYSTEM_FOLDERS: [&str; 6] = ["/dev", "/etc", "/lib", "/proc", "/sys", "/usr"];

/// A directory's descriptor, and the address of a path that may be relative to it.
pub type At = (i32, u64);

/// How a path ends, which decides whether it names an entry that can be removed or renamed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Name,
    /// A name and a slash: the entry has to be a directory, and not a link to one.
    Slash,
    Dot,
    DotDot,
}

impl Kernel {
    fn path(&mut self, address: u64) -> Result<PathBuf, Errno> {
        Ok(OsString::from_vec(self.space.string(address, MAX_PATH_BYTES)?).into())
    }

    fn directory(&mut self, number: i32) -> Result<PathBuf, Errno> {
        if number == CWD {
            return Ok(self.files.sandbox.working_directory.clone());
        }
        match &self.files.get(number)?.object {
            Object::Directory { path, .. } => Ok(path.clone()),
            _ => Err(Errno::ENOTDIR),
        }
    }

    fn resolve_from(&mut self, number: i32, path: &Path, follow: bool) -> Result<PathBuf, Errno> {
        let base = if path.is_absolute() { "/".into() } else { self.directory(number)? };
        self.files.sandbox.resolve(&base, path, follow)
    }

    /// Whether a path ends in a slash, and so can only name a directory.
    pub(super) fn ends_in_slash(&mut self, at: At) -> Result<bool, Errno> {
        Ok(self.space.string(at.1, MAX_PATH_BYTES)?.ends_with(b"/"))
    }

    pub(super) fn resolve(&mut self, at: At, follow: bool) -> Result<PathBuf, Errno> {
        let path = self.path(at.1)?;
        self.resolve_from(at.0, &path, follow)
    }

    /// The error for a path outside the sandbox, which is the same whatever the host has there.
    pub(super) fn outside(&mut self, path: &Path, changes: bool) -> Errno {
        if !SYSTEM_FOLDERS.iter().any(|folder| path.starts_with(folder)) {
            let shown = path.as_os_str().as_bytes().escape_ascii();
            self.warn_once(format!(
                "the program cannot reach {shown}, which is outside its working directory; \
                 `--allow FOLDER` lets it"
            ));
        }
        if changes { Errno::EACCES } else { Errno::ENOENT }
    }

    /// Resolves a path that is to be changed, which has to be inside the sandbox.
    fn inside(&mut self, at: At, follow: bool) -> Result<PathBuf, Errno> {
        let path = self.resolve(at, follow)?;
        self.changeable(path)
    }

    /// As [`inside`](Self::inside), for an entry that is to be removed or renamed. A final slash
    /// does not follow a link here.
    fn entry(&mut self, at: At) -> Result<(PathBuf, Ending), Errno> {
        let given = self.space.string(at.1, MAX_PATH_BYTES)?;
        let end = given.iter().rposition(|&byte| byte != b'/').map_or(given.len(), |last| last + 1);
        let ending = match given[..end].rsplit(|&byte| byte == b'/').next() {
            Some(b".") => Ending::Dot,
            Some(b"..") => Ending::DotDot,
            _ if end < given.len() => Ending::Slash,
            _ => Ending::Name,
        };
        let path = self.resolve_from(at.0, OsStr::from_bytes(&given[..end]).as_ref(), false)?;
        Ok((self.changeable(path)?, ending))
    }

    fn changeable(&mut self, path: PathBuf) -> Result<PathBuf, Errno> {
        match self.files.sandbox.locate(&path) {
            Some(_) => Ok(path),
            None => Err(self.outside(&path, true)),
        }
    }

    fn place_of<'a>(&'a self, path: &'a Path) -> Result<Place<'a>, Errno> {
        self.files.sandbox.locate(path).ok_or(Errno::EACCES)
    }

    /// The status of what is at a resolved path.
    pub(super) fn status(&mut self, path: &Path) -> Result<Status, Errno> {
        if let Some(place) = self.files.sandbox.locate(path) {
            return Ok(self.files.inodes.status(&place.metadata()?));
        }
        match self.invented(path) {
            Some(object) => Ok(Status::invented(&object, self.files.inodes.fresh())),
            None => Err(self.outside(path, false)),
        }
    }

    fn status_at(&mut self, at: At, flags: u32) -> Result<Status, Errno> {
        let path = self.resolve(at, flags & NO_FOLLOW == 0)?;
        self.status(&path)
    }

    pub(super) fn stat(
        &mut self,
        at: At,
        flags: u32,
        buffer: u64,
        layout: fn(&Status) -> Vec<u64>,
    ) -> Reply {
        let status = match at {
            _ if flags & EMPTY_PATH == 0 || self.space.bytes(at.1)? != [0] => {
                self.status_at(at, flags)?
            }
            (CWD, _) => self.status(&self.files.sandbox.working_directory.clone())?,
            (number, _) => return self.fstat(number, buffer, layout),
        };
        done(self.space.set_longs(buffer, &layout(&status)))
    }

    /// The program owns every file, so the owner's permissions decide.
    pub(super) fn access(&mut self, at: At, wanted: u32, flags: u32) -> Reply {
        require(wanted <= 7, Errno::EINVAL)?;
        done(require(self.status_at(at, flags)?.mode >> 6 & wanted == wanted, Errno::EACCES))
    }

    /// Files have no times of their own, so this only checks that the file is there.
    pub(super) fn utimensat(&mut self, at: At, flags: u32) -> Reply {
        done(if at.1 == 0 {
            self.files.get(at.0).map(drop)
        } else {
            self.status_at(at, flags).map(drop)
        })
    }

    pub(super) fn readlink(&mut self, at: At, buffer: u64, size: i32) -> Reply {
        require(size > 0, Errno::EINVAL)?;
        let path = self.resolve(at, false)?;
        let target = match self.invented_link(&path) {
            Some(target) => target,
            None => {
                require(self.status(&path)?.is(kind::LINK), Errno::EINVAL)?;
                let place = self.place_of(&path)?;
                place.folder.read_link_contents(place.name)?
            }
        };
        let bytes = target.as_os_str().as_bytes();
        let count = bytes.len().min(size as usize);
        self.space.write(buffer, &bytes[..count])?;
        Ok(count as u64)
    }

    pub(super) fn mkdir(&mut self, at: At, mode: u32) -> Reply {
        let path = self.resolve(at, false)?;
        require(!self.files.sandbox.leads_in(&path), Errno::EEXIST)?;
        self.inside(at, false)?;
        let place = self.place_of(&path)?;
        let mode = mode & 0o777 & !self.files.umask;
        done(place.folder.create_dir_with(place.name, DirBuilder::new().mode(mode)))
    }

    pub(super) fn unlink(&mut self, at: At, flags: u32) -> Reply {
        let (path, ending) = self.entry(at)?;
        let place = self.place_of(&path)?;
        let metadata = place.metadata()?;
        require(ending == Ending::Name || metadata.is_dir(), Errno::ENOTDIR)?;
        match (flags, ending) {
            (0, _) => place.folder.remove_file(place.name)?,
            (REMOVE_DIRECTORY, Ending::Name | Ending::Slash) => {
                place.folder.remove_dir(place.name)?
            }
            (REMOVE_DIRECTORY, Ending::DotDot) => return Err(Errno::ENOTEMPTY.into()),
            _ => return Err(Errno::EINVAL.into()),
        }
        self.files.inodes.unlinked(&metadata);
        Ok(0)
    }

    pub(super) fn rename(&mut self, from: At, to: At, flags: u32) -> Reply {
        const NO_REPLACE: u32 = 1;
        require(flags <= NO_REPLACE, Errno::EINVAL)?;
        let ((old, old_ending), (new, new_ending)) = (self.entry(from)?, self.entry(to)?);
        let (from, to) = (self.place_of(&old)?, self.place_of(&new)?);
        for ending in [old_ending, new_ending] {
            match ending {
                Ending::Name => {}
                Ending::Slash => require(from.metadata()?.is_dir(), Errno::ENOTDIR)?,
                Ending::Dot | Ending::DotDot => return Err(Errno::EBUSY.into()),
            }
        }
        let replaced = to.metadata().ok();
        require(flags != NO_REPLACE || replaced.is_none(), Errno::EEXIST)?;
        from.folder.rename(from.name, to.folder, to.name)?;
        if let Some(metadata) = replaced.filter(|_| old != new) {
            self.files.inodes.unlinked(&metadata);
        }
        Ok(0)
    }

    /// Where a link is to be made. A final slash asks for a directory, which no link is.
    fn new_link(&mut self, at: At) -> Result<PathBuf, Errno> {
        let (path, ending) = self.entry(at)?;
        if ending != Ending::Name {
            self.place_of(&path)?.metadata()?;
        }
        Ok(path)
    }

    pub(super) fn link(&mut self, from: At, to: At, flags: u32) -> Reply {
        let (old, new) = (self.inside(from, flags & FOLLOW != 0)?, self.new_link(to)?);
        let (from, to) = (self.place_of(&old)?, self.place_of(&new)?);
        done(from.folder.hard_link(from.name, to.folder, to.name))
    }

    /// A link may name anything; following it is what the sandbox checks.
    pub(super) fn symlink(&mut self, target: u64, at: At) -> Reply {
        let (target, path) = (self.path(target)?, self.new_link(at)?);
        let place = self.place_of(&path)?;
        done(place.folder.symlink_contents(target, place.name))
    }

    pub(super) fn chmod(&mut self, at: At, mode: u32) -> Reply {
        let path = self.inside(at, true)?;
        let place = self.place_of(&path)?;
        done(place.folder.set_permissions(place.name, Permissions::from_mode(mode & 0o777)))
    }

    pub(super) fn truncate(&mut self, path: u64, length: u64) -> Reply {
        let number = self.open((CWD, path), flags::WRITE_ONLY, 0)? as i32;
        let reply = self.ftruncate(number, length);
        self.files.close(number)?;
        reply
    }

    pub(super) fn getcwd(&mut self, buffer: u64, size: u64) -> Reply {
        let text = [self.files.sandbox.working_directory.as_os_str().as_bytes(), b"\0"].concat();
        require(text.len() as u64 <= size, Errno::ERANGE)?;
        self.space.write(buffer, &text)?;
        Ok(text.len() as u64)
    }

    pub(super) fn chdir(&mut self, path: u64) -> Reply {
        let path = self.inside((CWD, path), true)?;
        require(self.status(&path)?.is(kind::DIRECTORY), Errno::ENOTDIR)?;
        self.files.sandbox.working_directory = path;
        Ok(0)
    }

    pub(super) fn fchdir(&mut self, number: i32) -> Reply {
        self.files.sandbox.working_directory = self.directory(number)?;
        Ok(0)
    }
}
