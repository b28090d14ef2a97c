//! The cross compiler.

use std::fs;
use std::process::Command;

/// The file that the compiler makes of `source`, saved under the name `file`.
pub fn compile(file: &str, source: &str, flags: &[&str]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(file), source).unwrap();
    let output = Command::new("sparc64-linux-gnu-gcc")
        .current_dir(folder.path())
        .args([file, "-o", "out"])
        .args(flags)
        .output()
        .expect("these tests need sparc64-linux-gnu-gcc");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    fs::read(folder.path().join("out")).unwrap()
}
