//! What the tests of partly filled fabrics share.

use super::checks::*;
use super::*;

pub fn first(fabric: Fabric, count: u32) -> Membership {
    Membership::first(fabric, count).unwrap()
}

/// The ports that need no cable have none.
pub fn partial(n: u32, k: u32, count: u32) -> Sim {
    let mut sim = Sim::new(Fabric::new(n, k).unwrap(), count.into());
    sim.settings.members = first(sim.fabric, count);
    cable_for(&mut sim, count);
    sim.start_all();
    sim
}

pub fn cable_for(sim: &mut Sim, count: u32) {
    let members = first(sim.fabric, count);
    for server in members.servers() {
        for port in Port::BOTH {
            let is_used = members.uses(server, port);
            sim.set_cable(
                server,
                port,
                if is_used { Cable::Whole } else { Cable::Cut },
            );
        }
    }
}

pub fn reload(sim: &mut Sim, server: Server, members: &Membership) {
    sim.with(server, |node, now| {
        let members = members.clone();
        let settings = node.settings.clone();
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
    sim.node(server).unwrap().disagreements(sim.now)
}

#[track_caller]
pub fn assert_all_well(sim: &Sim, members: &Membership) {
    for server in members.servers() {
        let (node, context) = (sim.node(server).unwrap(), format!("{members}, {server:?}"));
        assert_eq!(node.members(), members, "{context}");
        assert_eq!(problems(sim, server.0), "", "{context}");
        assert_eq!(disagreements(sim, server), [""; 0], "{context}");
        assert_eq!(node.faults().len(), 0, "{context}");
    }
}

/// Lets time pass, and all the while checks that every pair of `servers` gets a packet through. The
/// steps are finest at first, when news is on its way.
#[track_caller]
pub fn run_without_loss(sim: &mut Sim, servers: &Membership, time: Duration) {
    let (end, mut seen) = (sim.now + time, Vec::new());
    while sim.now < end {
        let fib = |at: Server| {
            sim.hosts[at.0 as usize]
                .node
                .as_mut()
                .unwrap()
                .fib()
                .clone()
        };
        let views: Vec<_> = servers.servers().map(fib).collect();
        let same = |(old, new)| std::sync::Arc::ptr_eq(old, new);
        if seen.is_empty() || !seen.iter().zip(&views).all(same) {
            for (from, to) in servers
                .servers()
                .flat_map(|a| servers.servers().map(move |b| (a, b)))
            {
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
        seen = views;
        let next = sim.events.peek().map_or(end, |event| event.0.0);
        sim.run(next.min(end) - sim.now);
    }
}
