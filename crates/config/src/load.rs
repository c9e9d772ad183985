//! Loads a configuration from a path, or from a file's bytes.

use std::path::Path;

use crate::config::Config;
use crate::error::{Error, ParseError};
use crate::{schema, text};

pub const DEFAULT_PATH: &str = "/etc/dpillar/dpillar.yaml";

const NO_KEY: &str = "it names no key, so any host on a switch could join the fabric: make one \
    with `dpillar keygen`, copy it to every server and list it in `auth.key_files`; or, to run \
    without a key, set `auth.accept_unsigned: true`, as in `auth: { accept_unsigned: true }`";

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        let bytes = text::read(path).map_err(|error| ParseError::from(error).in_file(path))?;
        Self::parse(&bytes).map_err(|error| error.in_file(path))
    }

    /// Reads the contents of a file, in whichever encoding it was saved.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let source = text::decode(bytes)?;
        let config = schema::parse(&source)?;
        if config.key_files.is_empty() && !config.accept_unsigned {
            return Err(ParseError {
                line: schema::line_of(&source, "auth"),
                cause: NO_KEY.into(),
            });
        }
        Ok(config)
    }

    /// Like [`Config::load`], but takes a file that names no key, as a stored plan may hold.
    pub fn load_planned(path: &Path) -> Result<Self, Error> {
        let parse = || schema::parse(&text::decode(&text::read(path)?)?);
        parse().map_err(|error| error.in_file(path))
    }
}
