//! Limits the time and the memory that a small file can make the YAML parser take.
//!
//! serde_yaml works in two passes. The first keeps the whole document as it is written, and cannot
//! be interrupted, so [`check_written`] bounds it beforehand. The second expands the aliases as it
//! hands over the values, each of which is counted by [`count_value`].

use std::cell::Cell;

use super::ParseError;
use super::text::MAX_BYTES;

/// A file with every list at its limit uses three quarters of these two limits. The parser takes
/// quadratic time over nested brackets.
const MAX_ITEMS: usize = 44_000;
const MAX_BRACKETS: usize = 4_000;
/// The most bytes in all directives. The parser copies a `%TAG` prefix into every tag that uses it.
const MAX_DIRECTIVE_BYTES: usize = 256;
/// What a value counts for besides its text, so that there cannot be a million empty ones.
const VALUE_OVERHEAD: usize = 8;

thread_local! {
    /// The size of the values that the current file has expanded to so far. serde's derived code
    /// has no way to pass this down to each value.
    static EXPANDED: Cell<usize> = const { Cell::new(0) };
}

/// Refuses a file that is too complex as it is written, and starts the count of its values.
pub fn check_written(source: &str) -> Result<(), ParseError> {
    EXPANDED.set(0);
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

/// Counts one use of a value. Fails once the file, written without aliases, would be too large.
pub fn count_value(text: &str) -> Result<(), &'static str> {
    EXPANDED.set(EXPANDED.get() + text.len() + VALUE_OVERHEAD);
    if EXPANDED.get() > MAX_BYTES {
        return Err("with its aliases expanded, the file is over the limit of 1 MiB");
    }
    Ok(())
}
