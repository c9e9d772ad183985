//! Builds a lab's network. Each server is a network namespace, each switch a Linux bridge, and each
//! cable a veth pair. All the bridges share one further namespace.
//!
//! A device's name, index and MAC address follow from its place in the fabric, so any process can
//! address it without a look-up.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use dpillar_sys::netlink::{Netlink, attribute};
use dpillar_topology::{Membership, PerPort, Port, Server, Switch};
use dpillar_wire::{Mac, mtu};
use nix::sched::{CloneFlags, setns, unshare};
use rtnetlink::packet_route::link::{InfoData, InfoVeth};
use rtnetlink::{LinkBridge, LinkUnspec, LinkVeth};
use serde::{Deserialize, Serialize};

/// The names of a server's NICs, indexed by [`Port::index`].
pub const NICS: PerPort<&str> = ["eth0", "eth1"];

// The first interface index of each kind of device. All are above those that tunnel modules take in
// every new namespace. The ranges differ so that the two ends of a cable never have the same index,
// which would make the kernel report a lost carrier up to a second late.
const FIRST_NIC: u32 = 1_000;
const FIRST_BRIDGE: u32 = 10_000;
const FIRST_SWITCH_PORT: u32 = 100_000;
/// The interface index of `lo` in every namespace.
const LOOPBACK: u32 = 1;

/// The settings that all of a lab's cables share.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CableSettings {
    pub mtu: u32,
    /// The rate limit in bits a second, in each direction, Ethernet header included.
    pub rate: Option<u64>,
}

pub fn bridge_name(switch: Switch) -> String {
    format!("sw{}", switch.0)
}

pub(super) fn bridge_index(switch: Switch) -> u32 {
    FIRST_BRIDGE + switch.0
}

/// The name of the bridge port at the switch's end of a server's cable, such as `s10l`.
pub fn switch_port_name(server: Server, port: Port) -> String {
    format!("s{}{}", server.0, &port.as_str()[..1])
}

pub fn switch_port_index(server: Server, port: Port) -> u32 {
    FIRST_SWITCH_PORT + server.0 * 2 + port.index() as u32
}

pub fn nic_index(port: Port) -> u32 {
    FIRST_NIC + port.index() as u32
}

/// The MAC address of a server's NIC. It is locally administered, and contains the server's index
/// and the port.
pub fn mac(server: Server, port: Port) -> Mac {
    let [.., high, low] = server.0.to_be_bytes();
    Mac::new(0x02, 0x77, 0, high, low, port.index() as u8)
}

/// The namespaces of a lab, as open files. The kernel removes a namespace and its devices once no
/// file or process refers to it.
pub struct Network {
    pub switches: File,
    pub servers: BTreeMap<Server, File>,
    /// The switches whose bridges exist.
    bridges: BTreeSet<Switch>,
    /// The cables that are attached to their bridges. Every server has both its veth pairs, even if
    /// a port is unused.
    plugged: BTreeSet<(Server, Port)>,
    cables: CableSettings,
}

impl Network {
    /// Makes the switches' namespace, with no switch or server yet.
    pub fn new(cables: CableSettings) -> Result<Self> {
        let switches = new_namespace()?;
        // A switch must send no IPv6 packets of its own, and must not pass frames to netfilter.
        set_sysctl("ipv6/conf/default/disable_ipv6", "1");
        for family in ["ip", "ip6", "arp"] {
            set_sysctl(&format!("bridge/bridge-nf-call-{family}tables"), "0");
        }
        Ok(Self {
            switches,
            servers: BTreeMap::new(),
            bridges: BTreeSet::new(),
            plugged: BTreeSet::new(),
            cables,
        })
    }

    /// Adds and removes servers, switches and cables to match `members`, without disturbing those
    /// that stay. It leaves the calling thread in the switches' namespace.
    pub fn wire(&mut self, members: &Membership) -> Result<()> {
        setns(&self.switches, CloneFlags::CLONE_NEWNET)?;
        let switches = Netlink::open()?;
        self.remove_all_but(members, &switches)?;
        for switch in members.switches() {
            if self.bridges.insert(switch) {
                let bridge = LinkBridge::new(&bridge_name(switch)).index(bridge_index(switch));
                let added = switches.add(bridge.mcast_snooping(false).build());
                added.context("cannot make a bridge: the kernel needs its `bridge` module")?;
            }
        }
        for server in members.servers() {
            if !self.servers.contains_key(&server) {
                let namespace = self.make_server(server, &switches)?;
                self.servers.insert(server, namespace);
            }
        }
        for (server, port) in members.cables().filter(|&nic| self.plugged.insert(nic)) {
            let bridge = bridge_index(members.fabric().cable(server, port).0);
            let end = LinkUnspec::new_with_index(switch_port_index(server, port));
            switches.set(end.controller(bridge).up().build())?;
        }
        Ok(setns(&self.switches, CloneFlags::CLONE_NEWNET)?)
    }

    /// Removes the cables, servers and switches that `members` does not have.
    fn remove_all_but(&mut self, members: &Membership, switches: &Netlink) -> Result<()> {
        for (server, port) in self
            .plugged
            .extract_if(.., |nic| !members.needs_cable(nic.0, nic.1))
        {
            let end = LinkUnspec::new_with_index(switch_port_index(server, port));
            switches.set(end.nocontroller().down().build())?;
        }
        // The kernel removes a closed namespace's devices only later, and their names may be needed
        // again before that. So the veth pairs are removed here.
        for (server, _) in self
            .servers
            .extract_if(.., |&server, _| !members.contains(server))
        {
            for port in Port::BOTH {
                switches.remove(switch_port_index(server, port))?;
            }
        }
        for switch in self
            .bridges
            .extract_if(.., |&switch| members.seats(switch).len() < 2)
        {
            switches.remove(bridge_index(switch))?;
        }
        Ok(())
    }

    /// Makes a server's namespace and its two veth pairs. The NICs are up, but have no carrier
    /// until their cables are plugged in.
    fn make_server(&self, server: Server, switches: &Netlink) -> Result<File> {
        let namespace = new_namespace()?;
        let cables = self.cables;
        let own = Netlink::open()?;
        own.set(LinkUnspec::new_with_index(LOOPBACK).up().build())?;
        for port in Port::BOTH {
            let added = switches.add(
                veth_pair(server, port, &namespace, cables.mtu)
                    .down()
                    .build(),
            );
            added.context("cannot make a cable: the kernel needs its `veth` module")?;
            set_sysctl(&format!("ipv6/conf/{}/disable_ipv6", NICS[port]), "1");
            if cables.rate.is_some() {
                cables.limit(switches, switch_port_index(server, port))?;
                cables.limit(&own, nic_index(port))?;
            }
            let nic = LinkUnspec::new_with_index(nic_index(port));
            own.set(nic.up().build())?;
        }
        Ok(namespace)
    }
}

impl CableSettings {
    /// Gives a device a token bucket qdisc (tbf) for the rate limit, or the default qdisc if there
    /// is no limit.
    pub fn limit(self, netlink: &Netlink, index: u32) -> Result<()> {
        let qdisc = self.rate.map(|rate| ("tbf", self.tbf_options(rate / 8)));
        let set = netlink.set_qdisc(index, qdisc);
        set.context("cannot limit a link's rate: the kernel needs its `sch_tbf` module")
    }

    /// The netlink attributes of a tbf qdisc, as `linux/pkt_sched.h` defines them.
    fn tbf_options(self, bytes_per_second: u64) -> Vec<u8> {
        const TCA_TBF_PARMS: u16 = 1;
        const TCA_TBF_RATE64: u16 = 4;
        const TCA_TBF_BURST: u16 = 6;
        const TC_LINKLAYER_ETHERNET: u8 = 1;
        let frame = mtu::longest_frame(self.mtu as u16) as u64;
        // The queue holds 50 ms of traffic and a burst is 2 ms, but at least eight and two frames.
        let queue_bytes = (bytes_per_second / 20).max(8 * frame);
        let burst_bytes = (bytes_per_second / 500).max(2 * frame);
        let word = |value: u64| u32::try_from(value).unwrap_or(u32::MAX).to_ne_bytes();
        // A `struct tc_tbf_qopt`, with its `rate.linklayer`, `rate.rate` and `limit` set.
        let mut parameters = [0; 36];
        parameters[1] = TC_LINKLAYER_ETHERNET;
        parameters[8..12].copy_from_slice(&word(bytes_per_second));
        parameters[24..28].copy_from_slice(&word(queue_bytes));
        [
            attribute(TCA_TBF_PARMS, &parameters),
            attribute(TCA_TBF_RATE64, &bytes_per_second.to_ne_bytes()),
            attribute(TCA_TBF_BURST, &word(burst_bytes)),
        ]
        .concat()
    }
}

/// The request that creates a cable: a switch port in the current namespace, and a NIC in
/// `namespace`.
fn veth_pair(
    server: Server,
    port: Port,
    namespace: &File,
    mtu: u32,
) -> rtnetlink::LinkMessageBuilder<LinkVeth> {
    let nic = LinkUnspec::new_with_name(NICS[port])
        .index(nic_index(port))
        .address(mac(server, port).octets().into())
        .mtu(mtu)
        .setns_by_fd(namespace.as_raw_fd());
    LinkVeth::new(&switch_port_name(server, port), NICS[port])
        .set_info_data(InfoData::Veth(InfoVeth::Peer(nic.build())))
        .index(switch_port_index(server, port))
        .mtu(mtu)
}

/// Makes a network namespace, and moves the calling thread into it.
fn new_namespace() -> Result<File> {
    let made = unshare(CloneFlags::CLONE_NEWNET);
    made.context("cannot make a network namespace: run the lab with sudo")?;
    Ok(File::open("/proc/thread-self/ns/net")?)
}

/// Sets a sysctl of the current network namespace. A failure is ignored, since /proc/sys is
/// read-only in some containers and the lab still works there, with some stray traffic.
fn set_sysctl(name: &str, value: &str) {
    let _ = fs::write(format!("/proc/sys/net/{name}"), value);
}

impl Default for CableSettings {
    fn default() -> Self {
        Self {
            mtu: 1500,
            rate: None,
        }
    }
}
