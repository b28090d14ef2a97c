//! Runs programs under QEMU, which stands in for a sparc64 Linux machine.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

/// What a finished command left.
#[derive(Debug)]
pub struct Outcome {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn outcome(command: &mut Command) -> Outcome {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    Outcome {
        status: output.status.code(),
        stdout: String::from_utf8_lossy(&output.stdout).into(),
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

/// Runs `elf` under QEMU, itself started through the words of `launcher`.
pub fn run_through(launcher: &[&str], elf: &[u8], arguments: &[&str]) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("program");
    fs::write(&path, elf).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    outcome(Command::new("env").args(launcher).arg("qemu-sparc64").arg(path).args(arguments))
}

pub fn run(elf: &[u8], arguments: &[&str]) -> Outcome {
    run_through(&[], elf, arguments)
}
