//! A namespace for each server, and one for all the switches, each of which is a Linux bridge.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns, unshare};
use rtnetlink::packet_route::link::{InfoData, InfoVeth};
use rtnetlink::{LinkBridge, LinkUnspec, LinkVeth};
use serde::{Deserialize, Serialize};

use crate::sys::netlink::{Netlink, attribute};
use crate::topology::{Membership, Port, Server, Switch};
use crate::wire::{Mac, ethernet};

/// A server's NICs, by [`Port::index`].
pub const NICS: [&str; 2] = ["eth0", "eth1"];
/// Each device has an index known in advance, above those that tunnel modules take in every new
/// namespace. The two ends of a cable never share one, which would make the kernel report a lost
/// carrier up to a second late.
const FIRST_NIC: u32 = 1_000;
const FIRST_BRIDGE: u32 = 10_000;
const FIRST_SWITCH_PORT: u32 = 100_000;

/// What all the cables have in common.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Cables {
    pub mtu: u32,
    /// Bits a second, in each direction, Ethernet header included.
    pub rate: Option<u64>,
}

pub fn bridge_name(switch: Switch) -> String {
    format!("sw{}", switch.0)
}

pub fn bridge_index(switch: Switch) -> u32 {
    FIRST_BRIDGE + switch.0
}

/// The switch's end of a server's cable.
pub fn switch_port_name(server: Server, port: Port) -> String {
    format!("s{}{}", server.0, &port.as_str()[..1])
}

pub fn switch_port_index(server: Server, port: Port) -> u32 {
    FIRST_SWITCH_PORT + server.0 * 2 + port.index() as u32
}

pub fn nic_index(port: Port) -> u32 {
    FIRST_NIC + port.index() as u32
}

pub fn mac(server: Server, port: Port) -> Mac {
    let [.., high, low] = server.0.to_be_bytes();
    Mac::new(0x02, 0x77, 0, high, low, port.index() as u8)
}

/// The namespaces of a lab. All that is in them vanishes when nothing holds them any more.
pub struct Network {
    pub switches: File,
    pub servers: BTreeMap<Server, File>,
    bridges: BTreeSet<Switch>,
    plugged: BTreeSet<(Server, Port)>,
    cables: Cables,
}

impl Network {
    /// It has no server yet.
    pub fn new(cables: Cables) -> Result<Self> {
        let switches = new_namespace()?;
        // Switches say nothing of their own, and are no firewall.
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

    /// Adds and removes servers, switches and cables until it has those of `members`, and touches
    /// no other. It leaves the calling thread among the switches.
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

    fn remove_all_but(&mut self, members: &Membership, switches: &Netlink) -> Result<()> {
        for (server, port) in self
            .plugged
            .extract_if(.., |nic| !members.uses(nic.0, nic.1))
        {
            let end = LinkUnspec::new_with_index(switch_port_index(server, port));
            switches.set(end.nocontroller().down().build())?;
        }
        // The kernel removes a namespace's devices late, and their names may be wanted again soon.
        for (server, _) in self.servers.extract_if(.., |&it, _| !members.contains(it)) {
            for port in Port::BOTH {
                switches.remove(switch_port_index(server, port))?;
            }
        }
        for switch in self
            .bridges
            .extract_if(.., |&it| members.seats(it).len() < 2)
        {
            switches.remove(bridge_index(switch))?;
        }
        Ok(())
    }

    /// Its NICs are up, and have no carrier until their cables are plugged in.
    fn make_server(&self, server: Server, switches: &Netlink) -> Result<File> {
        let (namespace, cables) = (new_namespace()?, self.cables);
        let own = Netlink::open()?;
        own.set(LinkUnspec::new_with_index(1).up().build())?;
        for port in Port::BOTH {
            let added = switches.add(cable(server, port, &namespace, cables.mtu).down().build());
            added.context("cannot make a cable: the kernel needs its `veth` module")?;
            set_sysctl(
                &format!("ipv6/conf/{}/disable_ipv6", NICS[port.index()]),
                "1",
            );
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

impl Cables {
    /// Gives a device the qdisc that goes with this rate.
    pub fn limit(self, netlink: &Netlink, index: u32) -> Result<()> {
        let qdisc = self.rate.map(|rate| ("tbf", self.token_bucket(rate / 8)));
        let set = netlink.set_qdisc(index, qdisc);
        set.context("cannot limit a link's rate: the kernel needs its `sch_tbf` module")
    }

    /// The options of tbf: bursts of 2 ms, and a buffer of 50 ms or eight frames.
    fn token_bucket(self, bytes_per_second: u64) -> Vec<u8> {
        const PARAMETERS: u16 = 1;
        const RATE: u16 = 4;
        const BURST: u16 = 6;
        const ETHERNET: u8 = 1;
        let frame = u64::from(self.mtu) + ethernet::LEN as u64;
        let word = |value: u64| u32::try_from(value).unwrap_or(u32::MAX).to_ne_bytes();
        let mut parameters = [0; 36];
        parameters[1] = ETHERNET;
        parameters[8..12].copy_from_slice(&word(bytes_per_second));
        parameters[24..28].copy_from_slice(&word((bytes_per_second / 20).max(8 * frame)));
        [
            attribute(PARAMETERS, &parameters),
            attribute(RATE, &bytes_per_second.to_ne_bytes()),
            attribute(BURST, &word((bytes_per_second / 500).max(2 * frame))),
        ]
        .concat()
    }
}

fn cable(
    server: Server,
    port: Port,
    namespace: &File,
    mtu: u32,
) -> rtnetlink::LinkMessageBuilder<LinkVeth> {
    let nic = LinkUnspec::new_with_name(NICS[port.index()])
        .index(nic_index(port))
        .address(mac(server, port).octets().into())
        .mtu(mtu)
        .setns_by_fd(namespace.as_raw_fd());
    LinkVeth::new(&switch_port_name(server, port), NICS[port.index()])
        .set_info_data(InfoData::Veth(InfoVeth::Peer(nic.build())))
        .index(switch_port_index(server, port))
        .mtu(mtu)
}

/// Moves the calling thread into a new one.
fn new_namespace() -> Result<File> {
    let made = unshare(CloneFlags::CLONE_NEWNET);
    made.context("cannot make a network namespace: run the lab with sudo")?;
    Ok(File::open("/proc/thread-self/ns/net")?)
}

/// The lab works without these, if less quietly, where /proc/sys is read-only.
fn set_sysctl(name: &str, value: &str) {
    let _ = fs::write(format!("/proc/sys/net/{name}"), value);
}

impl Default for Cables {
    fn default() -> Self {
        let (mtu, rate) = (1500, None);
        Self { mtu, rate }
    }
}
