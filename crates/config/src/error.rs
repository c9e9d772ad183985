//! What is wrong with a configuration or key file, in words that are safe to log.

use std::fmt;
use std::path::{Path, PathBuf};

/// What is wrong with a configuration or key file, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Error {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub cause: String,
}

/// What is wrong with the contents of a file whose name is not known here. Adding the name makes
/// it an [`Error`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseError {
    pub line: Option<usize>,
    pub cause: String,
}

impl ParseError {
    pub(crate) fn at(line: usize, cause: impl Into<String>) -> Self {
        Self {
            line: Some(line),
            cause: cause.into(),
        }
    }

    pub(crate) fn without_line(cause: impl Into<String>) -> Self {
        Self {
            line: None,
            cause: cause.into(),
        }
    }

    /// Adds the file's name, and makes the cause safe to log.
    pub(crate) fn in_file(self, file: &Path) -> Error {
        Error {
            file: file.into(),
            line: self.line,
            cause: sanitize(&self.cause),
        }
    }
}

impl From<std::io::Error> for ParseError {
    fn from(error: std::io::Error) -> Self {
        Self::without_line(format!("cannot read it: {error}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}, line {line}: {}", self.file.display(), self.cause),
            None => write!(f, "{}: {}", self.file.display(), self.cause),
        }
    }
}

/// Whether a word could be a secret key, or at least half of one.
pub fn resembles_key(word: &str) -> bool {
    word.len() >= 32 && word.chars().all(|c| c.is_ascii_hexdigit())
}

/// Makes an error message that quotes a file safe to log. It hides any key that was pasted in the
/// wrong place, and cuts the middle out of a long message.
fn sanitize(cause: &str) -> String {
    /// The bytes that are kept at each end of a message that is too long.
    const END: usize = 200;
    let chars: Vec<_> = cause.chars().collect();
    let runs = chars.chunk_by(|a, b| a.is_ascii_hexdigit() == b.is_ascii_hexdigit());
    let hide = |run: String| {
        if resembles_key(&run) {
            "(a key?)".into()
        } else {
            run
        }
    };
    let mut cause: String = runs.map(String::from_iter).map(hide).collect();
    if cause.len() > 3 * END {
        let middle = cause.floor_char_boundary(END)..cause.ceil_char_boundary(cause.len() - END);
        cause.replace_range(middle, " ... ");
    }
    cause
}
