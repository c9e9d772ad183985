//! The fixtures and assertions that the tests of partly filled fabrics share.

use super::checks::*;
use super::*;

/// The membership of a fabric that is filled with its first `count` servers.
pub fn first(fabric: Fabric, count: u32) -> Membership {
    Membership::first(fabric, count).unwrap()
}

/// A healthy DPillar(n, k) of its first `count` servers, with only the cables that those need.
pub fn partial(n: u32, k: u32, count: u32) -> Sim {
    let mut sim = Sim::new(Fabric::new(n, k).unwrap(), count.into());
    sim.settings.members = first(sim.fabric, count);
    cable_for(&mut sim, count);
    sim.start_all();
    sim
}

/// Plugs in the cables that the first `count` servers need, and unplugs their others.
pub fn cable_for(sim: &mut Sim, count: u32) {
    let members = first(sim.fabric, count);
    for server in members.servers() {
        for port in Port::BOTH {
            let is_used = members.needs_cable(server, port);
            sim.set_cable(
                server,
                port,
                if is_used {
                    CableCondition::Whole
                } else {
                    CableCondition::Cut
                },
            );
        }
    }
}

/// Reloads one server with another membership in its file.
pub fn reload(sim: &mut Sim, server: Server, members: &Membership) {
    sim.with(server, |node, now| {
        let members = members.clone();
        let settings = node.settings().clone();
        node.reconfigure(
            Settings {
                members,
                ..settings
            },
            now,
        );
    });
}

pub fn disagreements(sim: &Sim, server: Server) -> Vec<String> {
    report(sim, server).disagreements()
}

/// Asserts that every member has this membership in force, and nothing to report.
#[track_caller]
pub fn assert_all_well(sim: &Sim, members: &Membership) {
    for server in members.servers() {
        let node = sim.node(server).unwrap();
        let context = format!("{members}, {server:?}");
        assert_eq!(node.members(), members, "{context}");
        assert_eq!(problems(sim, server.0), "", "{context}");
        assert_eq!(disagreements(sim, server), [""; 0], "{context}");
        assert_eq!(node.faults().len(), 0, "{context}");
    }
}

/// Lets time pass, and asserts that every pair of `servers` can exchange a packet throughout. It
/// steps from event to event, and checks again whenever some server's FIB has changed.
#[track_caller]
pub fn run_without_loss(sim: &mut Sim, servers: &Membership, time: Duration) {
    let end = sim.now + time;
    let mut checked = Vec::new();
    while sim.now < end {
        let fib = |at: Server| {
            let node = sim.machines[at.0 as usize].node.as_mut().unwrap();
            node.fib().clone()
        };
        let fibs: Vec<_> = servers.servers().map(fib).collect();
        let is_same = |(old, new)| std::sync::Arc::ptr_eq(old, new);
        if checked.is_empty() || !checked.iter().zip(&fibs).all(is_same) {
            assert_all_pairs_delivered(sim, servers);
        }
        checked = fibs;
        let next = sim.next_event_at().unwrap_or(end);
        sim.run(next.min(end) - sim.now);
    }
}

#[track_caller]
fn assert_all_pairs_delivered(sim: &mut Sim, servers: &Membership) {
    for from in servers.servers() {
        for to in servers.servers() {
            let flow = sim.rng.u32(..);
            let outcome = sim.deliver(from, to, flow).map(drop);
            assert_eq!(
                outcome,
                Ok(()),
                "{servers}: {from:?} to {to:?} at {:?}",
                sim.now
            );
        }
    }
}
