//! The allocator of physical pages.
//!
//! A page gets a frame of its own colour where one is free, so that data which is contiguous in
//! the program is also contiguous modulo a way of the E-cache, and does not conflict with itself.

use twinplane_memory::{PAGE_BYTES, PhysAddr};

/// The size of one way of the E-cache.
const WAY_BYTES: u64 = 4 << 20;
const COLOURS: u64 = WAY_BYTES / PAGE_BYTES;

#[derive(Clone, Debug)]
struct Colour {
    /// The lowest frame that was never used.
    fresh: u64,
    freed: Vec<PhysAddr>,
}

/// The free frames.
#[derive(Clone, Debug)]
pub struct Frames {
    colours: Vec<Colour>,
    end: u64,
}

fn colour(address: u64) -> usize {
    (address / PAGE_BYTES % COLOURS) as usize
}

impl Frames {
    /// The frames from `start`, which is within the first way, up to `end`.
    pub fn new(start: u64, end: u64) -> Self {
        let first = |frame| if frame < start { frame + WAY_BYTES } else { frame };
        let colour = |index| Colour { fresh: first(index * PAGE_BYTES), freed: Vec::new() };
        Self { colours: (0..COLOURS).map(colour).collect(), end }
    }

    /// A frame for a page, and whether it has been used before.
    pub fn take(&mut self, page: u64) -> Option<(PhysAddr, bool)> {
        (0..COLOURS).find_map(|distance| {
            let colour = &mut self.colours[colour(page + distance * PAGE_BYTES)];
            let fresh = colour.fresh;
            colour.freed.pop().map(|frame| (frame, true)).or_else(|| {
                (fresh < self.end).then(|| {
                    colour.fresh += WAY_BYTES;
                    (PhysAddr(fresh), false)
                })
            })
        })
    }

    /// Takes a frame back.
    pub fn release(&mut self, frame: PhysAddr) {
        self.colours[colour(frame.0)].freed.push(frame);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn a_frame_is_congruent_to_its_page_modulo_a_way() {
        let mut frames = Frames::new(2 << 20, 64 << 20);
        for page in (0..2000).map(|n| 0x7000_0000 + n * 3 * PAGE_BYTES) {
            assert_eq!(frames.take(page).unwrap().0.0 % WAY_BYTES, page % WAY_BYTES);
        }
    }

    #[test]
    fn every_frame_is_given_out_once_even_to_pages_of_one_colour() {
        let mut frames = Frames::new(2 << 20, 9 << 20);
        let taken: Vec<u64> = std::iter::from_fn(|| frames.take(0)).map(|(f, _)| f.0).collect();
        let all: BTreeSet<u64> = (2 << 20..9 << 20).step_by(PAGE_BYTES as usize).collect();
        assert_eq!(taken.len(), all.len());
        assert_eq!(BTreeSet::from_iter(taken), all);
        frames.release(PhysAddr(3 << 20));
        assert_eq!(frames.take(0), Some((PhysAddr(3 << 20), true)));
    }
}
