//! Reads YAML of a given [`Shape`], and says where in the text a mistake is. Nothing here knows the
//! configuration's keys.
//!
//! `document.rs` reads a text into a tree of values, within the limits of `size.rs`, and
//! `explain.rs` rewords the parser's errors. This file walks the tree, and keeps the path to each
//! value for its errors.

mod document;
mod explain;
mod size;

use std::fmt::Display;

use document::join;
pub use document::{Shape, Value, line_of, read};

use crate::values::{self, Parsed};

/// A place in a file, such as `routes[2].via`, and its value.
#[derive(Clone)]
pub struct Entry<'a> {
    path: String,
    value: &'a Value,
}

/// What is wrong with a value.
pub struct Mistake {
    /// The place whose line is to be shown.
    pub path: String,
    /// The whole message, which starts with the key.
    pub cause: String,
}

impl<'a> Entry<'a> {
    pub fn root(value: &'a Value) -> Self {
        let path = String::new();
        Self { path, value }
    }

    /// The entry of a key below this one. Dots in `key` lead through several mappings.
    pub fn get(&self, key: &str) -> Self {
        let child = |parent: &'a Value, key: &str| match parent {
            Value::Mapping(entries) => Some(&entries.iter().find(|(name, _)| *name == key)?.1),
            _ => None,
        };
        let value = key.split('.').try_fold(self.value, child);
        Self {
            path: join(&self.path, key),
            value: value.unwrap_or(&Value::Null),
        }
    }

    pub fn is_given(&self) -> bool {
        !matches!(self.value, Value::Null)
    }

    pub fn is_mapping(&self) -> bool {
        matches!(self.value, Value::Mapping(_))
    }

    /// Refuses a key that is left out, and shows an `example` that has it.
    pub fn required(self, example: &str) -> Result<Self, Mistake> {
        if !self.is_given() {
            return Err(self.mistake(format!("this key is required, as in {example}")));
        }
        Ok(self)
    }

    /// Parses a scalar.
    pub fn parse<T>(&self, parse: impl Fn(&str) -> Parsed<T>) -> Result<T, Mistake> {
        let Value::Text(text) = self.value else {
            return Err(self.mistake("expected a single value"));
        };
        let parsed = values::check_characters(text).and_then(parse);
        parsed.map_err(|cause| self.mistake(cause))
    }

    /// The items of a list that may have `limit` of them. A scalar counts as a list of one.
    pub fn items(&self, limit: usize) -> Result<Vec<Self>, Mistake> {
        let Value::List(items) = self.value else {
            return Ok(vec![self.clone()]);
        };
        let count = items.len();
        if count > limit {
            return Err(self.mistake(format!("{count} entries are over the limit of {limit}")));
        }
        let entry = |(index, value)| {
            let path = format!("{}[{index}]", self.path);
            Self { path, value }
        };
        Ok(items.iter().enumerate().map(entry).collect())
    }

    pub fn mistake(&self, cause: impl Display) -> Mistake {
        Mistake {
            path: self.path.clone(),
            cause: format!("{}: {cause}", self.path),
        }
    }
}
