//! A Bloom filter with one hash function: a set of fixed size that may claim a key that it was never
//! given, and never denies one that it was.

/// Holds `WORDS` times 64 bits, which must be a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BloomFilter<const WORDS: usize>([u64; WORDS]);

/// The switches that a search has looked at. Its result holds until one of them changes.
pub type Footprint = BloomFilter<4>;

impl<const WORDS: usize> BloomFilter<WORDS> {
    /// It claims every key.
    pub const FULL: Self = Self([u64::MAX; WORDS]);

    #[inline]
    pub fn insert(&mut self, key: u32) {
        let (word, bit) = Self::place(key);
        self.0[word] |= bit;
    }

    #[inline]
    pub fn may_contain(&self, key: u32) -> bool {
        let (word, bit) = Self::place(key);
        self.0[word] & bit != 0
    }

    pub fn may_overlap(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).any(|(a, b)| a & b != 0)
    }

    #[must_use]
    pub fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    /// Fibonacci hashing: the highest bits of a product with the golden ratio.
    #[inline]
    fn place(key: u32) -> (usize, u64) {
        let index = key.wrapping_mul(0x9e37_79b1) >> (32 - (WORDS * 64).ilog2());
        (index as usize / 64, 1 << (index % 64))
    }
}

impl<const WORDS: usize> Default for BloomFilter<WORDS> {
    fn default() -> Self {
        Self([0; WORDS])
    }
}

impl<const WORDS: usize> FromIterator<u32> for BloomFilter<WORDS> {
    fn from_iter<I: IntoIterator<Item = u32>>(keys: I) -> Self {
        let mut filter = Self::default();
        keys.into_iter().for_each(|key| filter.insert(key));
        filter
    }
}
