//! What the tests of simulated fabrics share.

use super::*;

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
/// The longest hold-down of a flapping link, and time for the news of its return.
pub const SETTLING: Duration = Duration::from_secs(11);

pub fn running(n: u32, k: u32) -> Sim {
    let mut sim = Sim::new(Fabric::new(n, k).unwrap(), 1);
    sim.start_all();
    sim
}

pub fn live(sim: &Sim) -> Vec<Server> {
    sim.fabric
        .servers()
        .filter(|&server| sim.node(server).is_some())
        .collect()
}

/// Every connected pair is delivered at its true distance, and every other sender knows better.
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
                distance.ok_or(Loss::Unreachable(from)),
                "{context}: {from:?} to {to:?}"
            );
        }
    }
}

pub fn causes(sim: &Sim, at: u32) -> Vec<String> {
    let node = sim.node(Server(at)).unwrap();
    let diagnosis = node.faults().diagnose(node.settings.identity);
    diagnosis
        .faults
        .into_iter()
        .map(|fault| fault.cause)
        .collect()
}

pub fn problems(sim: &Sim, at: u32) -> String {
    let node = sim.node(Server(at)).unwrap();
    Port::BOTH
        .map(|port| node.problems(port, sim.now))
        .concat()
        .join("\n")
}
