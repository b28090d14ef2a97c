//! What instructions mean, with no decoding, timing or bookkeeping.

pub(crate) mod asi;
pub(crate) mod integer;
pub(crate) mod registers;
