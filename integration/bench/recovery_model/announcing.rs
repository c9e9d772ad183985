//! Every server of a fabric announces a subnet at the same moment.

use std::net::Ipv4Addr;
use std::time::Duration;

use dpillar_forwarding::HolderState;
use dpillar_sim::Sim;
use dpillar_topology::{Fabric, Server};
use ipnet::IpNet;

use crate::simulated::{sent, start, steady};
use crate::{SEED, row};

const STEP: Duration = Duration::from_millis(1);
const PATIENCE: Duration = Duration::from_secs(10);
/// The share of frames that each receiver misses while the news spreads.
const LOSSES: [f32; 2] = [0.0, 0.05];

/// Returns whether all servers came to agree.
pub fn run(fabric: Fabric) -> bool {
    println!("\n{fabric}: every server announces a subnet at once");
    row("frames lost\tagreed, ms\tframes\tMB\tidle frames\tidle bytes");
    let agreed = LOSSES.map(|loss| {
        let mut sim = Sim::new(fabric, SEED);
        sim.accept_all();
        start(&mut sim);
        let idle_before = steady(&mut sim);
        sim.traffic.fill((0, 0));
        sim.loss = loss;
        for server in fabric.servers() {
            sim.announce(server, [subnet(server)]);
        }
        let Some(time) = time_to_agree(&mut sim) else {
            return false;
        };
        let [frames, bytes] = sent(&sim);
        sim.loss = 0.0;
        sim.run(Duration::from_secs(1));
        let idle = steady(&mut sim);
        let [more_frames, more_bytes] = [0, 1].map(|it| idle[it] as f64 / idle_before[it] as f64);
        row(&format!(
            "{:.0}%\t{}\t{frames}\t{:.1}\t{more_frames:.3}×\t{more_bytes:.3}×",
            loss * 100.0,
            time.as_millis(),
            bytes as f64 / 1e6,
        ));
        true
    });
    agreed == [true; 2]
}

fn subnet(server: Server) -> IpNet {
    let network = Ipv4Addr::from_bits(0xac10_0000 + (server.0 << 8));
    IpNet::new_assert(network.into(), 24)
}

/// Runs until every server's route table has every subnet behind its own server.
fn time_to_agree(sim: &mut Sim) -> Option<Duration> {
    let (fabric, start) = (sim.fabric, sim.now);
    let knows_all = |sim: &Sim, server| {
        let entries = sim.route_table(server).entries();
        entries.len() == fabric.server_count() as usize
            && entries.zip(fabric.servers()).all(|(entry, holder)| {
                let is_up = entry.holders[0].state == HolderState::Up;
                entry.prefix == subnet(holder) && entry.nearest == [holder] && is_up
            })
    };
    while !fabric.servers().all(|server| knows_all(sim, server)) {
        if sim.now > start + PATIENCE {
            return None;
        }
        sim.run(STEP);
    }
    Some(sim.now - start)
}
