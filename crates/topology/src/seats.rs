//! A bit set of the seats of one switch.

use std::ops::{BitAnd, BitOr, Range, Sub};

use super::Seat;

/// A set of seats, with one bit for each of the 256 that a switch can have. `&`, `|` and `-` give
/// the intersection, the union and the difference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SeatSet([u64; 4]);

impl SeatSet {
    pub const EMPTY: Self = Self([0; 4]);

    /// Every seat of an `n`-port switch.
    pub fn all(n: u32) -> Self {
        Self([0, 64, 128, 192].map(|base| match n.saturating_sub(base) {
            bits @ 0..64 => (1 << bits) - 1,
            _ => u64::MAX,
        }))
    }

    pub fn range(seats: Range<u32>) -> Self {
        Self::all(seats.end) - Self::all(seats.start)
    }

    pub fn only(seat: Seat) -> Self {
        let mut set = Self::EMPTY;
        set.insert(seat);
        set
    }

    pub fn insert(&mut self, seat: Seat) {
        self.0[usize::from(seat / 64)] |= 1 << (seat % 64);
    }

    pub fn remove(&mut self, seat: Seat) {
        self.0[usize::from(seat / 64)] &= !(1 << (seat % 64));
    }

    pub fn contains(&self, seat: Seat) -> bool {
        self.0[usize::from(seat / 64)] >> (seat % 64) & 1 == 1
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::EMPTY
    }

    pub fn len(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    /// The lowest seat.
    pub fn first(&self) -> Option<Seat> {
        let word = self.0.iter().position(|&word| word != 0)?;
        Some((word as u32 * 64 + self.0[word].trailing_zeros()) as Seat)
    }

    /// The seats in ascending order.
    pub fn iter(mut self) -> impl Iterator<Item = Seat> {
        std::iter::from_fn(move || self.first().inspect(|&seat| self.remove(seat)))
    }

    /// The set as it is sent in frames: seat 0 is the lowest bit of the first byte.
    pub fn to_bytes(self) -> [u8; 32] {
        std::array::from_fn(|i| (self.0[i / 8] >> (i % 8 * 8)) as u8)
    }

    /// The inverse of [`Self::to_bytes`]. Missing bytes count as zero.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let mut set = Self::EMPTY;
        for (i, &byte) in bytes.iter().take(32).enumerate() {
            set.0[i / 8] |= u64::from(byte) << (i % 8 * 8);
        }
        set
    }
}

impl FromIterator<Seat> for SeatSet {
    fn from_iter<I: IntoIterator<Item = Seat>>(seats: I) -> Self {
        let mut set = Self::EMPTY;
        seats.into_iter().for_each(|seat| set.insert(seat));
        set
    }
}

impl BitAnd for SeatSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] & other.0[i]))
    }
}

impl BitOr for SeatSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] | other.0[i]))
    }
}

impl Sub for SeatSet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] & !other.0[i]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_span_word_boundaries() {
        for n in [2, 64, 66, 128, 256] {
            let all = SeatSet::all(n);
            assert!(all.iter().map(u32::from).eq(0..n));
            assert_eq!(SeatSet::from_bytes(&all.to_bytes()), all);
        }
        assert!(SeatSet::range(63..66).iter().eq([63, 64, 65]));
    }
}
