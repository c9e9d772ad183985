//! The sections of the configuration file, and the declaration of each key.
//!
//! To add a key, give [`Config`] a field for it, and declare it in its section with `key!`. Its
//! default must leave an existing file meaning what it did.
//!
//! | file | holds |
//! |---|---|
//! | `fabric.rs` | `fabric`, `identity`, `interfaces`, `routing` and `host` |
//! | `routes.rs` | `routes` and `announce` |
//! | `links.rs` | `hello` and `loss` |
//! | `daemon.rs` | `datapath`, `auth`, `metrics`, `control` and `log` |
//! | `key.rs` | What a declaration consists of |
//! | `kind.rs` | The kinds of value: how each is read, bounded and written |

mod daemon;
mod fabric;
mod key;
mod kind;
mod links;
mod routes;

use std::sync::LazyLock;

pub use daemon::{DEFAULT_METRICS_PORT, DEFAULT_SOCKET, MAX_WORKERS};
use dpillar_topology::{Addressing, Membership, Server};
use key::{Key, Section};
pub use routes::MAX_HOLDERS;
#[cfg(test)]
pub use routes::{MAX_ACCEPTED, MAX_ROUTES};

use crate::config::{Config, DatapathConfig, IoBackend, NicSelector};
use crate::error::ParseError;
use crate::yaml::{self, Entry, Mistake, Shape};

/// Keys are read, written and documented in this order. A key's kind and its check may rely on the
/// keys before it.
static SECTIONS: LazyLock<Vec<Section>> = LazyLock::new(|| {
    vec![
        fabric::fabric(),
        fabric::identity(),
        fabric::interfaces(),
        fabric::routing(),
        fabric::host(),
        routes::routes(),
        routes::announce(),
        links::hello(),
        links::loss(),
        daemon::datapath(),
        daemon::auth(),
        daemon::metrics(),
        daemon::control(),
        daemon::log(),
    ]
});

static FILE: LazyLock<Shape> = LazyLock::new(|| Shape::Mapping {
    example: "keys such as `fabric: { n: 4, k: 3 }`",
    keys: SECTIONS
        .iter()
        .map(|it| (it.name, it.shape.clone()))
        .collect(),
});

pub fn keys() -> impl Iterator<Item = &'static Key> {
    SECTIONS.iter().flat_map(|section| &section.keys)
}

/// Whether all servers must agree on the key called `name`.
pub fn is_shared(name: &str) -> bool {
    keys().any(|key| key.name == name && key.is_shared())
}

/// Parses and validates a decoded file, and returns its first error.
pub fn parse(source: &str) -> Result<Config, ParseError> {
    let document = yaml::read(source, &FILE)?;
    read(&Entry::root(document.as_ref())).map_err(|mistake| ParseError {
        line: line_of(source, &mistake.path),
        cause: mistake.cause,
    })
}

/// The line of `path`, or of its nearest parent, in a file that has the shape of a configuration.
pub fn line_of(source: &str, path: &str) -> Option<usize> {
    yaml::line_of(source, &FILE, path)
}

fn read(file: &Entry) -> Result<Config, Mistake> {
    let shape = fabric::read_shape(file)?;
    let identity = fabric::read_identity(file, shape)?;
    let interfaces = fabric::read_interfaces(file)?;
    let addressing = fabric::read_addressing(file, shape)?;
    let mut config = Config::new(addressing, identity, interfaces);
    for key in keys() {
        key.read(file, &mut config)?;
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
            ethertype: Default::default(),
            routing: Default::default(),
            host_device: Default::default(),
            routes: Default::default(),
            announce: Default::default(),
            hello: Default::default(),
            loss: Default::default(),
            datapath: DatapathConfig {
                io: IoBackend::Ring,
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
            log_level: tracing::Level::ERROR,
            log_json: Default::default(),
        };
        keys().for_each(|key| key.set_default(&mut config));
        config
    }
}
