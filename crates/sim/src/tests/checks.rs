//! The fixtures and assertions that all the tests of simulated fabrics share.

use dpillar_protocol::CheckVerdict;

use super::*;

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
/// The longest hold-down of a flapping link, and time for the news of its return.
pub const RECOVERY_TIME: Duration = Duration::from_secs(11);

/// A healthy DPillar(n, k) that has settled.
pub fn running(n: u32, k: u32) -> Sim {
    let mut sim = Sim::new(Fabric::new(n, k).unwrap(), 1);
    sim.start_all();
    sim
}

/// The servers whose daemons are running.
pub fn live(sim: &Sim) -> Vec<Server> {
    sim.fabric
        .servers()
        .filter(|&server| sim.node(server).is_some())
        .collect()
}

/// Asserts that a frame between any two connected servers takes a shortest surviving path, and that
/// any other is refused at its source.
#[track_caller]
pub fn assert_exact(sim: &mut Sim, context: &str) {
    for from in live(sim) {
        for (to, distance) in sim.fabric.servers().zip(sim.true_distances(from)) {
            let flow = sim.rng.u32(..);
            let hops = sim
                .deliver(from, to, flow)
                .map(|path| path.len() as u32 - 1);
            assert_eq!(
                hops,
                distance.ok_or(DeliveryFailure::Unreachable(from)),
                "{context}: {from:?} to {to:?}"
            );
        }
    }
}

/// The lines of `dpillar faults` on one server.
pub fn causes(sim: &Sim, at: u32) -> Vec<String> {
    let node = sim.node(Server(at)).unwrap();
    let diagnosis = diagnose(node.faults(), node.settings().identity);
    diagnosis
        .faults
        .into_iter()
        .map(|fault| fault.cause)
        .collect()
}

/// The problems of both ports in `dpillar status` on one server, one to a line.
pub fn problems(sim: &Sim, at: u32) -> String {
    let node = sim.node(Server(at)).unwrap();
    Port::BOTH
        .map(|port| Diagnostics(node.view(sim.now)).problems(port))
        .concat()
        .join("\n")
}

/// The other NICs on a NIC's switch.
pub fn neighbors(sim: &Sim, nic: NicId) -> Vec<NicId> {
    let switch = sim.fabric.cable(nic.0, nic.1).0;
    let all = sim.settings.members.nics_on(switch);
    all.filter(|&other| other != nic).collect()
}

/// Data both ways between a NIC and one neighbour.
pub fn conversation(sim: &Sim, nic: NicId) -> [(NicId, NicId); 2] {
    let other = neighbors(sim, nic)[0];
    [(nic, other), (other, nic)]
}

/// Counts the logged checks that ended with this verdict.
pub fn verdicts(sim: &Sim, wanted: CheckVerdict) -> usize {
    let outputs = sim.log.iter().flatten();
    outputs
        .filter(|(_, it)| matches!(it, Output::Checked(_, verdict) if *verdict == wanted))
        .count()
}

/// Every link of the fabric, once in each direction.
pub fn all_links(sim: &Sim) -> Vec<(NicId, NicId)> {
    let servers = sim.settings.members.servers();
    let nics = servers.flat_map(|server| Port::BOTH.map(|port| (server, port)));
    nics.flat_map(|from| neighbors(sim, from).into_iter().map(move |to| (from, to)))
        .collect()
}
