//! Traffic from, to and through the guest, with proof of the way that it took there.

use std::net::IpAddr;

use anyhow::Result;
use dpillar_config::KernelMode;
use dpillar_metrics::Packets;
use dpillar_topology::Server;
use serde_json::Value;

use crate::agent::AgentRequest;
use crate::exchange;
use crate::rig::{GUEST, LEFT, RIGHT, Rig};
use dpillar_testing::eventually;

/// What one exchange carries in each direction.
const TCP_BYTES: usize = 512 << 10;
const DATAGRAMS: usize = 64;
/// The chance that so many flows all hash to one of two workers is 2^-31.
const FLOWS: usize = 32;

/// A client in the lab, and the responder that it talks to.
#[derive(Clone, Copy, Debug)]
struct Pair {
    client: Server,
    responder: Server,
    ipv6: bool,
}

/// How many packets the guest's daemon has counted.
#[derive(Clone, Copy, Debug)]
struct Counts {
    all: Packets,
    in_kernel: Packets,
}

/// TCP and full-sized UDP arrive intact, both ways, on both NICs and both versions of IP.
pub fn assert_carries(rig: &mut Rig) {
    for ipv6 in [false, true] {
        let neighbor = if ipv6 { RIGHT } else { LEFT };
        assert_pair_talks(rig, Pair::new(neighbor, GUEST, ipv6));
        assert_pair_talks(rig, Pair::new(LEFT, RIGHT, ipv6));
    }
    assert_only_xdp_bypasses_the_qdiscs(rig);
}

/// Each worker takes some connections from each NIC.
pub fn assert_workers_share_flows(rig: &mut Rig) {
    const LENGTH: usize = 1000;
    for (neighbor, ipv6) in [(LEFT, false), (RIGHT, true)] {
        let pair = Pair::new(neighbor, GUEST, ipv6);
        let before: Vec<u64> = rig.guest.ask(&AgentRequest::Workers).unwrap();
        for _ in 0..FLOWS {
            pair.run(rig, |to| exchange::over_tcp(to, LENGTH));
        }
        let after: Vec<u64> = rig.guest.ask(&AgentRequest::Workers).unwrap();
        assert_eq!(after.len(), rig.status().workers);
        let each_delivered = before
            .iter()
            .zip(&after)
            .all(|(old, new)| new - old > LENGTH as u64);
        assert!(each_delivered, "from {before:?} to {after:?} bytes");
    }
}

fn assert_pair_talks(rig: &mut Rig, pair: Pair) {
    let length = pair.longest_datagram(rig);
    let at_start = Counts::read(rig);
    pair.run(rig, |to| exchange::over_udp(to, length, DATAGRAMS));
    let datagrams = wait_counted(rig, pair, at_start, DATAGRAMS);
    // Had they been fragmented, there would be twice as many.
    assert!(
        pair.each_way(datagrams.all) < 2 * DATAGRAMS,
        "{pair:?}: {datagrams:?}"
    );

    pair.run(rig, |to| exchange::over_tcp(to, TCP_BYTES));
    let segments = TCP_BYTES / rig.host_mtu() as usize;
    let both = wait_counted(rig, pair, at_start, DATAGRAMS + segments);
    let in_kernel = pair.each_way(both.in_kernel);
    match rig.in_force().mode {
        KernelMode::Off => assert_eq!(in_kernel, 0),
        // The guest's kernel is too old to take folded UDP, and its datagrams visit the daemon.
        _ => assert!(in_kernel >= segments, "{pair:?}: {both:?}"),
    }
}

/// Waits until the guest has counted so many more of the pair's packets in each direction, which
/// shows that they did not go round it.
fn wait_counted(rig: &mut Rig, pair: Pair, before: Counts, least: usize) -> Counts {
    let what = format!("the guest to count {least} packets of {pair:?}");
    eventually(&what, || {
        pair.each_way(Counts::read(rig).since(before).all) >= least
    });
    Counts::read(rig).since(before)
}

/// A daemon in XDP mode leaves transit to tc until it has proved XDP, and counts both alike. The
/// qdiscs tell the two apart.
fn assert_only_xdp_bypasses_the_qdiscs(rig: &mut Rig) {
    let is_xdp = rig.in_force().mode == KernelMode::Xdp;
    let pair = Pair::new(LEFT, RIGHT, false);
    let length = pair.longest_datagram(rig);
    eventually("transit to bypass the qdiscs only with XDP", || {
        let before = bytes_through_qdiscs(rig);
        pair.run(rig, |to| exchange::over_udp(to, length, DATAGRAMS));
        // One direction alone is this much. Hellos add a little.
        let bypassed = bytes_through_qdiscs(rig) - before < length * DATAGRAMS;
        bypassed == is_xdp
    });
}

fn bytes_through_qdiscs(rig: &mut Rig) -> usize {
    let text = rig.guest.sh("/host/tc -statistics -json qdisc show");
    let qdiscs: Vec<Value> = serde_json::from_str(&text).unwrap();
    let on_nics = qdiscs
        .iter()
        .filter(|it| it["root"] == true && (it["dev"] == "eth0" || it["dev"] == "eth1"));
    on_nics
        .map(|it| it["bytes"].as_u64().unwrap() as usize)
        .sum()
}

impl Pair {
    fn new(client: Server, responder: Server, ipv6: bool) -> Self {
        Self {
            client,
            responder,
            ipv6,
        }
    }

    /// Runs an exchange at the client, given the responder's address.
    #[track_caller]
    fn run(self, rig: &Rig, exchange: impl FnOnce(IpAddr) -> Result<()> + Send) {
        let to = rig.lab.address(self.responder, self.ipv6);
        let outcome = rig.lab.within(self.client.into(), || exchange(to));
        if let Err(error) = outcome.unwrap() {
            panic!("{self:?}: {error:#}");
        }
    }

    /// The UDP payload that fills a frame.
    fn longest_datagram(self, rig: &Rig) -> usize {
        let ip_header = if self.ipv6 { 40 } else { 20 };
        rig.host_mtu() as usize - ip_header - 8
    }

    /// How many of these packets can be this pair's in one direction.
    fn each_way(self, packets: Packets) -> usize {
        match self.responder {
            GUEST => packets.delivered.min(packets.originated) as usize,
            _ => packets.forwarded as usize / 2,
        }
    }
}

impl Counts {
    fn read(rig: &mut Rig) -> Self {
        let status = rig.status();
        Self {
            all: status.packets,
            in_kernel: status.kernel_packets,
        }
    }

    fn since(self, earlier: Self) -> Self {
        let rise = |now: Packets, then: Packets| Packets {
            originated: now.originated - then.originated,
            forwarded: now.forwarded - then.forwarded,
            delivered: now.delivered - then.delivered,
        };
        Self {
            all: rise(self.all, earlier.all),
            in_kernel: rise(self.in_kernel, earlier.in_kernel),
        }
    }
}
