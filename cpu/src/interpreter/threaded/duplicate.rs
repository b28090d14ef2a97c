//! A copy of an arena. Neither links nor cursors hold in it.

use super::{Arena, Slot};

impl<P> Arena<P> {
    /// The same operations, with as much room after them. The caller cuts every link.
    pub fn duplicate(&self) -> Self {
        let copy =
            |slot: &Slot<P>| Slot { handler: slot.handler.clone(), payload: slot.payload.clone() };
        let mut slots = Vec::with_capacity(self.slots.capacity());
        slots.extend(self.slots.iter().map(copy));
        Self { slots, ..*self }
    }

    /// The host memory that the operations take.
    pub fn footprint(&self) -> usize {
        size_of_val(&self.slots[..])
    }
}
