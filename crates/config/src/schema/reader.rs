//! [`ConfigReader`] parses the values of keys, and gives each error its key and line.

use std::fmt::Display;

use crate::values::{self, Parsed, Text};
use crate::{ParseError, locate};

/// Parses the values of one file. In each method, `key` is a full path such as `routes[2].via`.
pub struct ConfigReader<'a> {
    /// The whole file, which is searched for a key's line when there is an error.
    pub source: &'a str,
}

impl ConfigReader<'_> {
    /// An error about `key`, at the key's line.
    pub fn error(&self, key: &str, cause: impl Display) -> ParseError {
        ParseError {
            line: locate::line_of(self.source, key),
            cause: format!("{key}: {cause}"),
        }
    }

    /// Parses a value that the file has.
    pub fn parse<T>(
        &self,
        key: &str,
        text: &Text,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<T, ParseError> {
        values::check_characters(&text.0)
            .and_then(parse)
            .map_err(|cause| self.error(key, cause))
    }

    /// Parses a required key. If it is missing, the error shows an example of its section.
    pub fn require<T>(
        &self,
        key: &str,
        text: &Option<Text>,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<T, ParseError> {
        let example = match key.split(['.', '[']).next() {
            Some("fabric") => "fabric: { n: 4, k: 3 }",
            Some("identity") => "identity: { column: 1, row: \"010\" }",
            Some("interfaces") => "interfaces: { left: eth0, right: eth1 }",
            _ => "{ prefix: 192.0.2.0/24, via: \"0:000\" }",
        };
        let missing = || self.error(key, format!("this key is required, as in {example}"));
        self.parse(key, text.as_ref().ok_or_else(missing)?, parse)
    }

    /// Parses an optional key into `setting`, which keeps its default if the key is missing.
    pub fn set<T>(
        &self,
        key: &str,
        text: &Option<Text>,
        parse: impl Fn(&str) -> Parsed<T>,
        setting: &mut T,
    ) -> Result<(), ParseError> {
        if let Some(text) = text {
            *setting = self.parse(key, text, parse)?;
        }
        Ok(())
    }

    /// Parses a list of at most `limit` values. A missing list is an empty one.
    pub fn list<T>(
        &self,
        key: &str,
        items: &Option<Vec<Text>>,
        limit: usize,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Vec<T>, ParseError> {
        let items = items.as_deref().unwrap_or_default();
        self.check_count(key, items.len(), limit)?;
        let parse = |(index, text)| self.parse(&format!("{key}[{index}]"), text, &parse);
        items.iter().enumerate().map(parse).collect()
    }

    /// Refuses a list that has more than `limit` entries.
    pub fn check_count(&self, key: &str, count: usize, limit: usize) -> Result<(), ParseError> {
        if count > limit {
            return Err(self.error(
                key,
                format!("{count} entries are over the limit of {limit}"),
            ));
        }
        Ok(())
    }
}
