//! Random distributions, well formed and not: each is refused, or gives a sound model and page.

use twinplane_bench::balance::{Distribution, Model, parse_amount};
use twinplane_bench::{Header, Study};
use twinplane_fuzz::{Random, campaign};

const AMOUNTS: [&str; 12] = [
    "0",
    "1",
    "75",
    "0.1",
    "1e15",
    "999999999999999.9",
    "1e-15",
    "1e-160",
    "1e-308",
    "5e-324",
    "1e+3",
    "-0",
];
const WORDS: [&str; 14] =
    ["normal:", "uniform:", ",", "+", "*", ":", " ", "e", "-", ".", "nan", "inf", "İ", "<"];
/// What integration may be out by, as a fraction.
const TOLERANCE: f64 = 1e-6;
/// The slowest of N times is at most the sum of those above zero. Where SD is MEAN, a normal's
/// average 1.0833 times its mean.
const LEAST_SPEEDUP: f64 = 1.0 / 1.0834;

fn amount(random: &mut Random) -> String {
    match random.below(3) {
        0 => random.pick(&AMOUNTS).into(),
        1 => random.below(300).to_string(),
        _ => format!("{}e{}", random.below(100), random.below(40) as i32 - 27),
    }
}

fn text(random: &mut Random) -> String {
    let terms = (0..random.pick(&[1, 1, 1, 2, 3])).map(|_| {
        let weight = if random.one_in(2) { amount(random) + "*" } else { String::new() };
        let shape = random.pick(&["normal", "uniform", "uniform"]);
        format!("{weight}{shape}:{},{}", amount(random), amount(random))
    });
    let mut text = terms.collect::<Vec<_>>().join("+").into_bytes();
    if random.one_in(2) {
        random.damage_text(&mut text, &WORDS);
    }
    String::from_utf8_lossy(&text).into_owned()
}

#[test]
fn a_distribution_is_refused_or_gives_possible_speedups() {
    let (header, mut accepted) = (Header::new(Study::Model, String::new()), 0);
    let cases = campaign(300, |seed| {
        let random = &mut Random::new(seed);
        let Ok(distribution) = text(random).parse::<Distribution>() else { return };
        accepted += 1;
        let serial = parse_amount(&amount(random)).unwrap();
        let threads = [1, 2 + random.index(63), 65 + random.index(4032)];
        let model = Model::new(header.clone(), &distribution, serial, &threads);
        let mut slowest = 0.0;
        for row in &model.predictions {
            let possible = LEAST_SPEEDUP..=row.threads as f64 * (1.0 + TOLERANCE);
            assert!(possible.contains(&row.speedup), "{model:?}");
            assert!(row.expected_max.is_finite() && row.expected_max >= slowest, "{model:?}");
            slowest = row.expected_max * (1.0 - TOLERANCE);
        }
        let page = model.page();
        assert!(page.summary().contains("speedup") && page.html().unwrap().contains("<svg"));
    });
    assert!(accepted >= cases.map_or(0, |cases| cases / 5), "{accepted} accepted");
}
