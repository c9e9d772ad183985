//! Every server of a fabric as a real node: what is delivered after failures, and what the news
//! costs.

use std::time::Duration;

use dpillar_analysis::failures::{FailureScenario, PartKind};
use dpillar_sim::{CableCondition, DeliveryFailure, Sim};
use dpillar_topology::{Fabric, Port, Server, Switch};

use crate::{SEED, row};

/// How long the fabric is watched after an event: a whole number of rounds of every kind of hello.
const WINDOW: Duration = Duration::from_secs(1);
const STEP: Duration = Duration::from_millis(1);
const PERCENTS: [u32; 4] = [1, 5, 10, 20];

/// Sends a frame between every two servers. Returns whether all went as they should.
pub fn delivery(fabric: Fabric) -> bool {
    println!("\n{fabric}: all pairs, {WINDOW:?} after the cuts");
    row("cables cut\tpairs\tconnected\tdelivered\tshortest\trefused");
    let exact = PERCENTS.map(|percent| {
        let mut sim = running(fabric);
        let cables = cut(&mut sim, percent);
        sim.run(WINDOW);
        let (mut pairs, mut connected, mut delivered, mut shortest, mut refused) = (0, 0, 0, 0, 0);
        for from in fabric.servers() {
            let others = fabric.servers().zip(sim.true_distances(from));
            for (to, distance) in others.filter(|&(to, _)| to != from) {
                let flow = sim.rng.u32(..);
                let path = sim.deliver(from, to, flow);
                let hops = path.map(|path| path.len() as u32 - 1);
                pairs += 1;
                connected += u64::from(distance.is_some());
                delivered += u64::from(hops.is_ok());
                shortest += u64::from(distance.map(Ok) == Some(hops));
                refused += u64::from(hops == Err(DeliveryFailure::Unreachable(from)));
            }
        }
        row(&format!(
            "{percent}% ({cables})\t{pairs}\t{connected}\t{delivered}\t{shortest}\t{refused}"
        ));
        shortest == connected && connected + refused == pairs
    });
    exact == [true; 4]
}

/// Counts the frames that failures cause. A broadcast is one frame.
pub fn traffic(fabric: Fabric) {
    let servers = u64::from(fabric.server_count());
    // Proofs of links do not fall evenly into windows, so two idle windows differ by themselves.
    let mut undisturbed = running(fabric);
    let [idle, next_idle] = [(); 2].map(|()| steady(&mut undisturbed));
    let drift = [0, 1].map(|i| idle[i] as f64 - next_idle[i] as f64);
    println!(
        "\n{fabric}: control traffic. An idle server sends {} frames and {} bytes in {WINDOW:?}.",
        idle[0] / servers,
        idle[1] / servers
    );
    row("event\tfailures\tframes each\tbytes each\tsettled, ms");
    // An event returns how many parts it failed.
    let report = |name: &str, event: &dyn Fn(&mut Sim) -> usize| {
        let mut sim = running(fabric);
        sim.traffic.fill((0, 0));
        let failures = event(&mut sim);
        let settled = settle(&mut sim).as_millis();
        let all = sent(&sim);
        // Dead NICs send no hellos, so the regular ones are counted after the event, not before.
        let regular = steady(&mut sim);
        let added = [0, 1].map(|i| all[i] as f64 - regular[i] as f64 - drift[i]);
        let [frames, bytes] = added.map(|it| it / failures as f64);
        row(&format!(
            "{name}\t{failures}\t{frames:.0}\t{bytes:.0}\t{settled}"
        ));
    };
    let one = |name, event: fn(&mut Sim)| {
        report(name, &|sim| {
            event(sim);
            1
        })
    };
    one("a cable is cut", |sim| {
        sim.set_cable(Server(0), Port::Right, CableCondition::Cut)
    });
    one("a server dies", |sim| sim.kill(Server(0)));
    one("a switch dies", |sim| {
        sim.set_switch(Switch(0), CableCondition::Cut)
    });
    for percent in PERCENTS {
        report(&format!("{percent}% of cables are cut"), &|sim| {
            cut(sim, percent)
        });
    }
}

fn running(fabric: Fabric) -> Sim {
    let mut sim = Sim::new(fabric, SEED);
    start(&mut sim);
    sim
}

/// Starts every server, and waits until the first counts of each link have been exchanged.
pub fn start(sim: &mut Sim) {
    sim.start_all();
    sim.run(WINDOW);
}

/// Cuts cables all at once, and returns how many.
fn cut(sim: &mut Sim, percent: u32) -> usize {
    let damage = FailureScenario::new(
        &sim.settings.members,
        PartKind::Cables,
        f64::from(percent) / 100.0,
        SEED,
    );
    let damage = damage.expect("the fabric is small enough");
    for (server, port) in damage.dead_nics() {
        sim.set_cable(server, port, CableCondition::Cut);
    }
    damage.failed
}

/// Runs for one window, and returns when in it a fault map last changed.
fn settle(sim: &mut Sim) -> Duration {
    let maps = |sim: &Sim| -> Vec<_> {
        let nodes = sim.fabric.servers().filter_map(|server| sim.node(server));
        nodes.map(|node| node.faults().digest()).collect()
    };
    let (start, mut known, mut settled) = (sim.now, maps(sim), Duration::ZERO);
    while sim.now < start + WINDOW {
        sim.run(STEP);
        if std::mem::replace(&mut known, maps(sim)) != known {
            settled = sim.now - start;
        }
    }
    settled
}

/// The frames and bytes of one window in which nothing happens.
pub fn steady(sim: &mut Sim) -> [u64; 2] {
    sim.traffic.fill((0, 0));
    sim.run(WINDOW);
    sent(sim)
}

pub fn sent(sim: &Sim) -> [u64; 2] {
    let add = |sum: [u64; 2], kind: &(u64, u64)| [sum[0] + kind.0, sum[1] + kind.1];
    sim.traffic.iter().fold([0, 0], add)
}
