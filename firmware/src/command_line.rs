//! Writing the kernel's command line.
//!
//! Linux on SPARC reads every word that starts with `-` as switches for itself, even after `--`,
//! and one with an `h` in it halts the machine. Quotes hide a word from that, and are gone by the
//! time that init sees it.

use std::ffi::{OsStr, OsString};

use crate::BootError;

/// The longest command line that Linux takes from the firmware.
pub(crate) const MAX_BYTES: usize = 1023;

/// Joins the text that the user gave for the kernel, the seed, and init's environment and
/// arguments. The kernel mixes its command line into its random numbers, so the seed does its job
/// by being there.
pub fn compose(
    append: &str,
    seed: u64,
    environment: &[(OsString, OsString)],
    arguments: &[OsString],
) -> Result<String, BootError> {
    let given = words(append);
    let mut parts = given.splitn(2, |&word| word == "--" || word == "\"--\"");
    let (for_kernel, for_init) = (parts.next().unwrap_or(&[]), parts.next().unwrap_or(&[]));
    let hide = |word: &str| match word.starts_with('-') {
        true => format!("\"{}\"", word.replace('"', "")),
        false => word.to_owned(),
    };
    let long_option = |&word: &&str| if word.starts_with("--") { hide(word) } else { word.into() };

    let mut line: Vec<String> = Vec::new();
    line.extend((seed != 0).then(|| format!("twinplane.seed={seed}")));
    for (name, value) in environment {
        line.push(quote(&[name.as_os_str(), value].join(OsStr::new("=")))?);
    }
    line.extend(for_kernel.iter().map(long_option));
    if !for_init.is_empty() || !arguments.is_empty() {
        line.push(hide("--"));
    }
    line.extend(for_init.iter().map(|word| hide(word)));
    for argument in arguments {
        line.push(quote(argument)?);
    }
    let line = line.join(" ");
    if line.len() > MAX_BYTES { Err(BootError::CommandLineTooLong(line.len())) } else { Ok(line) }
}

/// Splits at white space outside quotes.
fn words(text: &str) -> Vec<&str> {
    let mut quoted = false;
    let separates = |character: char| {
        quoted ^= character == '"';
        character.is_ascii_whitespace() && !quoted
    };
    text.split(separates).filter(|word| !word.is_empty()).collect()
}

fn quote(word: &OsStr) -> Result<String, BootError> {
    let unquotable = || BootError::Unquotable(word.to_string_lossy().into_owned());
    let word = word.to_str().filter(|word| !word.contains('"')).ok_or_else(unquotable)?;
    let plain = !word.is_empty() && !word.starts_with('-') && !word.contains(char::is_whitespace);
    Ok(if plain { word.to_owned() } else { format!("\"{word}\"") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_for_init_are_hidden_from_the_kernels_switches() {
        let line = compose("quiet -p -- is.S --short", 0, &[], &["-h".into(), "a b".into()]);
        assert_eq!(line.unwrap(), r#"quiet -p "--" is.S "--short" "-h" "a b""#);
    }

    #[test]
    fn the_seed_and_variables_come_before_the_users_text() {
        let line = compose(r#"A="x -- y""#, 7, &[("B".into(), "1".into())], &[]);
        assert_eq!(line.unwrap(), r#"twinplane.seed=7 B=1 A="x -- y""#);
    }

    #[test]
    fn what_linux_would_mangle_is_refused() {
        let long = "x".repeat(1024);
        assert_eq!(compose(&long, 0, &[], &[]), Err(BootError::CommandLineTooLong(1024)));
        assert_eq!(compose("", 0, &[], &["a\"".into()]), Err(BootError::Unquotable("a\"".into())));
    }
}
