//! Reads up to sixteen hexadecimal digits with no branch, where the host has SSE2.

/// The value of the hexadecimal digits that `bytes` begins with, and how many there are.
/// With no digits the value is meaningless.
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
#[allow(unsafe_code)]
#[inline(always)]
pub(super) fn prefix(bytes: &[u8; 16]) -> (u64, usize) {
    use std::arch::x86_64::*;

    // SAFETY: the `cfg` above says that the host has SSE2, and the only access to memory is an
    // unaligned load of exactly the sixteen bytes of the array.
    let (digits, packed) = unsafe {
        let splat = |byte: u8| _mm_set1_epi8(byte as i8);
        // Moves `first` to -128, so that one signed comparison tests a range.
        let within = |text, first: u8, count: u8| {
            _mm_cmplt_epi8(_mm_sub_epi8(text, splat(first + 0x80)), splat(0x80 + count))
        };
        let text = _mm_loadu_si128(bytes.as_ptr().cast());
        let letters = within(_mm_or_si128(text, splat(0x20)), b'a', 6);
        let digits = _mm_movemask_epi8(_mm_or_si128(letters, within(text, b'0', 10)));
        let nibbles =
            _mm_add_epi8(_mm_and_si128(text, splat(0x0f)), _mm_and_si128(letters, splat(9)));
        let pairs = _mm_or_si128(_mm_slli_epi16(nibbles, 4), _mm_srli_epi16(nibbles, 8));
        let pairs = _mm_and_si128(pairs, _mm_set1_epi16(0xff));
        (digits as u32, _mm_cvtsi128_si64(_mm_packus_epi16(pairs, pairs)) as u64)
    };
    let count = digits.trailing_ones();
    (packed.swap_bytes().wrapping_shr(64 - 4 * count), count as usize)
}

#[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
pub(super) use portable as prefix;

/// What [`prefix`] computes, a byte at a time.
#[cfg(any(test, not(all(target_arch = "x86_64", target_feature = "sse2"))))]
#[inline(always)]
pub(super) fn portable(bytes: &[u8; 16]) -> (u64, usize) {
    let digits = bytes.iter().map_while(|&byte| char::from(byte).to_digit(16));
    digits.fold((0, 0), |(value, count), digit| (value << 4 | u64::from(digit), count + 1))
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_byte_in_any_place_reads_as_it_does_a_byte_at_a_time() {
        for place in 0..16 {
            for byte in 0..=u8::MAX {
                let mut bytes = *b"f1E2d3C4b5A69780";
                bytes[place] = byte;
                let (expected, found) = (super::portable(&bytes), super::prefix(&bytes));
                assert_eq!(found.1, expected.1);
                assert!(found.1 == 0 || found.0 == expected.0, "{bytes:?}");
            }
        }
    }
}
