//! Reads a text into a tree of values, and refuses whatever does not have the expected shape.
//!
//! Every scalar is kept as text, since YAML's own typing would turn the row `0.10` into the number
//! 0.1. Every key may be left out. Types, bounds and required keys are checked afterwards.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, VariantAccess, Visitor};

use super::{explain, size};
use crate::error::ParseError;

/// What may stand at one place in a file.
#[derive(Clone)]
pub enum Shape {
    Scalar,
    List(Box<Shape>),
    /// One string, or a list of scalars, with the words for that in an error.
    OneOrList(&'static str),
    /// One string, or else this mapping.
    OneOrMapping(Box<Shape>),
    /// A mapping with no other keys than these. An error shows the `example`.
    Mapping {
        example: &'static str,
        keys: Vec<(&'static str, Shape)>,
    },
}

pub enum Value {
    /// What an empty file holds, and a key that is left out or written without a value.
    Null,
    Text(String),
    List(Vec<Value>),
    Mapping(Vec<(&'static str, Value)>),
}

/// Reads a decoded file.
pub fn read(source: &str, shape: &Shape) -> Result<Value, ParseError> {
    size::check_written(source)?;
    let progress = Progress::default();
    let document = progress.read(source, shape);
    document.map_err(|error| match progress.refused_key.take() {
        Some(cause) => ParseError {
            line: error.location().map(|location| location.line()),
            cause,
        },
        None => explain::yaml_error(source, &error),
    })
}

/// The line of `path`, such as `routes[2].via`, or of its nearest parent, in a text that [`read`]
/// has accepted.
///
/// serde_yaml shows its marks only in errors, so the text is read again with one raised at `path`.
/// libyaml-safer shows them all, but panics at some tags, which must not end a daemon that reloads.
pub fn line_of(source: &str, shape: &Shape, path: &str) -> Option<usize> {
    let progress = Progress {
        stop_at: Some(path.into()),
        ..Progress::default()
    };
    match progress.read(source, shape) {
        Err(stop) => Some(stop.location()?.line()),
        Ok(_) => line_of(source, shape, path.rsplit_once(['.', '['])?.0),
    }
}

/// What the readers of one file share.
#[derive(Default)]
struct Progress {
    /// The path whose line is wanted.
    stop_at: Option<String>,
    expansion: size::Expansion,
    /// Why a key was refused. serde_yaml's error has the key's line, but adds to the words.
    refused_key: Cell<Option<String>>,
}

impl Progress {
    fn read(&self, source: &str, shape: &Shape) -> serde_yaml::Result<Value> {
        let root = ValueReader {
            shape,
            path: "",
            may_be_null: true,
            progress: self,
        };
        root.deserialize(serde_yaml::Deserializer::from_str(source))
    }

    /// Notes the arrival at a key or an item, and fails if its line is the one that is wanted.
    fn arrive<E: de::Error>(&self, path: &str) -> Result<(), E> {
        if self.stop_at.as_deref() == Some(path) {
            return Err(E::custom("the place that was looked for"));
        }
        Ok(())
    }
}

/// Reads the value at `path`, such as `routes[2].via`.
#[derive(Clone, Copy)]
struct ValueReader<'a> {
    shape: &'a Shape,
    path: &'a str,
    /// Whether `null`, `~` or nothing at all means that there is no value. In a list it is text.
    may_be_null: bool,
    progress: &'a Progress,
}

impl<'de> DeserializeSeed<'de> for ValueReader<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        match self.shape {
            _ if self.may_be_null => input.deserialize_option(self),
            Shape::Scalar => input.deserialize_str(self),
            Shape::List(_) => input.deserialize_seq(self),
            Shape::OneOrList(_) | Shape::OneOrMapping(_) => input.deserialize_any(self),
            Shape::Mapping { .. } => input.deserialize_map(self),
        }
    }
}

impl<'de> Visitor<'de> for ValueReader<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.shape {
            Shape::Scalar => "a single value",
            Shape::List(_) => "a sequence",
            Shape::OneOrList(expected) => expected,
            Shape::OneOrMapping(shape) => return Self { shape, ..*self }.expecting(f),
            Shape::Mapping { example, .. } => example,
        })
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_some<D: Deserializer<'de>>(mut self, input: D) -> Result<Value, D::Error> {
        self.may_be_null = false;
        self.deserialize(input)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        self.progress.arrive(self.path)?;
        self.progress.expansion.count(text).map_err(E::custom)?;
        Ok(Value::Text(text.trim().into()))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let shape = match self.shape {
            Shape::List(item) => item,
            _ => &Shape::Scalar,
        };
        let mut items = Vec::new();
        loop {
            let path = &format!("{}[{}]", self.path, items.len());
            match list.next_element_seed(ValueReader {
                shape,
                path,
                ..self
            })? {
                Some(item) => items.push(item),
                None => return Ok(Value::List(items)),
            }
        }
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut mapping: A) -> Result<Value, A::Error> {
        if let Shape::OneOrMapping(shape) = self.shape {
            return Self { shape, ..self }.visit_map(mapping);
        }
        let Shape::Mapping { keys, .. } = self.shape else {
            return Err(de::Error::invalid_type(de::Unexpected::Map, &self));
        };
        self.progress.arrive(self.path)?;
        let mut entries = Vec::new();
        while let Some((name, shape)) = mapping.next_key_seed(KeyReader {
            mapping: self,
            known: keys,
            seen: &entries,
        })? {
            let path = &join(self.path, name);
            let value = ValueReader {
                shape,
                path,
                may_be_null: true,
                ..self
            };
            entries.push((*name, mapping.next_value_seed(value)?));
        }
        Ok(Value::Mapping(entries))
    }

    /// Reads a [`Shape::OneOrList`] that has a YAML tag, such as Ansible's `!unsafe`. The tag is
    /// ignored, as serde_yaml ignores it on the other shapes.
    fn visit_enum<A: de::EnumAccess<'de>>(self, tagged: A) -> Result<Value, A::Error> {
        let shape = &Shape::Scalar;
        let (_tag, value) = tagged.variant_seed(ValueReader { shape, ..self })?;
        value.newtype_variant_seed(self)
    }
}

/// Reads one key of a mapping, and refuses it if it is unknown or repeated.
struct KeyReader<'a, 'b> {
    mapping: ValueReader<'a>,
    known: &'a [(&'static str, Shape)],
    seen: &'b [(&'static str, Value)],
}

impl<'de, 'a> DeserializeSeed<'de> for KeyReader<'a, '_> {
    type Value = &'a (&'static str, Shape);

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Self::Value, D::Error> {
        input.deserialize_str(self)
    }
}

impl<'a> Visitor<'_> for KeyReader<'a, '_> {
    type Value = &'a (&'static str, Shape);

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<Self::Value, E> {
        let path = join(self.mapping.path, key);
        self.mapping.progress.arrive(&path)?;
        let cause = match self.known.iter().find(|(name, _)| *name == key) {
            Some(_) if self.seen.iter().any(|(name, _)| *name == key) => {
                format!("the key `{path}` is repeated: keep one of the two")
            }
            Some(known) => return Ok(known),
            None => {
                let names = Vec::from_iter(self.known.iter().map(|(name, _)| *name));
                let hint = explain::unknown_key_hint(key, &names);
                format!("unknown key `{path}`: {hint}")
            }
        };
        self.mapping.progress.refused_key.set(Some(cause));
        Err(E::custom("the key is refused"))
    }
}

/// The path of `key` in the mapping at `parent`.
pub fn join(parent: &str, key: &str) -> String {
    match parent {
        "" => key.into(),
        _ => format!("{parent}.{key}"),
    }
}
