//! Files, pipes, the standard streams and the sandbox.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::common::{BINARY, scratch};
use crate::{case, guest, passes, passes_here_and_under_qemu};

#[test]
fn files_are_read_written_and_mapped() {
    passes_here_and_under_qemu("files", "contents");
    let folder = scratch();
    passes(case("files", "contents").dir(&folder));
    assert_eq!(fs::read_to_string(folder.path().join("f")).unwrap(), "aSEX42");
}

#[test]
fn names_are_made_followed_and_removed() {
    passes_here_and_under_qemu("files", "names");
}

#[test]
fn a_final_dot_or_slash_removes_and_renames_nothing_that_linux_would_keep() {
    passes_here_and_under_qemu("files", "endings");
}

#[test]
fn pipes_and_counters_block_wake_and_poll() {
    passes(case("files", "pipes"));
    passes(case("files", "pipes").options("--cpus 1"));
}

#[test]
fn random_bytes_follow_from_the_seed() {
    let bytes = |seed| passes(case("files", "devices").args(["--seed", seed])).stdout;
    assert_eq!(bytes("1"), bytes("1"));
    assert_ne!(bytes("1"), bytes("2"));
}

#[test]
fn a_listing_shows_nothing_of_the_hosts_order_inodes_or_times() {
    let list = |names: [&str; 4]| {
        let folder = scratch();
        names.iter().for_each(|name| fs::write(folder.path().join(name), "").unwrap());
        let run = passes(case("files", "listing").dir(&folder).options("--threads 1"));
        (run.stdout.clone(), run.statistic("simulated").clone())
    };
    let first = list(["b", "d", "a", "C"]);
    let names: Vec<_> = first.0.lines().filter_map(|line| Some(line.split_once(' ')?.0)).collect();
    assert_eq!(names, [".", "..", "C", "a", "b", "d"]);
    assert_eq!(list(["C", "a", "d", "b"]), first);
}

#[test]
fn input_that_trickles_through_a_pipe_gives_the_same_run_as_a_file() {
    let input = "a line of input\n".repeat(150);
    let from_file = passes(case("files", "echo").options("--threads 1").stdin(&*input));
    assert_eq!(from_file.stdout, format!("{input}passed\n"));

    let folder = scratch();
    let mut command = Command::new(BINARY);
    command.args("run --quiet --threads 1 --stats stats".split(' ')).arg(guest("files"));
    command.args(["--", "echo"]).current_dir(&folder).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut child = command.env_clear().spawn().unwrap();
    let mut pipe = child.stdin.take().unwrap();
    for piece in input.as_bytes().chunks(77) {
        pipe.write_all(piece).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    drop(pipe);
    assert!(child.wait().unwrap().success());
    let statistics = fs::read(folder.path().join("stats")).unwrap();
    let statistics: serde_json::Value = serde_json::from_slice(&statistics).unwrap();
    assert_eq!(&statistics["simulated"], from_file.statistic("simulated"));
}

fn names_in(folder: &Path) -> Vec<String> {
    let name = |entry: fs::DirEntry| entry.file_name().into_string().unwrap();
    let mut names: Vec<_> =
        fs::read_dir(folder).unwrap().map(|entry| name(entry.unwrap())).collect();
    names.sort();
    names
}

#[test]
fn only_the_working_directory_and_allowed_folders_can_be_reached() {
    let top = scratch();
    let at = |name: &str| top.path().join(name).into_os_string().into_string().unwrap();
    for folder in ["work", "data", "work-too"] {
        fs::create_dir(at(folder)).unwrap();
        fs::write(at(&format!("{folder}/secret")), "secret").unwrap();
    }
    fs::write(at("secret"), "secret").unwrap();
    for (link, target) in [("relative", "../secret"), ("absolute", &at("secret")), ("parent", "..")]
    {
        symlink(target, at(&format!("work/{link}"))).unwrap();
    }
    symlink("../nothing", at("work/dangling")).unwrap();
    symlink(at("data"), at("work/data")).unwrap();
    let probe = |paths: &[&str], options: &str| {
        passes(case("files", "probe").guest_args(paths).dir(at("work")).options(options))
    };
    let every = |line: &str, paths: &[&str]| line.repeat(paths.len()) + "passed\n";

    let inside = ["secret", "../work/secret", &at("work/secret"), "parent/work/secret"];
    assert_eq!(probe(&inside, "").stdout, every("rswml\n", &inside));
    let data = ["../data/secret", &at("data/secret"), "data/secret"];
    assert_eq!(probe(&data, "--allow ../data").stdout, every("rswml\n", &data));
    assert_eq!(probe(&data, "").says(&["--allow"]).stdout, every("-----\n", &data));
    let outside = [
        "../secret",
        &at("secret"),
        "relative",
        "absolute",
        "parent/secret",
        "dangling",
        "data/../secret",
        "../work-too/secret",
    ];
    assert_eq!(probe(&outside, "--allow ../data").stdout, every("-----\n", &outside));

    fs::remove_file(at("work/secret")).unwrap();
    passes(case("files", "break_out").dir(at("work")));
    assert_eq!(names_in(top.path()), ["data", "secret", "work", "work-too"]);
    assert_eq!(fs::read_to_string(at("secret")).unwrap(), "secret");
}
