//! Standard output and error, without the panics of `println!` on a closed pipe or a full disk.

use std::io::{self, IsTerminal, Write};

use twinplane_kernel::terminal;
use twinplane_machine::output::OutputError;

/// Writes a command's result to standard output.
pub fn print(text: &str) -> anyhow::Result<()> {
    checked(io::stdout().write_all(text.as_bytes()))
}

/// Finishes a write to standard output. A closed pipe gives an error that ends twinplane quietly.
pub fn checked(written: io::Result<()>) -> anyhow::Result<()> {
    let flushed = written.and_then(|()| io::stdout().flush());
    Ok(flushed.map_err(|cause| OutputError { path: "standard output".into(), cause })?)
}

/// Writes to standard error. If that fails, there is nobody to tell.
pub fn note(text: &str) {
    let _ = terminal::share(text.as_bytes(), || io::stderr().write_all(text.as_bytes()));
}

/// Whether standard error is a terminal that can rewrite a line.
pub fn can_show_status() -> bool {
    io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}
