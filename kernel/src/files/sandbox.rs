//! Which of the host's files the program can reach.
//!
//! A path is resolved here, a component at a time, and the host is asked only about names inside
//! a granted folder. Every operation then goes through that folder's handle, with `cap-std`, so a
//! link that appears after the resolution cannot lead out either.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use cap_std::ambient_authority;
use cap_std::fs::{Dir, Metadata};

use crate::BootError;
use crate::errno::{Errno, require};

/// The most symbolic links in one path, as on Linux.
const MAX_LINKS: usize = 40;
/// The host's own are never shown, even where `/` is granted: they lead to the simulator itself.
const KERNEL_FOLDERS: [&str; 3] = ["/dev", "/proc", "/sys"];

#[derive(Debug)]
struct Root {
    /// With no link in it.
    path: PathBuf,
    /// As the user named it.
    alias: PathBuf,
    handle: Dir,
}

/// A name inside a granted folder. The file need not exist.
#[derive(Debug)]
pub struct Place<'a> {
    pub folder: &'a Dir,
    pub name: &'a Path,
}

impl Place<'_> {
    /// What is there; a link is not followed.
    pub fn metadata(&self) -> Result<Metadata, Errno> {
        Ok(self.folder.symlink_metadata(self.name)?)
    }
}

/// The granted folders, and the working directory.
#[derive(Debug)]
pub struct Sandbox {
    /// Outermost first.
    roots: Vec<Root>,
    pub working_directory: PathBuf,
}

fn open_root(given: &Path) -> Result<Root, BootError> {
    let open = || {
        let path = given.canonicalize()?;
        let handle = Dir::open_ambient_dir(&path, ambient_authority())?;
        Ok(Root { path, alias: std::path::absolute(given)?, handle })
    };
    open().map_err(|cause| BootError::Folder { path: given.into(), cause })
}

/// Puts a path's components on a stack, first on top. A final slash counts as a final `.`.
fn push_components(stack: &mut Vec<OsString>, path: &Path) {
    let bytes = path.as_os_str().as_bytes();
    if bytes.ends_with(b"/") || bytes.ends_with(b"/.") {
        stack.push(".".into());
    }
    stack.extend(path.components().rev().map(|part: Component| part.as_os_str().to_owned()));
}

impl Sandbox {
    pub fn new(working_directory: &Path, allowed: &[PathBuf]) -> Result<Self, BootError> {
        let given =
            if working_directory.as_os_str().is_empty() { ".".as_ref() } else { working_directory };
        let first = open_root(given)?;
        let working_directory = first.path.clone();
        let mut roots = vec![first];
        for folder in allowed {
            roots.push(open_root(folder)?);
        }
        roots.sort_by_key(|root| root.path.components().count());
        Ok(Self { roots, working_directory })
    }

    /// Where a resolved path is, if it is in a granted folder.
    pub fn locate<'a>(&'a self, path: &'a Path) -> Option<Place<'a>> {
        let hidden = KERNEL_FOLDERS.iter().any(|folder| path.starts_with(folder));
        self.roots.iter().filter(|root| !hidden || root.path.components().count() > 2).find_map(
            |root| {
                let name = path.strip_prefix(&root.path).ok()?;
                let name = if name.as_os_str().is_empty() { Path::new(".") } else { name };
                Some(Place { folder: &root.handle, name })
            },
        )
    }

    /// Whether a resolved path is a directory on the way to a granted folder.
    pub fn leads_in(&self, path: &Path) -> bool {
        self.roots.iter().any(|root| root.path.starts_with(path) || root.alias.starts_with(path))
    }

    /// Makes a path absolute and free of `.`, `..` and links. Its last component need not exist,
    /// and may be a link unless `follow` is set.
    pub fn resolve(&self, base: &Path, path: &Path, follow: bool) -> Result<PathBuf, Errno> {
        require(!path.as_os_str().is_empty(), Errno::ENOENT)?;
        let (mut resolved, mut rest, mut links) = (base.to_owned(), Vec::new(), 0);
        push_components(&mut rest, path);
        while let Some(part) = rest.pop() {
            match part.as_bytes() {
                b"." => continue,
                b".." => {
                    resolved.pop();
                    continue;
                }
                _ => resolved.push(part),
            }
            let Some(place) = self.locate(&resolved) else {
                if let Some(root) = self.roots.iter().find(|root| root.alias == resolved) {
                    resolved.clone_from(&root.path);
                }
                continue;
            };
            let metadata = match place.metadata() {
                Err(Errno::ENOENT) if rest.iter().all(|part| part == ".") => break,
                other => other?,
            };
            if metadata.is_symlink() && (follow || !rest.is_empty()) {
                links += 1;
                require(links <= MAX_LINKS, Errno::ELOOP)?;
                push_components(&mut rest, &place.folder.read_link_contents(place.name)?);
                resolved.pop();
            } else {
                require(rest.is_empty() || metadata.is_dir(), Errno::ENOTDIR)?;
            }
        }
        Ok(resolved)
    }
}
