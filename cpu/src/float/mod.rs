//! Floating-point and VIS arithmetic.

/// The floating-point state register.
#[derive(Clone, Debug, Default)]
pub struct Fsr(u64);

impl Fsr {
    /// The register's value.
    pub fn get(&self) -> u64 {
        self.0
    }

    /// Writes the register, as `ldxfsr` does.
    pub fn set(&mut self, value: u64) {
        self.0 = value;
    }

    /// One of the four condition codes.
    pub fn fcc(&self, n: u8) -> u8 {
        (self.0 >> if n == 0 { 10 } else { 30 + 2 * n } & 3) as u8
    }
}
