//! A server's configuration, and the one loader that `run`, `check` and reloads share.
//!
//! | file | holds |
//! |---|---|
//! | `mod.rs` | [`Config`], its defaults and the error types |
//! | `file.rs` | Reading and writing what a path names, which may be a pipe or a device |
//! | `text.rs` | Decoding a file's bytes, whatever the encoding |
//! | `size.rs` | The limits on what a file can make the YAML parser do |
//! | `schema/` | The file's sections and keys, and the step that validates each section |
//! | `values.rs` | The parsers of single values: numbers, times, prefixes, NICs |
//! | `locate.rs` | Finding the line that a key stands on, for an error message |
//! | `explain.rs` | Rewording the YAML parser's errors |
//! | `render.rs` | Writing a [`Config`] back as YAML, and its digest |
//! | `edit.rs` | Changing settings in a file's text, and keeping its comments |
//! | `keys.rs` | The files that hold the fabric's secret keys |
//!
//! `docs/development/contributing.md` lists the steps for adding a key.

mod edit;
mod explain;
pub mod file;
pub mod keys;
mod locate;
mod reload;
mod render;
mod schema;
mod size;
#[cfg(test)]
mod tests;
mod text;
pub mod values;

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

pub use dpillar_protocol::{AnnounceSettings, LossSettings, StaticRoute, Timers};
use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Fabric, Membership, Server};
use dpillar_wire::{DEFAULT_ETHERTYPE, Mac};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
pub use text::{decode, read as read_file};

pub const DEFAULT_PATH: &str = "/etc/dpillar/dpillar.yaml";
pub const DEFAULT_SOCKET: &str = "/run/dpillar/dpillar.sock";
pub const DEFAULT_METRICS_PORT: u16 = 7477;
/// The most entries that `routes` may have, and likewise `announce.prefixes`.
pub const MAX_ROUTES: usize = 1024;
/// The most holders that all of `routes` may name together.
pub const MAX_HOLDERS: usize = 4096;
/// The most entries that `announce.accept` may have.
pub const MAX_ACCEPTED: usize = 256;
/// The most entries that `auth.key_files` may have.
pub const MAX_KEYS: usize = 4;
pub const MAX_WORKERS: usize = 32;
/// The keys that must be the same on every server.
pub const SHARED_KEYS: [&str; 8] = [
    "fabric.n",
    "fabric.k",
    "fabric.servers",
    "fabric.absent",
    "fabric.ethertype",
    "host.ipv4",
    "host.ipv6",
    "routing",
];

const NO_KEY: &str = "it names no key, so any host on a switch could join the fabric: make one \
    with `dpillar keygen`, copy it to every server and list it in `auth.key_files`; or, to run \
    without a key, set `auth.accept_unsigned: true`, as in `auth: { accept_unsigned: true }`";

/// A validated configuration, with the defaults filled in. `docs/reference/configuration.md` describes each
/// key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// The fabric's shape and its IP prefixes.
    pub addressing: Addressing,
    /// The servers that exist, this one among them.
    pub members: Membership,
    pub ethertype: u16,
    /// Which server this is.
    pub identity: Server,
    /// The NIC of each port, indexed by [`dpillar_topology::Port::index`].
    pub interfaces: [NicSelector; 2],
    pub routing: Routing,
    /// The name of the host device, such as `dp0`.
    pub host_device: String,
    pub routes: Vec<StaticRoute>,
    pub announce: AnnounceSettings,
    pub hello: Timers,
    pub loss: LossSettings,
    pub datapath: DatapathConfig,
    /// The paths as the file has them. [`keys::load`] resolves and reads them.
    pub key_files: Vec<PathBuf>,
    /// Whether unsigned control frames are accepted. A file without a key must say so.
    pub accept_unsigned: bool,
    /// Where metrics are served. `None` also turns the timing of packets off.
    pub metrics: Option<SocketAddr>,
    /// The path of the control socket.
    pub socket: PathBuf,
    pub log_level: tracing::Level,
    pub log_json: bool,
}

/// How the configuration identifies a NIC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NicSelector {
    Name(String),
    Mac(Mac),
    /// The NIC that has an address in this subnet.
    Subnet(IpNet),
}

/// The settings of the section `datapath`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DatapathConfig {
    pub io: IoBackend,
    pub workers: usize,
    /// Whether the host device exchanges packets of up to 64 KiB (GSO and GRO). `None` leaves it
    /// to the back end: on for `ring`, off for `pnet`.
    pub offloads: Option<bool>,
    /// The CPU that each worker is pinned to. If it is empty, no worker is pinned.
    pub pin: Vec<usize>,
    /// The capacity of each egress queue, in frames.
    pub queue: usize,
    pub kernel: KernelMode,
}

/// How much of the work on ordinary frames is done by programs in the kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KernelMode {
    /// The daemon handles every frame
    #[default]
    Off,
    /// BPF programs originate, forward and deliver frames, on any NIC
    Tc,
    /// The same, with transit in the NIC's driver
    Xdp,
}

/// The back end through which workers receive and send frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum IoBackend {
    /// Batched and memory-mapped
    Ring,
    /// One frame at a time: the plain reference
    Pnet,
}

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

impl Config {
    /// A configuration with every optional key at its default. To be loaded from a file, it still
    /// needs a key or `accept_unsigned`.
    pub fn new(addressing: Addressing, identity: Server, interfaces: [NicSelector; 2]) -> Self {
        Self {
            addressing,
            members: Membership::whole(addressing.fabric()),
            ethertype: DEFAULT_ETHERTYPE,
            identity,
            interfaces,
            routing: Routing::default(),
            host_device: "dp0".into(),
            routes: Vec::new(),
            announce: AnnounceSettings::default(),
            hello: Timers::default(),
            loss: LossSettings::default(),
            datapath: DatapathConfig {
                io: IoBackend::Ring,
                workers: 1,
                offloads: None,
                pin: Vec::new(),
                queue: 1024,
                kernel: KernelMode::Off,
            },
            key_files: Vec::new(),
            accept_unsigned: false,
            metrics: Some(([127, 0, 0, 1], DEFAULT_METRICS_PORT).into()),
            socket: DEFAULT_SOCKET.into(),
            log_level: tracing::Level::INFO,
            log_json: false,
        }
    }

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
                line: locate::line_of(&source, "auth"),
                cause: NO_KEY.into(),
            });
        }
        Ok(config)
    }

    /// Like [`Config::load`], but takes a file that names no key, as an earlier plan may hold.
    pub fn load_planned(path: &Path) -> Result<Self, Error> {
        let parse = || schema::parse(&text::decode(&text::read(path)?)?);
        parse().map_err(|error| error.in_file(path))
    }

    pub fn fabric(&self) -> Fabric {
        self.addressing.fabric()
    }

    /// Whether a control frame must be signed.
    pub fn requires_key(&self) -> bool {
        !self.key_files.is_empty() && !self.accept_unsigned
    }
}

impl DatapathConfig {
    pub fn wants_offloads(&self) -> bool {
        self.offloads.unwrap_or(self.io == IoBackend::Ring)
    }
}

impl KernelMode {
    pub const ALL: [Self; 3] = [Self::Off, Self::Tc, Self::Xdp];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Tc => "tc",
            Self::Xdp => "xdp",
        }
    }

    /// Where frames are forwarded, for use in a sentence.
    pub fn location(self) -> &'static str {
        match self {
            Self::Off => "user space",
            Self::Tc => "tc",
            Self::Xdp => "XDP",
        }
    }
}

impl ParseError {
    fn at(line: usize, cause: impl Into<String>) -> Self {
        Self {
            line: Some(line),
            cause: cause.into(),
        }
    }

    fn without_line(cause: impl Into<String>) -> Self {
        Self {
            line: None,
            cause: cause.into(),
        }
    }

    /// Adds the file's name, and makes the cause safe to log.
    fn in_file(self, file: &Path) -> Error {
        Error {
            file: file.into(),
            line: self.line,
            cause: text::sanitize(&self.cause),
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

impl fmt::Display for NicSelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Mac(mac) => mac.fmt(f),
            Self::Subnet(subnet) => subnet.fmt(f),
        }
    }
}

impl fmt::Display for IoBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ring => "ring",
            Self::Pnet => "pnet",
        })
    }
}

impl fmt::Display for KernelMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
