//! What the cross compiler makes of the sources and of the public header.

mod common;

use std::fs;
use std::path::Path;
use std::process::Command;

use common::{outcome, run};
use twinplane_loader::{Executable, SymbolKind};
use twinplane_workloads::{all, find};

const CRATE: &str = env!("CARGO_MANIFEST_DIR");
/// `sethi` is op = 0 and op2 = 4; here rd = 0.
const SETHI_TO_G0: u32 = 4 << 22;
const MARKERS: [u32; 2] = [SETHI_TO_G0 | 0x3f0001, SETHI_TO_G0 | 0x3f0002];

/// The markers in a program's code, sorted.
fn markers(elf: &[u8]) -> Vec<u32> {
    let program = Executable::parse(elf).unwrap();
    let code = program.segments.iter().filter(|segment| segment.executable);
    let words = code.flat_map(|segment| segment.data.chunks_exact(4));
    let words = words.map(|word| u32::from_be_bytes(word.try_into().unwrap()));
    let mut found: Vec<u32> = words.filter(|word| MARKERS.contains(word)).collect();
    found.sort();
    found
}

#[test]
fn the_sources_rebuild_to_the_embedded_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let build = outcome(Command::new("sh").arg(format!("{CRATE}/build.sh")).arg(folder.path()));
    assert_eq!(build.status, Some(0), "{}", build.stderr);
    let toolchain = |folder: &Path| fs::read_to_string(folder.join("TOOLCHAIN")).unwrap();
    for workload in all() {
        let rebuilt = fs::read(folder.path().join(format!("{}.elf", workload.name))).unwrap();
        assert!(
            rebuilt == workload.elf,
            "{} differs from its source; run workloads/build.sh.\nIt was built by\n{}and now by\n{}",
            workload.name,
            toolchain(&Path::new(CRATE).join("elf")),
            toolchain(folder.path()),
        );
    }
}

#[test]
fn every_built_in_marks_a_region_of_interest() {
    for workload in all() {
        let mut found = markers(workload.elf);
        found.dedup();
        assert_eq!(found, MARKERS, "{}", workload.name);
    }
}

#[test]
fn synchronisation_keeps_its_symbols() {
    let symbols = Executable::parse(find("hashtable").unwrap().elf).unwrap().symbols;
    for name in ["rt_barrier", "rt_lock", "rt_unlock"] {
        let variants: Vec<_> = symbols.iter().filter(|s| s.name.starts_with(name)).collect();
        assert_eq!(variants.len(), 1, "{variants:?}");
        assert_eq!((variants[0].name.as_str(), variants[0].kind), (name, SymbolKind::Function));
    }
}

#[test]
fn the_header_gives_harmless_markers_in_c_and_cpp() {
    let folder = tempfile::tempdir().unwrap();
    let (source, program) = (folder.path().join("main.c"), folder.path().join("main"));
    let text = "#include <twinplane.h>\n\
                int main(void) { twinplane_roi_begin(); twinplane_roi_end(); return 7; }\n";
    fs::write(&source, text).unwrap();
    for (compiler, flags) in [("gcc", ["-std=c89", "-O0"]), ("g++", ["-std=c++20", "-O2"])] {
        let build = outcome(
            Command::new(format!("sparc64-linux-gnu-{compiler}"))
                .args(flags)
                .args(["-static", "-Wall", "-Wextra", "-Wpedantic", "-Werror"])
                .arg(format!("-I{CRATE}/include"))
                .args([&source, Path::new("-o"), &program]),
        );
        assert_eq!(build.status, Some(0), "{}{}", build.stdout, build.stderr);
        let elf = fs::read(&program).unwrap();
        assert_eq!(markers(&elf), MARKERS);
        assert_eq!(run(&elf, &[]).status, Some(7));
    }
}
