//! Every output of every command, on a full disk, past `ulimit -f`, and into a closed pipe.

mod common;

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use common::{BINARY, Guest, Twinplane, scratch};

const AT_MAX_CYCLES: i32 = 124;

/// Commands that print their result.
const PRINTERS: [&str; 19] = [
    "--help",
    "--version",
    "run --help",
    "config",
    "workloads",
    "completions bash",
    "run empty -q --stats -",
    "run empty -q --timeline -",
    "report s.json --out -",
    "speedup --distribution uniform:1,2",
    "speedup --distribution uniform:1,2 --json",
    "speedup itsolve --max-cycles 500000 --threads 1 --runs 1 --out speedup -q --json",
    "determinism empty --runs 1 --out determinism",
    "sweep empty --quantum 1 --threads 1 --out sweep",
    "trace dump t.twt",
    "trace dump t.twt --format din",
    "trace cache t.twt --json",
    "trace coherence t.twt",
    "trace cache t.twt --size 1K,2K --plot -",
];

/// Commands that write the file that is named after them.
const WRITERS: [&str; 5] = [
    "run empty -q --stats",
    "run empty -q --timeline",
    "report s.json --out",
    "trace record itsolve -q --max-cycles 50000 --out",
    "trace cache t.twt --size 1K,2K --plot",
];

/// Commands that fill the folder that is named after them.
const FILLERS: [&str; 6] = [
    "manpages --out",
    "report s.json --out /dev/null --plots",
    "speedup --distribution uniform:1,2 --out",
    "speedup itsolve --max-cycles 500000 --threads 1 --runs 1 -q --out",
    "determinism empty --runs 1 -q --out",
    "sweep empty --quantum 1 --threads 1 -q --out",
];

/// A folder with the statistics `s.json` and the recording `t.twt`.
fn with_inputs() -> tempfile::TempDir {
    let (folder, record) = (scratch(), "trace record empty --out t.twt --stats s.json");
    Twinplane::new(record.split(' ')).dir(&folder).succeed();
    folder
}

/// Every file under a folder, hidden ones too, and its contents.
fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let under = |path: PathBuf| match path.is_dir() {
        true => files(&path),
        false => [(path.clone(), fs::read(path).unwrap())].into(),
    };
    paths.flat_map(under).collect()
}

/// A command whose files may have at most so many blocks of 512 bytes. Its standard error goes
/// through a pipe, which has no such limit.
fn with_room(blocks: u64, arguments: &str, folder: &Path) -> (Option<i32>, String) {
    let script = format!("ulimit -f {blocks}; exec \"$0\" {arguments}");
    let output = Command::new("sh").args(["-c", &script, BINARY]).current_dir(folder).output();
    let output = output.unwrap();
    (output.status.code(), String::from_utf8(output.stderr).unwrap())
}

fn closed_pipe() -> std::io::PipeWriter {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    // Until it execs, another test's child may hold a copy of the reading end.
    while (&writer).write(b"?").is_ok() {}
    writer
}

#[test]
fn a_full_disk_gives_a_message() {
    let folder = with_inputs();
    let printers = PRINTERS.map(|command| format!("twinplane {command} >/dev/full"));
    let writers = WRITERS.map(|command| format!("twinplane {command} /dev/full"));
    for script in printers.iter().chain(&writers) {
        Twinplane::shell(script).dir(&folder).exit(125).says(&["No space left", "free some space"]);
    }
}

#[test]
fn standard_output_past_the_file_size_limit_gives_a_message() {
    let folder = with_inputs();
    for command in PRINTERS {
        let (status, message) = with_room(0, &format!("{command} >printed"), folder.path());
        assert!(status == Some(125) && message.contains("ulimit -f"), "{command}: {message}");
    }
}

#[test]
fn a_guest_whose_output_is_lost_gets_the_error_and_the_user_a_warning() {
    let guest = Guest::from_text(
        "lost.c",
        "#include <stdio.h>\nint main() { return 7 * (puts(\"x\") < 0); }",
    );
    let guest = guest.build();
    for output in ["/dev/full", "printed"] {
        let command = format!("run '{}' -q >{output}", guest.display());
        let (status, message) = with_room(0, &command, scratch().path());
        assert!(status == Some(7) && message.contains("output is being lost"), "{message}");
    }
}

#[test]
fn a_closed_pipe_ends_twinplane_quietly() {
    let folder = with_inputs();
    for arguments in PRINTERS.iter().chain(&["run spintest"]) {
        let mut command = Command::new(BINARY);
        command.args(arguments.split(' ')).current_dir(&folder).stdout(closed_pipe());
        let output = command.output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        let is_progress = |line: &str| line.contains(" done") || line.contains("The report is");
        assert_eq!(output.status.code(), Some(141), "{arguments}: {said}");
        assert!(said.lines().all(|line| line.is_empty() || is_progress(line)), "{said}");
    }
}

#[test]
fn a_plot_is_written_although_nobody_reads_the_table() {
    let (folder, mut command) = (with_inputs(), Command::new(BINARY));
    command.args(WRITERS[4].split(' ')).arg("p.svg").current_dir(&folder).stdout(closed_pipe());
    assert_eq!(command.status().unwrap().code(), Some(141));
    assert!(folder.path().join("p.svg").exists());
}

#[test]
fn standard_error_that_cannot_be_written_changes_no_status() {
    let commands = [
        ("run empty --strace --profile", 0),
        ("run empty --backplane none --quantum 2", 0),
        ("trace record empty --out t.twt", 0),
        ("determinism empty --runs 1 --out study", 0),
        ("run missing", 125),
        ("--wrong", 2),
    ];
    for (arguments, status) in commands {
        for stderr in [Stdio::from(closed_pipe()), fs::File::create("/dev/full").unwrap().into()] {
            let (folder, mut command) = (scratch(), Command::new(BINARY));
            command.args(arguments.split(' ')).current_dir(&folder).stderr(stderr);
            assert_eq!(command.output().unwrap().status.code(), Some(status), "{arguments}");
        }
    }
}

#[test]
fn a_file_that_cannot_be_finished_leaves_the_old_one_and_nothing_else() {
    let folder = with_inputs();
    fs::write(folder.path().join("old"), "old").unwrap();
    let before = files(folder.path());
    for (command, name) in WRITERS.iter().flat_map(|command| [(command, "old"), (command, "new")]) {
        let (status, message) = with_room(1, &format!("{command} {name}"), folder.path());
        assert_eq!(status, Some(125), "{command}: {message}");
        assert!(message.contains(&format!("cannot write {name}")), "{message}");
        assert!(files(folder.path()) == before, "{command}");
    }
}

#[test]
fn a_folder_that_cannot_be_filled_holds_only_whole_files_and_can_be_filled_later() {
    for command in FILLERS {
        let (folder, command) = (with_inputs(), format!("{command} out"));
        let mut blocks = 0;
        loop {
            let (status, message) = with_room(blocks, &command, folder.path());
            if matches!(status, Some(0 | AT_MAX_CYCLES)) {
                break;
            }
            assert!(status == Some(125) && message.contains("ulimit -f"), "{command}: {message}");
            // A file that was cut off would end exactly at the limit.
            for (path, contents) in files(&folder.path().join("out")) {
                let is_hidden = path.file_name().unwrap().as_encoded_bytes().starts_with(b".");
                assert!(!is_hidden && contents.len() as u64 != 512 * blocks, "{path:?}");
            }
            blocks = 1 + 3 * blocks;
        }
        assert!(blocks > 1, "{command}");
    }
}

#[test]
fn a_temporary_file_that_cannot_grow_names_tmpdir() {
    let folder = with_inputs();
    fs::write(folder.path().join("text"), "1 0 r 0\n").unwrap();
    for command in ["trace coherence text", "trace cache text --partitions 2"] {
        let (status, message) = with_room(0, command, folder.path());
        assert!(status == Some(125) && message.contains("TMPDIR"), "{command}: {message}");
    }
}

#[test]
fn a_recording_that_is_killed_leaves_no_file() {
    let guest =
        Guest::from_text("up.c", "#include <stdio.h>\nint main() { puts(\"up\"); for (;;); }");
    let (folder, mut command) = (scratch(), Command::new(BINARY));
    command.args(["trace", "record", "--out", "t.twt"]).arg(guest.build()).current_dir(&folder);
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(files(folder.path()), BTreeMap::new());
}
