//! Quoting for POSIX shells.

use std::ffi::OsStr;

/// One word, quoted if a shell would otherwise read anything into it.
pub fn quote(word: impl AsRef<OsStr>) -> Vec<u8> {
    let bytes = word.as_ref().as_encoded_bytes();
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_./,:=+@%".contains(byte);
    if !bytes.is_empty() && bytes.iter().all(plain) {
        return bytes.to_vec();
    }
    let pieces: Vec<_> = bytes.split(|&byte| byte == b'\'').collect();
    [b"'", &pieces.join(&br"'\''"[..])[..], b"'"].concat()
}

/// A command line, for people to read and paste.
pub fn join(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> String {
    let words: Vec<_> = words.into_iter().map(quote).collect();
    String::from_utf8_lossy(&words.join(&b' ')).into_owned()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_shell_reads_back_the_words_that_were_quoted() {
        let words = ["plain", "", "two words", "it's", "$HOME `id` $(id)", "a\nb", "*;\\\"~#"];
        let script = format!("printf '%s\\0' {}", super::join(words));
        let echoed = std::process::Command::new("sh").args(["-c", &script]).output().unwrap();
        assert_eq!(String::from_utf8(echoed.stdout).unwrap(), words.join("\0") + "\0");
    }
}
