//! From the names that linkers see to those that programmers wrote.

use std::fmt::{self, Write};

use cpp_demangle::DemangleOptions;

/// A short mangled name can stand for a huge one. Past this many bytes, it stays mangled.
const LONGEST: usize = 4096;

struct Bounded(String);

impl Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.0.len() + text.len() > LONGEST { Err(fmt::Error) } else { self.0.write_str(text) }
    }
}

/// A C++, Rust or Fortran-module name as its source spells it; any other name as it is.
pub fn demangle(name: &str) -> String {
    // Where overflow is checked, cpp_demangle panics on the largest numbers.
    let cpp = || std::panic::catch_unwind(|| cpp(name)).ok().flatten();
    rust(name).or_else(cpp).or_else(|| fortran(name)).unwrap_or_else(|| name.to_owned())
}

fn rust(name: &str) -> Option<String> {
    // Rust's older scheme is C++'s with a hash as the last part, which is all that tells them apart.
    let is_rust = name.starts_with("_R") || name.starts_with("_ZN") && name.contains("17h");
    let symbol = rustc_demangle::try_demangle(name).ok().filter(|_| is_rust)?;
    let mut text = Bounded(String::new());
    write!(text, "{symbol:#}").ok().map(|()| text.0)
}

fn cpp(name: &str) -> Option<String> {
    // Without the prefix, a variable called `i` would be taken for the type `int`.
    let symbol = name.starts_with("_Z").then(|| cpp_demangle::Symbol::new(name).ok())??;
    let mut text = Bounded(String::new());
    let options = DemangleOptions::new().no_return_type();
    symbol.structured_demangle(&mut text, &options).ok().map(|()| text.0)
}

fn fortran(name: &str) -> Option<String> {
    let (module, member) = name.strip_prefix("__")?.split_once("_MOD_")?;
    Some(format!("{module}::{member}"))
}

#[cfg(test)]
mod tests {
    use super::demangle;

    #[test]
    fn names_read_as_their_source_spells_them() {
        for (mangled, plain) in [
            ("_ZN4grid5relaxEPdi", "grid::relax(double*, int)"),
            ("_ZN4grid5cellsE", "grid::cells"),
            ("_Z4stepv._omp_fn.0", "step() [clone ._omp_fn.0]"),
            ("_ZN4core3fmt5write17h0123456789abcdefE", "core::fmt::write"),
            ("__solver_MOD_sweep", "solver::sweep"),
        ] {
            assert_eq!(demangle(mangled), plain);
        }
    }

    #[test]
    fn other_names_stay_as_they_are() {
        let overflowing = "_Z1fT9223372036854775807_";
        for name in [overflowing, "i", "main._omp_fn.0", "_Z", "_Rubbish", "__libc_start_main", ""]
        {
            assert_eq!(demangle(name), name);
        }
    }
}
