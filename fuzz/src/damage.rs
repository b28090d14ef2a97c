//! Random damage to a good input.

use crate::Random;

const MAX_EDITS: u64 = 6;
/// The longest stretch that one edit removes or repeats.
const STRETCH: usize = 40;

impl Random {
    /// Overwrites a few bytes or integers, of either byte order. Offsets stay as they were.
    pub fn damage_binary(&mut self, bytes: &mut [u8]) {
        for _ in 0..=self.below(MAX_EDITS) {
            let width = self.pick(&[1, 1, 2, 4, 8]).min(bytes.len());
            let mut start = self.index(bytes.len() - width + 1);
            if !self.one_in(4) {
                start -= start % width.max(1);
            }
            let (field, value) = (&mut bytes[start..][..width], self.corner().to_le_bytes());
            match self.below(4) {
                0 => field.iter_mut().take(1).for_each(|byte| *byte ^= 1 << self.below(8)),
                order => {
                    field.copy_from_slice(&value[..width]);
                    if order > 1 {
                        field.reverse();
                    }
                }
            }
        }
    }

    /// Makes a few edits: cuts, repeats, stray bytes, numbers, and `words` of the language.
    pub fn damage_text(&mut self, text: &mut Vec<u8>, words: &[&str]) {
        for _ in 0..=self.below(MAX_EDITS) / 2 {
            let start = self.index(text.len() + 1);
            let longest = self.pick(&[0, 1, 4, STRETCH]).min(text.len() - start);
            let stretch = start..start + self.index(longest + 1);
            let patch = match self.below(12) {
                0 | 1 => Vec::new(),
                2 => vec![self.bits() as u8],
                3 => self.corner().to_string().into(),
                4 => format!("{:x}", self.corner()).into(),
                5 => text[stretch.clone()].repeat(self.pick(&[2, 3, 50])),
                6 => self.pick(words).repeat(self.pick(&[2, 20, 500])).into(),
                _ => self.pick(words).into(),
            };
            text.splice(stretch, patch);
        }
    }
}
