//! Loading a kernel and its initrd.

use std::path::{Path, PathBuf};

use twinplane_firmware::BootError;
use twinplane_loader::LoadError;

use crate::Program;
use crate::program::{Problem, read_file};

/// How a cpio archive that Linux reads may begin, plain or compressed.
const INITRD_MAGICS: [&[u8]; 9] = [
    b"070701",
    b"070702",
    b"\x1f\x8b",
    b"BZh",
    b"\xfd7zXZ",
    b"\x28\xb5\x2f\xfd",
    b"\x02\x21\x4c\x18",
    b"\x89LZO",
    b"\x5d\x00",
];

/// A kernel and its initrd, loaded and ready for any number of boots.
#[derive(Clone, Debug)]
pub struct System {
    pub(super) kernel: Program,
    pub(super) initrd: Option<Vec<u8>>,
    pub(super) initrd_name: Option<String>,
}

/// Why a kernel or an initrd cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct SystemError {
    path: PathBuf,
    problem: String,
}

impl System {
    /// Loads a `vmlinux`, and a cpio archive if one is given.
    ///
    /// # Errors
    ///
    /// Fails if either cannot be read, or is something else.
    pub fn open(kernel: &Path, initrd: Option<&Path>) -> Result<Self, SystemError> {
        let blame = |path: &Path| {
            let path = path.to_owned();
            move |problem| SystemError { path, problem }
        };
        Ok(Self {
            kernel: open_kernel(kernel).map_err(blame(kernel))?,
            initrd: initrd.map(|path| open_initrd(path).map_err(blame(path))).transpose()?,
            initrd_name: initrd.map(|path| path.to_string_lossy().into_owned()),
        })
    }
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    read_file(path).map_err(|problem| match problem {
        Problem::NotFound | Problem::Mistyped(_) => {
            "no such file; check the path, or make a kernel and an initrd with linux/build".into()
        }
        Problem::NotAFile(kind) => format!("this is a {kind}, not a file"),
        Problem::Load(LoadError::TooLarge { found, limit, .. }) => {
            format!("the file has {found} bytes, and the limit is {limit}; make it smaller")
        }
        other => other.to_string(),
    })
}

fn open_kernel(path: &Path) -> Result<Program, String> {
    const CURE: &str = "not a sparc64 Linux kernel; linux/build builds a vmlinux";
    let kernel = Program::from_bytes(path.to_string_lossy(), &read(path)?);
    let kernel = kernel.map_err(|error| match error.problem {
        Problem::Load(LoadError::OtherArchitecture(other)) => {
            format!("this file is for {other}, so it is {CURE}")
        }
        Problem::Load(
            known @ (LoadError::Empty
            | LoadError::Compressed(_)
            | LoadError::Truncated { .. }
            | LoadError::Corrupt(_)),
        ) => known.to_string(),
        _ => format!("this is {CURE}"),
    })?;
    match twinplane_firmware::is_kernel(&kernel.executable) {
        true => Ok(kernel),
        false => Err(BootError::NotAKernel.to_string()),
    }
}

fn open_initrd(path: &Path) -> Result<Vec<u8>, String> {
    let bytes = read(path)?;
    match INITRD_MAGICS.iter().any(|magic| bytes.starts_with(magic)) {
        true => Ok(bytes),
        false => Err("this is not a cpio archive in the format that Linux reads; make one with \
                      `find . | cpio -o -H newc`"
            .into()),
    }
}
