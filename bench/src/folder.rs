//! The folder that holds one study, and the header that each of its JSON files begins with.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use twinplane_machine::output::OutputFile;

use crate::{Error, Result};

/// The version of every study's files.
pub(crate) const FORMAT: u64 = 1;
/// The table of every study.
pub(crate) const CSV: &str = "results.csv";
/// The page of every study.
pub(crate) const REPORT: &str = "report.html";
/// No file of ours is larger, in bytes.
const MAX_FILE: u64 = 256 << 20;

/// A kind of study.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Study {
    /// `twinplane determinism`.
    Determinism,
    /// `twinplane sweep`.
    Sweep,
    /// `twinplane speedup`.
    Speedup,
    /// `twinplane speedup --distribution`.
    Model,
}

impl Study {
    /// The file that makes a folder this study's.
    pub(crate) fn file(self) -> &'static str {
        if self == Self::Sweep { "plan.json" } else { "results.json" }
    }
}

/// What a study's file says about itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// The version of the file.
    pub format: u64,
    /// Whose it is.
    pub study: Study,
    /// The command that made it.
    pub command: String,
    /// The version of twinplane that ran it.
    pub version: String,
    /// The cores of the host that did.
    pub host_cores: usize,
}

impl Header {
    /// The header of a study that `command` is making here.
    pub fn new(study: Study, command: String) -> Self {
        let (version, host_cores) =
            (env!("CARGO_PKG_VERSION").to_owned(), twinplane_machine::host_cores());
        Self { format: FORMAT, study, command, version, host_cores }
    }

    /// The header of the study in `folder`, if it holds one.
    pub(crate) fn find(folder: &Path) -> Result<Option<Self>> {
        let files = [Study::Sweep, Study::Determinism].map(|study| folder.join(study.file()));
        files.iter().find(|file| file.exists()).map(|file| read_json(file)).transpose()
    }
}

/// A folder that this process alone is writing a study to.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    /// Makes the folder if need be, and takes it for `study`. Fails if it cannot be written, is in
    /// use, or has files that the study would replace and that no study of its kind wrote.
    pub fn claim(path: &Path, study: Study) -> Result<Self> {
        let refuse = |why: &str| Error::file(path, format!("{why}; give --out another folder"));
        fs::create_dir_all(path).map_err(|cause| match cause.kind() {
            ErrorKind::AlreadyExists => refuse("this is a file, not a folder"),
            _ => refuse(&format!("cannot make the folder: {cause}")),
        })?;
        let lock = File::open(path).map_err(|cause| refuse(&cause.to_string()))?;
        // Some cluster file systems have no locks; a study must still run on them.
        let locked = flock(&lock, FlockOperation::NonBlockingLockExclusive);
        if locked == Err(rustix::io::Errno::WOULDBLOCK) {
            return Err(refuse("another twinplane is writing to it"));
        }
        let ours = Header::find(path).map_err(|error| {
            Error::Failed(format!("{error}; remove it, or give --out another folder"))
        })?;
        match (ours, [CSV, REPORT].iter().find(|name| path.join(name).exists())) {
            (Some(header), _) if header.study != study => {
                return Err(refuse("it holds another kind of study"));
            }
            (None, Some(name)) => return Err(refuse(&format!("its {name} is not a study's"))),
            _ => {}
        }
        for name in [study.file(), CSV, REPORT] {
            OutputFile::check(path.join(name))?;
        }
        Ok(Self { path: path.to_owned(), _lock: lock })
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes the file that makes the folder `study`'s.
    pub fn save(&self, study: Study, contents: &impl Serialize) -> Result<()> {
        write_json(&self.path.join(study.file()), contents)
    }
}

/// Replaces a file, whole or not at all.
pub(crate) fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    Ok(OutputFile::check(path)?.write(contents)?)
}

pub(crate) fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    Ok(OutputFile::check(path)?.write_with(|out| {
        serde_json::to_writer_pretty(&mut *out, value)?;
        writeln!(out)
    })?)
}

/// All of a file or stream, unless it is endless or nearly so.
pub(crate) fn read_bounded(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::unreadable(path, cause))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(Error::file(path, format!("it has more than {} MiB", MAX_FILE >> 20)));
    }
    Ok(bytes)
}

/// Reads a JSON file of twinplane's, after checking its version.
pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u64,
    }
    let text = decode(read_bounded(path)?).ok_or_else(|| {
        Error::file(path, "not a result of twinplane, or no longer saved as UTF-8")
    })?;
    let damaged =
        |cause| Error::file(path, format!("not a result of twinplane, or damaged: {cause}"));
    match serde_json::from_str::<Versioned>(&text).map_err(damaged)?.format {
        FORMAT => serde_json::from_str(&text).map_err(damaged),
        other => Err(Error::file(
            path,
            format!("it has format {other}, and this twinplane reads {FORMAT}; use a newer one"),
        )),
    }
}

/// Text in UTF-8, or in the UTF-16 that a byte-order mark announces.
fn decode(bytes: Vec<u8>) -> Option<String> {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = rest.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
        String::from_utf16(&units).ok()
    };
    match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] => String::from_utf8(rest.into()).ok(),
        _ => String::from_utf8(bytes).ok(),
    }
}
