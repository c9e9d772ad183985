//! Walks the values of a file, and keeps the path to each for its errors.

use std::fmt::Display;

use super::document::{Value, join};
use crate::values::{self, Parsed};

/// A place in a file, such as `routes[2].via`, and its value if the file gives one.
#[derive(Clone)]
pub struct Entry<'a> {
    path: String,
    value: Option<&'a Value>,
}

/// What is wrong with a value.
pub struct Mistake {
    /// The place whose line is to be shown.
    pub path: String,
    /// The whole message, which starts with the key.
    pub cause: String,
}

impl<'a> Entry<'a> {
    pub fn root(value: Option<&'a Value>) -> Self {
        let path = String::new();
        Self { path, value }
    }

    /// The entry of a key below this one. Dots in `key` lead through several mappings.
    pub fn get(&self, key: &str) -> Self {
        let child = |parent: &'a Value, key: &str| match parent {
            Value::Mapping(entries) => entries.iter().find(|(name, _)| *name == key)?.1.as_ref(),
            _ => None,
        };
        Self {
            path: join(&self.path, key),
            value: self.value.and_then(|it| key.split('.').try_fold(it, child)),
        }
    }

    pub fn is_given(&self) -> bool {
        self.value.is_some()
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
        let Some(Value::Text(text)) = self.value else {
            return Err(self.mistake("expected a single value"));
        };
        let parsed = values::check_characters(text).and_then(parse);
        parsed.map_err(|cause| self.mistake(cause))
    }

    /// The items of a list that may have `limit` of them. A scalar counts as a list of one.
    pub fn items(&self, limit: usize) -> Result<Vec<Self>, Mistake> {
        let Some(Value::List(items)) = self.value else {
            return Ok(vec![self.clone()]);
        };
        let count = items.len();
        if count > limit {
            return Err(self.mistake(format!("{count} entries are over the limit of {limit}")));
        }
        let entry = |(index, item)| Self {
            path: format!("{}[{index}]", self.path),
            value: Some(item),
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
