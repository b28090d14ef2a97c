//! Files as the program sees them.
#![allow(dead_code)]

mod console;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use console::Console;
pub use console::beside_status;

use crate::errno::Errno;
use crate::space::Backing;
use crate::{BootError, KernelOptions};

pub const USER_ID: u32 = 1000;
pub const MAX_DESCRIPTORS: usize = 1024;
pub const MAX_TRANSFER: u64 = 32 << 20;

#[derive(Debug)]
pub struct Files {
    pub console: Console,
    pub changed: bool,
}

impl Files {
    pub fn new(options: &mut KernelOptions) -> Result<Self, BootError> {
        let console = Console::new(std::mem::take(&mut options.stdio), options.interrupted.clone());
        Ok(Self { console, changed: false })
    }

    pub fn backing(&self, _: i32, _: u64, _: bool) -> Result<Option<Backing>, Errno> {
        Err(Errno::ENODEV)
    }
}

/// Reads until the buffer is full or the file ends, and says how much that was.
pub fn read_fully_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut done = 0;
    while done < buffer.len() {
        match file.read_at(&mut buffer[done..], offset.saturating_add(done as u64)) {
            Ok(0) => break,
            Ok(count) => done += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(done)
}
