//! A server's configuration, and the one loader that `run`, `check` and reloads share.
//!
//! Each key is declared once, in `schema/`. Reading, writing, reloading and the manual's table all
//! go through those declarations. A file in this table uses only those below it.
//!
//! | file | holds |
//! |---|---|
//! | `rack.rs` | The operator's description of a rack, for `dpillar plan` |
//! | `edit.rs` | Changing settings in a file's text, and keeping its comments |
//! | `settings.rs` | Writing a [`Config`] back as YAML, its digest, and what a reload changes |
//! | `reference.rs` | What the manual says of each key |
//! | `load.rs` | From a path or its bytes to a [`Config`] |
//! | `schema/` | The sections and their keys |
//! | `yaml/` | Reading YAML of a given shape, within limits, and finding a key's line |
//! | `key_files.rs` | The files that hold the fabric's secret keys |
//! | `values.rs` | The parsers of single values: numbers, times, prefixes, NICs |
//! | `text.rs` | Decoding a file's bytes, whatever the encoding |
//! | `file.rs` | Reading and writing what a path names, which may be a pipe or a device |
//! | `error.rs` | The error types |
//! | `config.rs` | [`Config`], and the types of its fields |

mod config;
mod edit;
mod error;
pub mod file;
pub mod key_files;
mod load;
pub mod rack;
pub mod reference;
mod schema;
mod settings;
#[cfg(test)]
mod tests;
mod text;
pub mod values;
mod yaml;

pub use config::{Config, DatapathConfig, IoBackend, KernelMode, NicSelector};
pub use dpillar_protocol::StaticRoute;
pub use error::{Error, ParseError};
pub use load::DEFAULT_PATH;
pub use schema::{
    DEFAULT_METRICS_PORT, DEFAULT_SOCKET, DEFAULT_STATE_DIRECTORY, MAX_HOLDERS, MAX_WORKERS,
    is_shared,
};
pub use text::{decode, read as read_file};
