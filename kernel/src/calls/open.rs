//! Opening files, and listing directories.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;

use cap_std::fs::{Metadata, OpenOptions, OpenOptionsExt};

use super::Reply;
use super::paths::At;
use crate::Kernel;
use crate::errno::{Errno, require};
use crate::files::flags::*;
use crate::files::{Entry, Listing, MAX_TRANSFER, Object, Place, kind};

/// Opens a regular file or a directory. A device or named pipe could block the simulator.
fn open_host(
    place: &Place,
    path: &Path,
    flags: u32,
    mode: u32,
) -> Result<(Object, Metadata), Errno> {
    let (has, writes) = (|flag| flags & flag != 0, flags & ACCESS != READ_ONLY);
    let exists = match place.metadata() {
        Err(Errno::ENOENT) if has(CREATE) && !has(DIRECTORY) => false,
        Err(errno) => return Err(errno),
        Ok(_) if has(CREATE) && has(EXCLUSIVE) => return Err(Errno::EEXIST),
        Ok(metadata) if metadata.is_dir() => {
            require(!writes && !has(CREATE), Errno::EISDIR)?;
            return Ok((
                Object::Directory { path: path.into(), listing: Default::default() },
                metadata,
            ));
        }
        Ok(metadata) => {
            require(!metadata.is_symlink(), Errno::ELOOP)?;
            require(!has(DIRECTORY), Errno::ENOTDIR)?;
            require(metadata.is_file(), Errno::EACCES)?;
            true
        }
    };
    let mut options = OpenOptions::new();
    options.read(flags & ACCESS != WRITE_ONLY).write(writes || !exists || has(TRUNCATE));
    options
        .create(!exists)
        .create_new(!exists && has(EXCLUSIVE))
        .truncate(has(TRUNCATE))
        .mode(mode);
    let file = place.folder.open_with(place.name, &options)?;
    let metadata = file.metadata()?;
    Ok((Object::File(Arc::new(file.into_std())), metadata))
}

/// A `struct linux_dirent64`, after which reading goes on at `next`.
fn record(entry: &Entry, next: u64) -> Vec<u8> {
    const HEADER_BYTES: usize = 19;
    let length = (HEADER_BYTES + entry.name.len() + 1).next_multiple_of(8);
    let mut record = [entry.status.inode.to_be_bytes(), next.to_be_bytes()].concat();
    record.extend((length as u16).to_be_bytes());
    record.push(((entry.status.mode & kind::MASK) >> 12) as u8);
    record.extend(&entry.name);
    record.resize(length, 0);
    record
}

impl Kernel {
    pub(super) fn open(&mut self, at: At, flags: u32, mode: u32) -> Reply {
        require(flags & NAMELESS == 0, Errno::EOPNOTSUPP)?;
        self.files.unused(0).next().ok_or(Errno::EMFILE)?;
        require(flags & CREATE == 0 || !self.ends_in_slash(at)?, Errno::EISDIR)?;
        let exclusive = flags & CREATE != 0 && flags & EXCLUSIVE != 0;
        let path = self.resolve(at, flags & NO_FOLLOW == 0 && !exclusive)?;
        if let Some(place) = self.files.sandbox.locate(&path) {
            let (object, metadata) =
                open_host(&place, &path, flags, mode & 0o777 & !self.files.umask)?;
            let status = self.files.inodes.status(&metadata);
            return Ok(self.files.add(object, flags, status)? as u64);
        }
        let writes = flags & ACCESS != READ_ONLY;
        match self.invented(&path) {
            None => Err(self.outside(&path, flags & CREATE != 0).into()),
            Some(Object::Directory { .. }) => Err(self.outside(&path, true).into()),
            Some(_) if flags & DIRECTORY != 0 => Err(Errno::ENOTDIR.into()),
            Some(Object::Text(_)) if writes => Err(Errno::EACCES.into()),
            Some(object) => Ok(self.files.add_invented(object, flags)? as u64),
        }
    }

    /// The entries of a directory, in order of name.
    fn list(&mut self, path: &Path) -> Result<Listing, Errno> {
        let place = self.files.sandbox.locate(path).ok_or(Errno::EACCES)?;
        let name = |entry: cap_std::fs::DirEntry| entry.file_name();
        let names = place.folder.read_dir(place.name)?.map(|entry| entry.map(name));
        let mut names = names.collect::<Result<Vec<_>, _>>()?;
        names.sort_by(|a, b| a.as_bytes().cmp(b.as_bytes()));
        let dots = [(".".into(), path.into()), ("..".into(), path.parent().unwrap_or(path).into())];
        let children = names.into_iter().map(|name| (name.clone(), path.join(name)));
        let entry = |(name, path): (std::ffi::OsString, std::path::PathBuf)| {
            Some(Entry { name: name.into_vec(), status: self.status(&path).ok()? })
        };
        Ok(dots.into_iter().chain(children).filter_map(entry).collect())
    }

    pub(super) fn getdents(&mut self, number: i32, buffer: u64, size: u32) -> Reply {
        let open = self.files.get(number)?;
        let Object::Directory { path, listing } = &open.object else {
            return Err(Errno::ENOTDIR.into());
        };
        if open.position == 0 || listing.entries.is_empty() {
            let path = path.clone();
            let listed = Object::Directory { listing: self.list(&path)?, path };
            self.files.afford(&listed)?;
            self.files.get(number)?.object = listed;
        }
        let open = self.files.get(number)?;
        let Object::Directory { listing, .. } = &open.object else { return Ok(0) };
        let (mut data, mut position) = (Vec::new(), open.position);
        while let Some(entry) = listing.entries.get(position as usize) {
            let record = record(entry, position + 1);
            if (data.len() + record.len()) as u64 > MAX_TRANSFER.min(size.into()) {
                require(!data.is_empty(), Errno::EINVAL)?;
                break;
            }
            data.extend(record);
            position += 1;
        }
        self.space.write(buffer, &data)?;
        open.position = position;
        Ok(data.len() as u64)
    }
}
