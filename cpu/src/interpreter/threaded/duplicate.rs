//! A copy of an arena. Neither links nor cursors hold in it.

use super::{Arena, PADDING, Slot};

impl<P> Arena<P> {
    /// The same operations, in an arena for at least `capacity`. The caller cuts every link.
    pub fn duplicate(&self, capacity: usize) -> Self {
        let copy =
            |slot: &Slot<P>| Slot { handler: slot.handler.clone(), payload: slot.payload.clone() };
        let mut slots = Vec::with_capacity(self.slots.len().max(capacity + PADDING));
        slots.extend(self.slots.iter().map(copy));
        Self { slots, ..*self }
    }

    /// The host memory that the operations take.
    pub fn footprint(&self) -> usize {
        size_of_val(&self.slots[..])
    }
}
