//! The man pages, completions and licences. `scripts/check-install` checks the packages that hold them.

mod common;

use std::fs;

use common::{Twinplane, repository, scratch};

/// The subcommands that `--help` lists.
fn subcommands() -> Vec<String> {
    let help = Twinplane::new(["--help"]).succeed().stdout;
    let rows = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = rows.map_while(|row| row.split_whitespace().next().map(str::to_owned));
    let names: Vec<_> = names.filter(|name| name != "help").collect();
    assert!(names.iter().any(|name| name == "run"), "{help}");
    names
}

#[test]
fn every_command_has_a_man_page_with_its_options() {
    let folder = scratch();
    Twinplane::new(["manpages", "--out", "man/man1"]).dir(&folder).succeed();
    let page = |name: &str| {
        let path = folder.path().join(format!("man/man1/{name}.1"));
        fs::read_to_string(path).expect(name).replace("\\-", "-")
    };
    for name in subcommands() {
        assert!(page("twinplane").contains(&format!("twinplane-{name}(1)")), "{name}");
        assert!(page(&format!("twinplane-{name}")).contains(&format!("twinplane {name}")));
    }
    assert!(page("twinplane-run").contains("--backplane"));
    assert!(page("twinplane-trace-cache").contains("--ways"));
}

#[test]
fn each_shell_is_told_of_every_command() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Twinplane::new(["completions", shell]).succeed().stdout;
        assert!(subcommands().iter().all(|name| script.contains(name)), "{shell}");
        assert!(script.contains("backplane"), "{shell}");
    }
}

#[test]
fn an_unknown_shell_or_an_unusable_folder_is_refused() {
    Twinplane::new(["completions", "csh"]).exit(2).says(&["csh", "bash"]);
    Twinplane::new(["manpages", "--out", "/dev/null/man1"]).exit(125).says(&["/dev/null/man1"]);
}

#[test]
fn every_crate_holds_both_licences() {
    let manifest: toml::Table =
        fs::read_to_string(repository("Cargo.toml")).unwrap().parse().unwrap();
    for member in manifest["workspace"]["members"].as_array().unwrap() {
        for name in ["LICENSE-MIT", "LICENSE-APACHE"] {
            let own = fs::read(repository(member.as_str().unwrap()).join(name)).ok();
            assert!(own == Some(fs::read(repository(name)).unwrap()), "link {name} into {member}");
        }
    }
}
