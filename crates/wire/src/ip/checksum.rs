//! The Internet checksum (RFC 1071).

/// A partial Internet checksum, in this machine's byte order. The sums of pieces that begin at even
/// offsets can be added together, and [`fold`] finishes the result.
#[inline]
pub fn sum(bytes: &[u8]) -> u64 {
    // The 64-bit words and their upper halves are summed separately, which needs no carries and so
    // vectorises. The sum of the lower halves is then the difference between the two.
    let (words, rest) = bytes.as_chunks::<8>();
    let mut whole = 0u64;
    let mut upper = 0u64;
    for word in words.iter().map(|&word| u64::from_ne_bytes(word)) {
        whole = whole.wrapping_add(word);
        upper = upper.wrapping_add(word >> 32);
    }
    let (pairs, odd) = rest.as_chunks::<2>();
    let last = odd.first().map(|&byte| [byte, 0]);
    let tail = pairs
        .iter()
        .chain(&last)
        .map(|&pair| u64::from(u16::from_ne_bytes(pair)));
    whole.wrapping_sub(upper << 32) + upper + tail.sum::<u64>()
}

/// Folds a [`sum`] to 16 bits.
#[inline]
pub fn fold(sum: u64) -> u16 {
    let fold = |sum: u64| (sum & 0xffff) + (sum >> 16);
    u16::from_be(fold(fold(fold((sum & 0xffff_ffff) + (sum >> 32)))) as u16)
}

/// The checksum for a [`sum`]. In UDP a zero would mean "no checksum", so it is sent as 0xffff, the
/// other zero of ones' complement.
#[inline]
pub fn checksum(sum: u64) -> u16 {
    match !fold(sum) {
        0 => 0xffff,
        checksum => checksum,
    }
}
