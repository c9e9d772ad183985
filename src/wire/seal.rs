//! Authentication of control frames, with BLAKE3 in its keyed mode.

use std::fmt;

pub const TAG_LEN: usize = 32;

/// A fabric's shared secret. It cannot be printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; 32]);

/// The keys of one server. With none, frames go out unsigned and any frame is accepted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keyring {
    /// The first signs; any of them verifies.
    pub keys: Vec<Key>,
    pub accept_unsigned: bool,
}

impl Key {
    pub fn new(secret: [u8; 32]) -> Self {
        Self(blake3::derive_key(
            "dpillar control frame, version 1",
            &secret,
        ))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl Keyring {
    pub fn sign(&self, bytes: &[u8]) -> Option<[u8; TAG_LEN]> {
        Some(blake3::keyed_hash(&self.keys.first()?.0, bytes).into())
    }

    pub fn accepts(&self, bytes: &[u8], tag: Option<&[u8; TAG_LEN]>) -> bool {
        // Comparing a `blake3::Hash` takes constant time.
        let signed_by = |tag| {
            self.keys
                .iter()
                .any(|key| blake3::keyed_hash(&key.0, bytes) == tag)
        };
        self.keys.is_empty() || tag.copied().map_or(self.accept_unsigned, signed_by)
    }
}
