//! System calls with random arguments: whatever they do to the guest, the run ends in good order.

mod common;

use common::{Guest, Twinplane, scratch};
use twinplane_fuzz::{Random, campaign};

/// The calls that each of the guest's two threads makes.
const CALLS: u64 = 5000;
/// No case may fill the host's disk or memory, or outlive the campaign.
const CONFINED: &str = "ulimit -f 16384; ulimit -v 2000000; ulimit -t 60";
const MACHINE: &str = "--threads 1 --set memory.size=64M --max-cycles 200000000";

#[test]
fn random_system_calls_never_bring_the_simulator_down() {
    let guest = Guest::new("programs/random_calls.c").flags(["-pthread"]).build();
    campaign(16, |seed| {
        let (mut random, folder) = (Random::new(seed), scratch());
        // A tame guest leaves out the calls that could only harm itself, and must come to its end.
        let case = random.pick(&["tame", "wild"]);
        let (cpus, backplane) =
            (1 + random.below(3), random.pick(&["none", "none", "passive", "active"]));
        let strace = if random.one_in(8) { "--strace" } else { "" };
        let script = format!(
            "{CONFINED}; mkdir work; cd work; exec twinplane run \"$1\" -q --stats ../end.json \
             {MACHINE} --cpus {cpus} --backplane {backplane} {strace} -- {case} {seed} {CALLS} >/dev/null"
        );
        let run = Twinplane::shell(&script).args([&guest]).dir(&folder).output();
        assert!(folder.path().join("end.json").exists(), "{run}");
        assert!(case == "wild" || run.status == 0, "{run}");
    });
}
