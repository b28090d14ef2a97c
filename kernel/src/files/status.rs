//! What `stat` says. Of the host's answer only the type, permissions and size get through: inode
//! numbers are given out as files are first seen, and every time is the same.

use std::collections::BTreeMap;

use cap_std::fs::{Metadata, MetadataExt};
use twinplane_memory::PAGE_BYTES;

use super::{Object, USER_ID};
use crate::clock::EPOCH_SECONDS;

/// The types of file, as in a mode.
pub mod kind {
    pub const MASK: u32 = 0o170_000;
    pub const PIPE: u32 = 0o010_000;
    pub const CHARACTER: u32 = 0o020_000;
    pub const DIRECTORY: u32 = 0o040_000;
    pub const FILE: u32 = 0o100_000;
    pub const LINK: u32 = 0o120_000;
}

/// The device number of a pseudo-terminal. It makes glibc write output a line at a time, so that
/// it shows as the run goes, and it is the same wherever the output really leads.
const TERMINAL_DEVICE: u64 = 136 << 8;
const MEMORY_DEVICES: u64 = 1 << 8;
const FILE_SYSTEM_DEVICE: u64 = 1;

/// The part of a `struct stat` that varies.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub inode: u64,
    pub mode: u32,
    pub size: u64,
    links: u64,
    device: u64,
}

impl Status {
    fn plain(mode: u32, inode: u64) -> Self {
        Self { inode, mode, size: 0, links: 1, device: 0 }
    }

    /// Of an object that is not the host's.
    pub fn invented(object: &Object, inode: u64) -> Self {
        let (mode, device) = match object {
            Object::Input | Object::Pipe(_) => (kind::PIPE | 0o600, 0),
            Object::Output { .. } => (kind::CHARACTER | 0o620, TERMINAL_DEVICE),
            Object::Null => (kind::CHARACTER | 0o666, MEMORY_DEVICES | 3),
            Object::Zero => (kind::CHARACTER | 0o666, MEMORY_DEVICES | 5),
            Object::Random => (kind::CHARACTER | 0o666, MEMORY_DEVICES | 9),
            Object::Directory { .. } => (kind::DIRECTORY | 0o555, 0),
            Object::Text(_) | Object::File(_) => (kind::FILE | 0o444, 0),
            Object::Counter { .. } => (0o600, 0),
        };
        Self { device, ..Self::plain(mode, inode) }
    }

    /// Of a file of the host, under an inode number of ours.
    pub fn of(metadata: &Metadata, inode: u64) -> Self {
        let (size, links) = match metadata.is_dir() {
            true => (PAGE_BYTES, 1),
            false => (metadata.len(), metadata.nlink()),
        };
        Self { size, links, ..Self::plain(metadata.mode() & (kind::MASK | 0o777), inode) }
    }

    pub fn is(&self, kind: u32) -> bool {
        self.mode & kind::MASK == kind
    }

    fn blocks(&self) -> u64 {
        self.size.div_ceil(PAGE_BYTES) * (PAGE_BYTES / 512)
    }

    /// As a `struct stat64`.
    pub fn longs(&self) -> Vec<u64> {
        let (mode, user) = (u64::from(self.mode), u64::from(USER_ID));
        let identity = [FILE_SYSTEM_DEVICE, self.inode, self.links, mode << 32 | user, user << 32];
        let extent = [self.device, self.size, PAGE_BYTES, self.blocks()];
        [&identity[..], &extent, &[EPOCH_SECONDS, 0].repeat(3), &[0; 3]].concat()
    }

    /// As a `struct stat`.
    pub fn old_longs(&self) -> Vec<u64> {
        let (mode, user) = (u64::from(self.mode), u64::from(USER_ID));
        let mode_and_links = mode << 32 | self.links.min(i16::MAX as u64) << 16;
        let identity = [FILE_SYSTEM_DEVICE << 32, self.inode, mode_and_links, user << 32 | user];
        let rest = [PAGE_BYTES, self.blocks(), 0, 0];
        [&identity[..], &[self.device << 32, self.size], &[EPOCH_SECONDS; 3], &rest].concat()
    }
}

/// The program's inode numbers.
#[derive(Debug, Default)]
pub struct Inodes {
    last: u64,
    /// By the host's device and inode number.
    known: BTreeMap<(u64, u64), u64>,
}

impl Inodes {
    /// A number that nothing has.
    pub fn fresh(&mut self) -> u64 {
        self.last += 1;
        self.last
    }

    /// The status of a file of the host.
    pub fn status(&mut self, metadata: &Metadata) -> Status {
        let inode = self.known.entry((metadata.dev(), metadata.ino())).or_insert_with(|| {
            self.last += 1;
            self.last
        });
        Status::of(metadata, *inode)
    }

    /// Notes that a name of a file is gone. After its last, the host may use its number again.
    pub fn unlinked(&mut self, metadata: &Metadata) {
        if metadata.is_dir() || metadata.nlink() <= 1 {
            self.known.remove(&(metadata.dev(), metadata.ino()));
        }
    }
}
