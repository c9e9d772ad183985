//! Finds the line that a key stands on, for an error message.
//!
//! serde_yaml reveals a position only with an error. So the search parses the file again, descends
//! to the key, raises an error there on purpose, and reads the line from that error.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

/// Marks the deliberate error, to tell it from a real one.
const FOUND: &str = "the key that was looked for";

/// The line of `path`, such as `routes[2].via`, or of its nearest parent that the file has.
pub fn line_of(text: &str, path: &str) -> Option<usize> {
    let steps = steps(path);
    (1..=steps.len())
        .rev()
        .find_map(|depth| find(text, &steps[..depth], 0))
}

/// The line on which the key `path` occurs for the second time.
pub fn line_of_repetition(text: &str, path: &str) -> Option<usize> {
    find(text, &steps(path), 1)
}

/// Splits `routes[2].via` into `routes`, `2` and `via`.
fn steps(path: &str) -> Vec<&str> {
    path.split(['.', '[', ']'])
        .filter(|step| !step.is_empty())
        .collect()
}

/// The line of exactly `path`, after `skip` earlier occurrences of its last key.
fn find(text: &str, path: &[&str], skip: usize) -> Option<usize> {
    let search = KeySearch {
        path,
        skip: &Cell::new(skip),
    };
    let error = search
        .deserialize(serde_yaml::Deserializer::from_str(text))
        .err()?;
    let location = error
        .location()
        .filter(|_| error.to_string().contains(FOUND))?;
    Some(location.line())
}

/// A visitor that descends along a path, and fails with [`FOUND`] at its end.
#[derive(Clone, Copy)]
struct KeySearch<'a> {
    /// The keys and list indices that are still to be followed.
    path: &'a [&'a str],
    /// How many occurrences of the last key are still to be passed over.
    skip: &'a Cell<usize>,
}

/// Reads one key of a mapping, and returns whether the search descends into its value. It fails
/// with [`FOUND`] if this is the key that is looked for.
struct KeyMatcher<'a>(KeySearch<'a>);

impl<'de> DeserializeSeed<'de> for KeySearch<'_> {
    type Value = ();
    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for KeySearch<'_> {
    type Value = ();

    /// This visitor accepts no scalar, so serde raises an error with these words at one. If the
    /// path ends on that scalar, the error is the deliberate one.
    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if self.path.is_empty() {
            FOUND
        } else {
            "more keys"
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let (_, path) = self
            .path
            .split_first()
            .ok_or_else(|| de::Error::custom(FOUND))?;
        while let Some(on_path) = map.next_key_seed(KeyMatcher(self))? {
            if on_path {
                map.next_value_seed(KeySearch { path, ..self })?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<(), A::Error> {
        let (index, path) = self
            .path
            .split_first()
            .ok_or_else(|| de::Error::custom(FOUND))?;
        for _ in 0..index.parse().unwrap_or(0) {
            seq.next_element::<IgnoredAny>()?;
        }
        seq.next_element_seed(KeySearch { path, ..self }).map(drop)
    }
}

impl<'de> DeserializeSeed<'de> for KeyMatcher<'_> {
    type Value = bool;
    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<bool, D::Error> {
        input.deserialize_str(self)
    }
}

impl Visitor<'_> for KeyMatcher<'_> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<bool, E> {
        match self.0.path {
            [last] if *last == key => {
                let remaining = self
                    .0
                    .skip
                    .get()
                    .checked_sub(1)
                    .ok_or_else(|| E::custom(FOUND))?;
                self.0.skip.set(remaining);
                Ok(false)
            }
            path => Ok(path.first() == Some(&key)),
        }
    }
}
