//! A Bloom filter (Bloom, 1970) with one hash function: a set of fixed size that can give false
//! positives, but no false negatives.

/// A Bloom filter of `WORDS` · 64 bits. `WORDS` must be a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BloomFilter<const WORDS: usize>([u64; WORDS]);

/// The switches that a search has looked at, keyed by their indices. The search's result stays
/// valid until one of them changes.
pub type Footprint = BloomFilter<4>;

impl<const WORDS: usize> BloomFilter<WORDS> {
    /// The filter that matches every key.
    pub const FULL: Self = Self([u64::MAX; WORDS]);

    #[inline]
    pub fn insert(&mut self, key: u32) {
        let (word, bit) = Self::locate(key);
        self.0[word] |= bit;
    }

    /// Whether the key may have been added. `false` is certain.
    #[inline]
    pub fn may_contain(&self, key: u32) -> bool {
        let (word, bit) = Self::locate(key);
        self.0[word] & bit != 0
    }

    /// Whether the two filters may have a key in common. `false` is certain.
    pub fn may_overlap(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).any(|(a, b)| a & b != 0)
    }

    /// The filter of the keys of both.
    #[must_use]
    pub fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    /// The index of a key's word, and the mask of its bit in that word. This is Fibonacci hashing:
    /// the highest bits of the key's product with 2^32 / the golden ratio.
    #[inline]
    fn locate(key: u32) -> (usize, u64) {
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
