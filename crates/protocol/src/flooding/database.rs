//! The store of a flooded database: its entries, the hashes by which neighbours compare their
//! copies, and the time for which each withdrawal is kept.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use dpillar_forwarding::Time;
use dpillar_wire::control::BUCKETS;

/// The key of an entry.
pub trait Key: Copy + Ord {
    /// A number that puts the entry in a bucket of a summary, taken modulo [`BUCKETS`].
    fn bucket(self) -> usize;
}

/// One server's copy of a link-state database. Its user decides which of two versions of an entry
/// is the newer.
#[derive(Clone)]
pub struct Database<K, V> {
    entries: BTreeMap<K, Hashed<V>>,
    /// When each entry that holds a withdrawal is to be looked at again.
    expiries: BTreeMap<K, Time>,
    /// The XOR of the hashes of the entries in each bucket.
    buckets: [u64; BUCKETS],
    /// The XOR of all the buckets.
    digest: u64,
    version: u64,
}

#[derive(Clone)]
struct Hashed<V> {
    value: V,
    hash: u64,
}

impl<K: Key, V> Database<K, V> {
    pub fn new() -> Self {
        Self {
            entries: BTreeMap::new(),
            expiries: BTreeMap::new(),
            buckets: [0; BUCKETS],
            digest: 0,
            version: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, key: K) -> Option<&V> {
        self.entries.get(&key).map(|entry| &entry.value)
    }

    /// The entries whose keys are in a range, in order.
    pub fn range(&self, keys: impl RangeBounds<K>) -> impl Iterator<Item = (K, &V)> {
        let entries = self.entries.range(keys);
        entries.map(|(&key, entry)| (key, &entry.value))
    }

    /// Stores an entry, and returns the one that it replaces. A withdrawal must add nothing to
    /// `hash`, since servers forget it at different times. Here that time is `expires`.
    pub fn insert(&mut self, key: K, value: V, hash: u64, expires: Option<Time>) -> Option<V> {
        let old = self.remove(key);
        self.toggle_hash(key, hash);
        self.entries.insert(key, Hashed { value, hash });
        self.expiries.extend(expires.map(|at| (key, at)));
        old
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        let old = self.entries.remove(&key)?;
        self.expiries.remove(&key);
        self.toggle_hash(key, old.hash);
        Some(old.value)
    }

    /// Takes out the entries whose withdrawals have been kept long enough.
    pub fn take_expired(&mut self, now: Time) -> Vec<(K, V)> {
        let due = Vec::from_iter(self.expiries.extract_if(.., |_, at| now >= *at));
        due.into_iter()
            .filter_map(|(key, _)| Some((key, self.remove(key)?)))
            .collect()
    }

    /// The hash of the whole database, which hellos carry. It is zero if all is withdrawn.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The digest in parts, one for each bucket.
    pub fn summary(&self) -> Box<[u64; BUCKETS]> {
        Box::new(self.buckets)
    }

    /// The keys in the buckets where a neighbour's summary differs.
    pub fn differing(&self, theirs: &[u64; BUCKETS]) -> impl Iterator<Item = K> {
        self.entries.keys().copied().filter(|key| {
            let bucket = key.bucket() % BUCKETS;
            self.buckets[bucket] != theirs[bucket]
        })
    }

    /// A number that rises with every change to this copy.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The hashes are combined by XOR, so this both adds one and takes it out.
    fn toggle_hash(&mut self, key: K, hash: u64) {
        self.buckets[key.bucket() % BUCKETS] ^= hash;
        self.digest ^= hash;
        self.version += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Key for usize {
        fn bucket(self) -> usize {
            self
        }
    }

    #[test]
    fn a_summary_finds_the_bucket_that_differs_and_withdrawals_expire_unseen() {
        let (mut ours, mut theirs) = (Database::new(), Database::new());
        for key in 0..2 * BUCKETS {
            ours.insert(key, "old", 100 + key as u64, None);
            theirs.insert(key, "old", 100 + key as u64, None);
        }
        assert_eq!(ours.digest(), theirs.digest());
        let expires = Time::from_secs(10);
        assert_eq!(ours.insert(5, "withdrawn", 0, Some(expires)), Some("old"));
        assert_ne!(ours.digest(), theirs.digest());
        assert!(ours.differing(&theirs.summary()).eq([5, 5 + BUCKETS]));

        theirs.remove(5);
        assert_eq!(ours.summary(), theirs.summary());
        assert_eq!(ours.take_expired(expires / 2), []);
        assert_eq!(ours.take_expired(expires), [(5, "withdrawn")]);
        assert_eq!(ours.summary(), theirs.summary());
    }
}
