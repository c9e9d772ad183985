//! [`Config`], and the types of its fields.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use dpillar_protocol::{AnnounceSettings, LossSettings, StaticRoute, Timers};
use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Fabric, Membership, Server};
use dpillar_wire::Mac;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// A validated configuration, with the defaults filled in. `schema/` declares the key behind each
/// field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// The fabric's shape and its IP prefixes.
    pub addressing: Addressing,
    /// The servers that exist, this one among them.
    pub members: Membership,
    /// Whether `fabric.servers` is `auto`. `members` then says nothing of the other servers.
    pub has_joined: bool,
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
    /// The paths as the file has them. [`crate::key_files::load`] resolves and reads them.
    pub key_files: Vec<PathBuf>,
    /// Whether unsigned control frames are accepted. A file without a key must say so.
    pub accept_unsigned: bool,
    /// Where metrics are served. `None` also turns the timing of packets off.
    pub metrics: Option<SocketAddr>,
    /// The path of the control socket.
    pub socket: PathBuf,
    /// Where the daemon keeps who has joined or been retired.
    pub state_directory: PathBuf,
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

/// The most workers that `workers: auto` gives.
const MAX_AUTOMATIC_WORKERS: usize = 8;

/// The settings of the section `datapath`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DatapathConfig {
    pub io: IoBackend,
    /// Whether this server sends and asks for folded frames.
    pub fold: bool,
    /// `None` leaves it to the machine: see [`Self::worker_count`].
    pub workers: Option<usize>,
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

impl Config {
    pub fn fabric(&self) -> Fabric {
        self.addressing.fabric()
    }

    /// Whether a control frame must be signed.
    pub fn requires_key(&self) -> bool {
        !self.key_files.is_empty() && !self.accept_unsigned
    }
}

impl DatapathConfig {
    /// The number of workers to run, for a daemon that has so many CPUs to itself. Half of those are
    /// left to the NICs' interrupts, and to the programs that make the traffic.
    pub fn worker_count(&self, cpus: usize) -> usize {
        match (self.workers, self.pin.len()) {
            (Some(workers), _) => workers,
            (None, 0) => (cpus / 2).clamp(1, MAX_AUTOMATIC_WORKERS),
            (None, pinned) => pinned,
        }
    }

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
