//! The committed nucleus is what its source assembles to.

use std::{fs, path::Path, process::Command};

#[test]
fn the_embedded_nucleus_matches_its_source() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("nucleus");
    let folder = tempfile::tempdir().unwrap();
    let rebuilt = folder.path().join("nucleus.bin");
    let status = Command::new("sh").arg(source.join("build.sh")).arg(&rebuilt).status().unwrap();
    assert!(status.success(), "building the nucleus needs gcc-sparc64-linux-gnu");
    let same = fs::read(rebuilt).unwrap() == fs::read(source.join("nucleus.bin")).unwrap();
    assert!(same, "nucleus.bin is stale: run kernel/nucleus/build.sh");
}
