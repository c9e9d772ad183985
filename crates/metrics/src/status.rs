//! A snapshot of one server: the JSON of `dpillar status`, and the source of the gauges.

use std::collections::BTreeMap;
use std::net::IpAddr;

use dpillar_config::KernelMode;
use dpillar_diagnostics::{LossyCable, NextServer, RouteStatus, UnfoldedLinks};
use dpillar_topology::{Fabric, Port, SizeError};
use serde::{Deserialize, Serialize};

use super::sources::Sources;
use super::totals::{Packets, Totals};

/// The state of one server.
///
/// A command may meet a daemon of the last release. A field that such a daemon does not send, here or
/// in a type below, needs `#[serde(default)]`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub server: String,
    pub n: u32,
    pub k: u32,
    /// The fabric is open, so `n` is only a bound on the size of its switches.
    #[serde(default)]
    pub open: bool,
    /// How many servers the membership in force has.
    pub servers: u32,
    /// How many servers the fabric has according to this server's own file, or else as in force.
    pub servers_configured: u32,
    /// Servers have disagreed about the membership for longer than a reload takes.
    pub disagreement: bool,
    pub state: RunState,
    /// The daemon has started, and has no problem.
    pub healthy: bool,
    /// The server has its addresses, routes to the fabric and a neighbour, and is not stopping.
    pub ready: bool,
    pub drained: bool,
    /// What is wrong on this server, one sentence each.
    pub problems: Vec<String>,
    pub routing: String,
    /// The back end that the workers use.
    pub io: String,
    /// The kernel path's mode in force.
    pub kernel: KernelMode,
    /// Why that mode is less than the configuration asks for, if it is.
    pub kernel_fallback: Option<String>,
    pub workers: usize,
    /// Control frames must be signed.
    pub authenticated: bool,
    /// The identifier of the key that signs this server's control frames, if any does.
    pub signing_key: Option<String>,
    /// The identifiers of all the keys that it accepts, in the order of `auth.key_files`.
    #[serde(default)]
    pub accepted_keys: Vec<String>,
    /// The digest of the configuration as it was last read. `dpillar check` gives that of a file.
    pub config_digest: String,
    /// That configuration has changes which no reload can apply.
    pub restart_needed: bool,
    pub reload_failed: bool,
    /// The kernel has not answered about the host's devices for some seconds.
    pub netlink_stalled: bool,
    /// Lines that the log's reader did not take.
    pub log_lines_lost: u64,
    pub version: String,
    pub uptime_seconds: u64,
    pub host: HostStatus,
    pub ports: Vec<PortStatus>,
    /// Each port has the NIC that the file gives for the other, since the cables are so.
    #[serde(default)]
    pub swapped: bool,
    /// Where the cables of a further server go. `None` if the fabric is full.
    pub next: Option<NextServer>,
    /// The links that do not fold all their traffic, which is no problem.
    #[serde(default)]
    pub unfolded: Vec<UnfoldedLinks>,
    /// Causes of failure in the whole fabric, drained servers included.
    pub faults: usize,
    /// The records in the fault map.
    pub fault_records: usize,
    /// The servers that no path leads to from this one.
    pub unreachable: usize,
    pub routes: RouteStatus,
    pub packets: Packets,
    /// The part of `packets` that the kernel path handled without the daemon.
    pub kernel_packets: Packets,
    /// The drops by reason, leaving out the reasons that have not occurred.
    pub drops: BTreeMap<String, u64>,
    pub counters: Totals,
}

impl Status {
    pub fn fabric(&self) -> Result<Fabric, SizeError> {
        Ok(Fabric::new(self.n, self.k)?.with_open(self.open))
    }

    /// The fabric as people write it, such as `DPillar(4,3)` or `DPillar(any,2)`.
    pub fn shape(&self) -> String {
        let fabric = self.fabric();
        fabric.map_or_else(|error| error.to_string(), |it| it.to_string())
    }
}

/// Where the daemon is in its life cycle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RunState {
    /// The daemon has not yet had time to hear every neighbour, or is still testing XDP.
    #[default]
    Starting,
    Running,
    Stopping,
}

/// The state of the host device.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HostStatus {
    pub name: String,
    pub addresses: Vec<IpAddr>,
    pub mtu: u32,
    pub offloads: bool,
    /// Servers that this host's own routes or rules keep programs from reaching.
    pub hidden_servers: usize,
}

/// The state of one port.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PortStatus {
    pub port: Port,
    /// The NIC's name, once it is found.
    pub interface: Option<String>,
    pub mac: Option<String>,
    pub mtu: Option<u32>,
    pub carrier: bool,
    /// The NIC's line rate, if its driver knows it.
    pub speed_bits_per_second: Option<u64>,
    /// The switch that this port's cable belongs on.
    pub switch: String,
    /// The number of the switch's port that the cable belongs in.
    pub switch_port: u32,
    pub neighbors_up: usize,
    pub neighbors_expected: usize,
    /// The neighbours to which frames are folded.
    #[serde(default)]
    pub neighbors_folded: usize,
    /// The mismatched NICs that are heard: miswired, or configured for another fabric. The gauge
    /// `dpillar_miswired` shows it.
    #[serde(rename = "misfits")]
    pub mismatched_nics: usize,
    /// The frames in the egress queues, and on the kernel path in the NIC's qdisc too.
    pub queue_depth: usize,
    pub queue_capacity: usize,
    /// `None` unless a check has found this port's cable lossy.
    pub lossy: Option<LossyCable>,
    /// The servers that the port's traffic has lately started from, in each direction.
    #[serde(default)]
    pub sources_in: Sources,
    #[serde(default)]
    pub sources_out: Sources,
}
