//! The VIS instructions that work on addresses.

/// The partial-store mask for the doubleword at `first`, in a run of elements that ends at `last`.
pub(super) fn edge(first: u64, last: u64, log_size: u32, little_endian: bool) -> u64 {
    let elements = 8 >> log_size;
    let all = (1 << elements) - 1;
    let index = |address: u64| (address & 7) >> log_size;
    let before = index(first);
    let after = if first >> 3 == last >> 3 { elements - 1 - index(last) } else { 0 };
    let (high, low) = if little_endian { (after, before) } else { (before, after) };
    (all >> high) & (all << low)
}

/// The offset of a voxel in a volume stored in blocks. `point` holds fixed-point z, y and x; the
/// volume is `64 << size` voxels wide and high.
pub(super) fn array(point: u64, size: u64) -> u64 {
    const LARGEST_SIZE: u64 = 5;
    let n = (size & 7).min(LARGEST_SIZE);
    let (x, y, z) = (point >> 11, point >> 33, point >> 55);
    // From the most significant part of the offset down, each with its width.
    let upper = [(z >> 5, 4), (y >> 6, n), (x >> 6, n)];
    let middle = [(z >> 1, 4), (y >> 2, 4), (x >> 2, 4)];
    let lower = [(z, 1), (y, 2), (x, 2)];
    let parts = [upper, middle, lower].into_iter().flatten();
    parts.fold(0, |offset, (part, width)| offset << width | part & ((1 << width) - 1))
}
