//! Limits the time and the memory that a small file can make the YAML parser take.
//!
//! serde_yaml works in two passes. The first keeps the whole document as it is written, and cannot
//! be interrupted, so [`check_written`] bounds it beforehand. The second expands the aliases as it
//! hands over the values, each of which is counted by [`Expansion::count`].

use std::cell::Cell;

use crate::error::ParseError;
use crate::text::MAX_BYTES;

/// A file with every list at its limit uses three quarters of these two limits. The parser takes
/// quadratic time over nested brackets.
const MAX_ITEMS: usize = 44_000;
const MAX_BRACKETS: usize = 4_000;
/// The most bytes in all directives. The parser copies a `%TAG` prefix into every tag that uses it.
const MAX_DIRECTIVE_BYTES: usize = 256;
/// The length of the longest scalar that a file may have.
const MAX_VALUE_BYTES: usize = 512;
/// What a value counts for besides its text, so that there cannot be a million empty ones.
const VALUE_OVERHEAD: usize = 8;

/// The size of the values that a file has expanded to so far.
#[derive(Default)]
pub struct Expansion(Cell<usize>);

/// Refuses a file that is too complex as it is written.
pub fn check_written(source: &str) -> Result<(), ParseError> {
    let (mut items, mut brackets, mut directives) = (0, 0, 0);
    for (number, line) in (1..).zip(source.lines()) {
        // A line that starts with # is a comment, unless a quoted value ends on it.
        if line.trim_start().starts_with('#') && !line.contains(['"', '\'']) {
            continue;
        }
        brackets += line.matches(['[', '{']).count();
        items += line.matches([',', ':', '-', '?']).count();
        if brackets > MAX_BRACKETS || items > MAX_ITEMS {
            let cause = "it is nested more deeply, or has more items, than any configuration";
            return Err(ParseError::at(number, cause));
        }
        if line.starts_with('%') {
            directives += line.len();
        }
        if directives > MAX_DIRECTIVE_BYTES {
            let cause = format!(
                "its directives, such as %TAG, are over the limit of {MAX_DIRECTIVE_BYTES} bytes: \
                 a configuration needs none"
            );
            return Err(ParseError::at(number, cause));
        }
    }
    Ok(())
}

impl Expansion {
    /// Counts one use of a value. Fails if it is too long, or once the file, written without
    /// aliases, would be too large.
    pub fn count(&self, text: &str) -> Result<(), String> {
        if text.len() > MAX_VALUE_BYTES {
            return Err(format!(
                "the value is over the limit of {MAX_VALUE_BYTES} bytes"
            ));
        }
        self.0.update(|size| size + text.len() + VALUE_OVERHEAD);
        if self.0.get() > MAX_BYTES {
            return Err("with its aliases expanded, the file is over the limit of 1 MiB".into());
        }
        Ok(())
    }
}
