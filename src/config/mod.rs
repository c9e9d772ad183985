//! A server's configuration, and the one loader that `run`, `check` and reloads share.

pub mod keys;
mod locate;
mod render;
mod schema;
#[cfg(test)]
mod tests;
mod text;
pub(crate) mod values;

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub use text::read as read_file;

pub use crate::protocol::{Announce, LossSettings, StaticRoute, Timers};
use crate::routing::Routing;
use crate::topology::{Addressing, Fabric, Membership, Server};
use crate::wire::{DEFAULT_ETHERTYPE, Mac};

pub const DEFAULT_PATH: &str = "/etc/dpillar/dpillar.yaml";
pub const DEFAULT_SOCKET: &str = "/run/dpillar/dpillar.sock";
pub const DEFAULT_METRICS_PORT: u16 = 7477;
/// Entries of `routes`, and likewise of `announce.prefixes`.
pub const MAX_ROUTES: usize = 1024;
/// Servers named in all of `routes` together.
pub const MAX_HOLDERS: usize = 4096;
/// Entries of `announce.accept`.
pub const MAX_ACCEPTED: usize = 256;
pub const MAX_KEYS: usize = 4;
pub const MAX_WORKERS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub addressing: Addressing,
    /// The servers that exist, this one among them.
    pub members: Membership,
    pub ethertype: u16,
    pub identity: Server,
    /// By [`crate::topology::Port::index`].
    pub interfaces: [Selector; 2],
    pub routing: Routing,
    pub host_name: String,
    pub routes: Vec<StaticRoute>,
    pub announce: Announce,
    pub hello: Timers,
    pub loss: LossSettings,
    pub datapath: Datapath,
    /// As written; [`keys::load`] finds the files.
    pub key_files: Vec<PathBuf>,
    pub accept_unsigned: bool,
    /// `None` also turns the timing of packets off.
    pub metrics: Option<SocketAddr>,
    pub socket: PathBuf,
    pub log_level: tracing::Level,
    pub log_json: bool,
}

/// How a NIC is picked out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selector {
    Name(String),
    Mac(Mac),
    /// The NIC that has an address in this subnet.
    Subnet(IpNet),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datapath {
    pub io: Io,
    pub workers: usize,
    /// `None` follows the back end: on for `ring`, off for `pnet`.
    pub offloads: Option<bool>,
    /// The CPU of each worker; empty leaves that to the scheduler.
    pub pin: Vec<usize>,
    /// Frames in each egress queue.
    pub queue: usize,
    pub kernel: Kernel,
}

/// How much of the work on ordinary frames is done by programs in the kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kernel {
    /// The daemon handles every frame
    #[default]
    Off,
    /// BPF programs originate, forward and deliver frames, on any NIC
    Tc,
    /// The same, with transit in the NIC's driver
    Xdp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Io {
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

/// An [`Error`] whose file is not yet known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flaw {
    pub line: Option<usize>,
    pub cause: String,
}

impl Config {
    /// A configuration with every optional key at its default.
    pub fn new(addressing: Addressing, identity: Server, interfaces: [Selector; 2]) -> Self {
        Self {
            addressing,
            members: Membership::whole(addressing.fabric()),
            ethertype: DEFAULT_ETHERTYPE,
            identity,
            interfaces,
            routing: Routing::default(),
            host_name: "dp0".into(),
            routes: Vec::new(),
            announce: Announce::default(),
            hello: Timers::default(),
            loss: LossSettings::default(),
            datapath: Datapath {
                io: Io::Ring,
                workers: 1,
                offloads: None,
                pin: Vec::new(),
                queue: 1024,
                kernel: Kernel::Off,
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
        let bytes = text::read(path).map_err(|error| Flaw::from(error).in_file(path))?;
        Self::parse(&bytes).map_err(|flaw| flaw.in_file(path))
    }

    /// Reads the contents of a file, in whichever encoding it was saved.
    pub fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        schema::interpret(&text::decode(bytes)?)
    }

    pub fn fabric(&self) -> Fabric {
        self.addressing.fabric()
    }

    /// Whether a control frame must be signed.
    pub fn requires_key(&self) -> bool {
        !self.key_files.is_empty() && !self.accept_unsigned
    }
}

impl Datapath {
    pub fn wants_offloads(&self) -> bool {
        self.offloads.unwrap_or(self.io == Io::Ring)
    }
}

impl Kernel {
    pub const ALL: [Self; 3] = [Self::Off, Self::Tc, Self::Xdp];

    pub fn as_str(self) -> &'static str {
        ["off", "tc", "xdp"][self as usize]
    }

    /// Where frames are forwarded, for use in a sentence.
    pub fn place(self) -> &'static str {
        ["user space", "tc", "XDP"][self as usize]
    }
}

impl Flaw {
    fn at(line: usize, cause: impl Into<String>) -> Self {
        Self {
            line: Some(line),
            cause: cause.into(),
        }
    }

    fn whole(cause: impl Into<String>) -> Self {
        Self {
            line: None,
            cause: cause.into(),
        }
    }

    fn in_file(self, file: &Path) -> Error {
        Error {
            file: file.into(),
            line: self.line,
            cause: text::presentable(&self.cause),
        }
    }
}

impl From<std::io::Error> for Flaw {
    fn from(error: std::io::Error) -> Self {
        Self::whole(format!("cannot read it: {error}"))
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

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Mac(mac) => mac.fmt(f),
            Self::Subnet(subnet) => subnet.fmt(f),
        }
    }
}

impl fmt::Display for Io {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["ring", "pnet"][*self as usize])
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
