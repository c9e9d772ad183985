//! Tests routes and announcements in whole fabrics: how they spread (`spreading.rs`), which holder
//! a flow goes to (`failover.rs`), limits and damping (`limits.rs`), and what must be refused
//! (`safety.rs`). This file has their fixtures.

mod failover;
mod limits;
mod safety;
mod spreading;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use dpillar_diagnostics::RouteStatus;
use dpillar_forwarding::HolderState;
use ipnet::IpNet;

use super::checks::*;
use super::*;

/// The types of frame that carry pages, and that ask for them.
const PAGES: usize = 24;
const PAGE_SUMMARY: usize = 25;

/// Each prefix with its holders.
type Holdings = BTreeMap<IpNet, BTreeSet<Server>>;

/// A healthy DPillar(n, k) whose servers accept any announcement.
fn accepting(n: u32, k: u32, seed: u64) -> Sim {
    let mut sim = Sim::new(Fabric::new(n, k).unwrap(), seed);
    sim.accept_all();
    sim.start_all();
    sim
}

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

/// A different /32 for each number.
fn host(number: usize) -> IpNet {
    IpAddr::from(Ipv4Addr::from_bits(0xac10_0000 + number as u32)).into()
}

/// What one server believes that reachable servers hold.
fn believed(sim: &Sim, at: Server) -> Holdings {
    let mut holdings = Holdings::new();
    for entry in sim.route_table(at).entries() {
        let holders = entry.holders.iter();
        for holder in holders.filter(|it| it.state != HolderState::Unreachable) {
            holdings
                .entry(entry.prefix)
                .or_default()
                .insert(holder.server);
        }
    }
    holdings
}

/// Asserts that every running server knows exactly these prefixes, each with the index of its
/// holder.
#[track_caller]
fn assert_all_believe(sim: &Sim, truth: &[(IpNet, u32)]) {
    let mut expected = Holdings::new();
    for &(prefix, holder) in truth {
        expected.entry(prefix).or_default().insert(Server(holder));
    }
    for server in live(sim) {
        assert_eq!(believed(sim, server), expected, "at {server:?}");
    }
}

fn status(sim: &Sim, at: u32) -> RouteStatus {
    let node = sim.node(Server(at)).unwrap();
    Diagnostics(node.view(sim.now))
        .own_routes()
        .status(node.route_table())
}

fn route_problems(sim: &Sim, at: u32) -> Vec<String> {
    let node = sim.node(Server(at)).unwrap();
    Diagnostics(node.view(sim.now)).own_routes().problems()
}

/// Asserts that no page is flooded or asked for in the next second.
#[track_caller]
fn assert_quiet(sim: &mut Sim) {
    let before = sim.traffic;
    sim.run(SECOND);
    assert_eq!(
        before[PAGES..=PAGE_SUMMARY],
        sim.traffic[PAGES..=PAGE_SUMMARY]
    );
}

fn set_both_cables(sim: &mut Sim, server: Server, cable: CableCondition) {
    for port in Port::BOTH {
        sim.set_cable(server, port, cable);
    }
}
