//! The sections of the configuration file, and the declaration of each key.
//!
//! To add a key, give [`Config`] a field for it, and declare it with `key!` beside the others of
//! its section. Its default must leave an existing file meaning what it did.
//!
//! | file | holds |
//! |---|---|
//! | `fabric.rs` | `fabric`, `identity`, `interfaces`, `routing` and `host` |
//! | `routes.rs` | `routes` and `announce` |
//! | `links.rs` | `hello` and `loss` |
//! | `daemon.rs` | `datapath`, `auth`, `metrics`, `control`, `state` and `log` |
//! | `key.rs` | What a declaration consists of |
//! | `kind.rs` | The kinds of value: how each is read, bounded and written |

mod daemon;
mod fabric;
mod key;
mod kind;
mod links;
mod routes;

use std::sync::LazyLock;

pub use daemon::{DEFAULT_METRICS_PORT, DEFAULT_SOCKET, DEFAULT_STATE_DIRECTORY, MAX_WORKERS};
use dpillar_topology::{Addressing, Membership, Server};
pub use key::Key;
pub use routes::MAX_HOLDERS;
#[cfg(test)]
pub use routes::{MAX_ACCEPTED, MAX_ROUTES};

use crate::config::{Config, DatapathConfig, IoBackend, NicSelector};
use crate::error::ParseError;
use crate::yaml::{self, Entry, Mistake, Shape};

/// Keys are read, written and documented in this order. A key's kind and its check may rely on the
/// keys before it.
pub static KEYS: LazyLock<Vec<Key>> = LazyLock::new(|| {
    let files = [fabric::keys, routes::keys, links::keys, daemon::keys];
    files.iter().flat_map(|keys| keys()).collect()
});

/// The shape of the whole file.
pub static FILE: LazyLock<Shape> = LazyLock::new(|| {
    let member = |key: &Key| Some((key.name.split_once('.')?.1, key.shape.clone()));
    let section = |keys: &[Key]| {
        let name = section_of(keys[0].name);
        let Some(keys) = keys.iter().map(member).collect() else {
            // A key without a dot stands at the top level by itself.
            return (name, keys[0].shape.clone());
        };
        let example = example(name);
        (name, Shape::Mapping { example, keys })
    };
    let sections = KEYS.chunk_by(|a, b| section_of(a.name) == section_of(b.name));
    Shape::Mapping {
        example: "keys such as `fabric: { n: 4, k: 3 }`",
        keys: sections.map(section).collect(),
    }
});

/// What an error shows if the file lacks a section, or has something else in its place.
fn example(section: &str) -> &'static str {
    match section {
        "fabric" => "{ n: 4, k: 3 }",
        "identity" => "{ column: 1, row: \"010\" }",
        "interfaces" => "{ left: eth0, right: eth1 }",
        "host" => "{ name: dp0, ipv4: 10.77.0.0/16 }",
        "announce" => "{ accept: [192.0.2.0/24], addresses: true }",
        "hello" => "{ interval: 100ms, misses: 3 }",
        "loss" => "{ threshold: 1%, avoid: true }",
        "datapath" => "{ io: ring, workers: auto }",
        "auth" => "{ key_files: [FILE] }",
        "metrics" => "{ listen: \"127.0.0.1:7477\" }",
        "control" => "{ socket: PATH }",
        "state" => "{ dir: PATH }",
        "log" => "{ level: info, format: text }",
        _ => "{ KEY: VALUE }",
    }
}

/// The section of a key: `host` for `host.name`, and `routing` for `routing`.
pub fn section_of(key: &str) -> &str {
    key.split('.').next().unwrap_or(key)
}

/// Whether all servers must agree on the key called `name`.
pub fn is_shared(name: &str) -> bool {
    KEYS.iter().any(|key| key.name == name && key.is_shared)
}

/// Parses and validates a decoded file, and returns its first error.
pub fn parse(source: &str) -> Result<Config, ParseError> {
    read(&Entry::root(&yaml::read(source, &FILE)?)).map_err(|mistake| ParseError {
        line: line_of(source, &mistake.path),
        cause: mistake.cause,
    })
}

/// The line of `path`, or of its nearest parent, in a file that has the shape of a configuration.
pub fn line_of(source: &str, path: &str) -> Option<usize> {
    yaml::line_of(source, &FILE, path)
}

fn read(file: &Entry) -> Result<Config, Mistake> {
    let mut config = fabric::read_basic_keys(file)?;
    for key in KEYS.iter() {
        let entry = file.get(key.name);
        if entry.is_given() {
            (key.read)(&entry, &mut config)?;
        }
        (key.check)(&config).map_err(|cause| entry.mistake(cause))?;
    }
    Ok(config)
}

impl Config {
    /// A configuration with every optional key at its default. To be loaded from a file, it still
    /// needs a key or `accept_unsigned`.
    pub fn new(addressing: Addressing, identity: Server, interfaces: [NicSelector; 2]) -> Self {
        let mut config = Self {
            addressing,
            identity,
            interfaces,
            // The rest are placeholders, which the declared defaults replace.
            members: Membership::whole(addressing.fabric()),
            has_joined: Default::default(),
            ethertype: Default::default(),
            routing: Default::default(),
            host_device: Default::default(),
            routes: Default::default(),
            announce: Default::default(),
            hello: Default::default(),
            loss: Default::default(),
            datapath: DatapathConfig {
                io: IoBackend::Ring,
                fold: Default::default(),
                workers: Default::default(),
                offloads: Default::default(),
                pin: Default::default(),
                queue: Default::default(),
                kernel: Default::default(),
            },
            key_files: Default::default(),
            accept_unsigned: Default::default(),
            metrics: Default::default(),
            socket: Default::default(),
            state_directory: Default::default(),
            log_level: tracing::Level::ERROR,
            log_json: Default::default(),
        };
        KEYS.iter().for_each(|key| (key.set_default)(&mut config));
        config
    }
}
