//! A doubleword as lanes of equal width, counted from the least significant.

/// A lane, zero-extended.
#[inline]
pub(super) fn unsigned(value: u64, width: u32, lane: u32) -> i64 {
    (value >> (lane * width) & ((1 << width) - 1)) as i64
}

/// A lane, sign-extended.
#[inline]
pub(super) fn signed(value: u64, width: u32, lane: u32) -> i64 {
    (value << (64 - (lane + 1) * width)) as i64 >> (64 - width)
}

/// Builds a value from `count` lanes, each cut to `width` bits.
#[inline]
pub(super) fn gather(count: u32, width: u32, lane: impl Fn(u32) -> i64) -> u64 {
    (0..count).fold(0, |value, i| value | (lane(i) as u64 & ((1 << width) - 1)) << (i * width))
}

/// One bit for each pair of signed lanes, set where `holds`.
#[inline]
pub(super) fn compare(a: u64, b: u64, width: u32, holds: impl Fn(&i64, &i64) -> bool) -> u64 {
    gather(64 / width, 1, |i| holds(&signed(a, width, i), &signed(b, width, i)).into())
}
