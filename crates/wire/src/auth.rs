//! Authentication of control frames with a shared key. A frame's signature is a message
//! authentication code: BLAKE3 in its keyed mode.

use std::fmt;

/// The length of a signature, in bytes.
pub const TAG_LEN: usize = 32;

/// The key that is derived from a fabric's shared secret. `Debug` does not print it.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; 32]);

/// The keys of one server. With none, frames go out unsigned and any frame is accepted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keyring {
    /// The first key signs, and any of them verifies, so keys can be rotated without an outage.
    pub keys: Vec<Key>,
    /// Whether unsigned frames are accepted although there are keys. A wrong signature is still
    /// rejected.
    pub accept_unsigned: bool,
}

impl Key {
    /// Derives the key from the 32 bytes of a key file.
    pub fn new(secret: [u8; 32]) -> Self {
        Self(blake3::derive_key(
            "dpillar control frame, version 1",
            &secret,
        ))
    }

    /// Eight hexadecimal digits that tell this key from others, and reveal nothing of it.
    pub fn id(&self) -> String {
        let derived = blake3::derive_key("dpillar key identifier, version 1", &self.0);
        blake3::Hash::from(derived).to_hex()[..8].into()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl Keyring {
    /// Each key's [`Key::id`], in their order.
    pub fn ids(&self) -> Vec<String> {
        self.keys.iter().map(Key::id).collect()
    }

    /// The signature of `bytes` with the first key, or `None` if there is no key.
    pub fn sign(&self, bytes: &[u8]) -> Option<[u8; TAG_LEN]> {
        Some(blake3::keyed_hash(&self.keys.first()?.0, bytes).into())
    }

    /// Whether to accept `bytes` with the signature `tag`, which is `None` for an unsigned frame.
    pub fn accepts(&self, bytes: &[u8], tag: Option<&[u8; TAG_LEN]>) -> bool {
        if self.keys.is_empty() {
            return true;
        }
        let Some(tag) = tag else {
            return self.accept_unsigned;
        };
        // Comparing a `blake3::Hash` takes constant time.
        self.keys
            .iter()
            .any(|key| blake3::keyed_hash(&key.0, bytes) == *tag)
    }
}
