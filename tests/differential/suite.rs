//! A set of snippets and cases: building its guest, running it, and reporting what differs.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use crate::common::{Twinplane, repository, scratch};
use crate::random::Random;
use crate::state::{ASI, CCR, Place, State, WORDS, Y};

const BACKPLANES: [&str; 3] = ["none", "passive", "active"];
/// Ends a list in the guest's script and output.
const END: u64 = u64::MAX;
const ASI_PRIMARY_NO_FAULT: u64 = 0x82;
/// How many of the other differing snippets a report names.
const MORE_SHOWN: usize = 10;

/// What a case should leave, apart from the bits that are open.
pub struct Expected {
    pub state: State,
    open: State,
}

impl Expected {
    pub fn set(&mut self, place: Place, value: impl Into<u128>) {
        self.state.set(place, value);
    }

    /// Leaves out of the comparison bits that the manual calls undefined, or that a case of
    /// `manual` checks because QEMU cannot.
    pub fn leave_open(&mut self, place: Place, bits: u64) {
        self.open.set(place, bits);
    }

    fn differences<'a>(&'a self, got: &'a State) -> impl Iterator<Item = usize> + 'a {
        let words = if self.state == *got { 0..0 } else { 0..WORDS };
        words.filter(|&i| (self.state.0[i] ^ got.0[i]) & !self.open.0[i] != 0)
    }
}

/// Given the state before, puts the manual's answer in the place of the oracle's.
type Amendment = Box<dyn Fn(&State, &mut Expected)>;
type Inputs = Vec<(Place, u128)>;

/// Lines of assembly, and the inputs to run them on.
pub struct Snippet {
    code: String,
    cases: Vec<Inputs>,
    amendment: Option<Amendment>,
}

impl Snippet {
    /// Adds a run. Whatever it does not set has the suite's random values.
    pub fn case<V: Into<u128>>(
        &mut self,
        inputs: impl IntoIterator<Item = (Place, V)>,
    ) -> &mut Self {
        self.cases.push(inputs.into_iter().map(|(place, value)| (place, value.into())).collect());
        self
    }

    pub fn amend(&mut self, amendment: impl Fn(&State, &mut Expected) + 'static) -> &mut Self {
        self.amendment = Some(Box::new(amendment));
        self
    }
}

pub struct Suite {
    seed: u64,
    base: State,
    snippets: Vec<Snippet>,
}

impl Suite {
    /// An empty suite and its generator. `TWINPLANE_TEST_SEED` chooses other cases.
    pub fn new() -> (Self, Random) {
        let seed = std::env::var("TWINPLANE_TEST_SEED")
            .map_or(1, |text| text.parse().expect("TWINPLANE_TEST_SEED must be a whole number"));
        let (mut base, mut random) = (State::ZERO, Random::new(seed));
        for place in (0..WORDS).map(Place::of_word) {
            if !matches!(place, Place::Special(_) | Place::Integer(14 | 30)) {
                base.set(place, random.bits());
            }
        }
        base.set(CCR, random.below(256));
        base.set(Y, random.bits() >> 32);
        base.set(ASI, ASI_PRIMARY_NO_FAULT);
        (Self { seed, base, snippets: Vec::new() }, random)
    }

    /// Adds a snippet, whose lines are separated by semicolons.
    pub fn snippet(&mut self, code: impl Into<String>) -> &mut Snippet {
        self.snippets.push(Snippet { code: code.into(), cases: Vec::new(), amendment: None });
        self.snippets.last_mut().unwrap()
    }

    /// Requires twinplane, on each backplane, to do what QEMU does, as amended.
    pub fn compare_with_qemu(&self) {
        let folder = scratch();
        self.build(folder.path());
        let qemu = Twinplane::qemu("guest").env("QEMU_CPU", "Sun UltraSparc III Cu");
        self.check(folder.path(), &run(qemu, folder.path()));
    }

    /// Requires each snippet to change what its amendment sets, and nothing else.
    pub fn compare_with_manual(&self) {
        let folder = scratch();
        self.build(folder.path());
        self.check(folder.path(), &vec![END; self.cases().count()]);
    }

    fn cases(&self) -> impl Iterator<Item = (usize, &Inputs, State)> {
        self.snippets.iter().enumerate().flat_map(move |(number, snippet)| {
            assert!(!snippet.cases.is_empty(), "`{}` has no case", snippet.code);
            snippet.cases.iter().map(move |inputs| {
                let mut before = self.base.clone();
                inputs.iter().for_each(|&(place, value)| before.set(place, value));
                (number, inputs, before)
            })
        })
    }

    fn build(&self, folder: &Path) {
        let mut script = self.base.0.to_vec();
        for (number, inputs, before) in self.cases() {
            script.push(number as u64);
            for (place, _) in inputs {
                let last = place.word() + usize::from(matches!(place, Place::Quad(_)));
                script.extend((place.word()..=last).flat_map(|i| [i as u64, before.0[i]]));
            }
            script.push(END);
        }
        script.push(END);
        let bytes: Vec<_> = script.into_iter().map(u64::to_be_bytes).collect();
        fs::write(folder.join("script"), bytes.as_flattened()).unwrap();

        let mut text = String::from(include_str!("../guests/differential/snippets.s"));
        for snippet in &self.snippets {
            writeln!(text, "begin; {}; end", snippet.code).unwrap();
        }
        fs::write(folder.join("snippets.s"), text).unwrap();

        let sources = repository("tests/guests/differential");
        let gcc = Twinplane::other("sparc64-linux-gnu-gcc")
            .options("-O2 -mcpu=ultrasparc3 -funroll-loops -ffreestanding -nostdlib -static")
            .options("-fno-pie -no-pie -Wa,-W -o guest")
            .args([sources.join("runner.c"), sources.join("switch.S"), "snippets.s".into()]);
        run(gcc, folder);
    }

    fn check(&self, folder: &Path, oracle: &[u64]) {
        for backplane in BACKPLANES {
            let twinplane =
                Twinplane::run("./guest").args(["--cpus", "1", "--backplane", backplane]);
            let output = run(twinplane, folder);
            let (mut oracle, mut output) = (oracle, &output[..]);
            let mut reports = Vec::<(usize, String)>::new();
            for (number, inputs, before) in self.cases() {
                let snippet = &self.snippets[number];
                let got = next_state(&mut output, &before);
                let state = next_state(&mut oracle, &before);
                let mut expected = Expected { state, open: State::ZERO };
                if let Some(amend) = &snippet.amendment {
                    amend(&before, &mut expected);
                }
                if expected.differences(&got).next().is_some()
                    && reports.last().is_none_or(|report| report.0 != number)
                {
                    reports.push((number, report(&snippet.code, inputs, &before, &expected, &got)));
                }
            }
            assert!(output.is_empty() && oracle.is_empty(), "the guest printed too many cases");
            let shown: String = reports.iter().take(1 + MORE_SHOWN).map(|r| &*r.1).collect();
            assert!(
                reports.is_empty(),
                "{} of {} snippets differ (backplane {backplane}, seed {}); each one's first case:\n{shown}",
                reports.len(),
                self.snippets.len(),
                self.seed,
            );
        }
    }
}

/// Runs a tool that must succeed, and gives its output as big-endian words.
fn run(command: Twinplane, folder: &Path) -> Vec<u64> {
    let output = command.dir(folder).succeed().stdout_bytes;
    output.as_chunks().0.iter().map(|&bytes| u64::from_be_bytes(bytes)).collect()
}

/// Takes one list of changes off the guest's output.
fn next_state(output: &mut &[u64], before: &State) -> State {
    let mut state = before.clone();
    loop {
        match **output {
            [END, ..] => break *output = &output[1..],
            [word, value, ..] => (state.0[word as usize], *output) = (value, &output[2..]),
            _ => panic!("the guest's output ends before its last case"),
        }
    }
    state
}

fn report(code: &str, inputs: &Inputs, before: &State, expected: &Expected, got: &State) -> String {
    let mut text = format!("\n{code}\n    with");
    for &(place, _) in inputs {
        write!(text, " {place}={:#x}", before.get(place)).unwrap();
    }
    for i in expected.differences(got) {
        let (place, was, wanted, is) =
            (Place::of_word(i), before.0[i], expected.state.0[i], got.0[i]);
        write!(text, "\n    {place} was {was:#x}, should be {wanted:#x}, is {is:#x}").unwrap();
    }
    text + "\n"
}
