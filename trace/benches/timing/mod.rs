//! What the benchmarks share.

use std::error::Error;
use std::fmt::Debug;
use std::time::Instant;

/// How often each contender runs.
pub const RUNS: usize = 5;

/// One way to compute a result.
pub type Contender<'a, T> = &'a dyn Fn() -> Result<T, Box<dyn Error>>;

/// The command's arguments, without the flag that Cargo adds.
pub fn arguments() -> Vec<String> {
    std::env::args().skip(1).filter(|argument| argument != "--bench").collect()
}

/// Runs the contenders in turn, `runs` times. Returns the result, on which they must all agree,
/// and the best time of each in seconds.
pub fn race<T: PartialEq + Debug, const N: usize>(
    runs: usize,
    contenders: [Contender<T>; N],
) -> Result<(T, [f64; N]), Box<dyn Error>> {
    let (mut agreed, mut best) = (None, [f64::INFINITY; N]);
    for (number, contender) in contenders.iter().enumerate().cycle().take(runs * N) {
        let start = Instant::now();
        let result = contender()?;
        best[number] = best[number].min(start.elapsed().as_secs_f64());
        match &agreed {
            Some(first) if *first != result => {
                return Err(format!("the results differ: {first:?} and {result:?}").into());
            }
            _ => agreed = Some(result),
        }
    }
    Ok((agreed.ok_or("nothing ran")?, best))
}
