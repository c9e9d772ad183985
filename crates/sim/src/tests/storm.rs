//! Seeded storms of faults, with lost and reordered control frames.

use dpillar_protocol::faults::map::WITHDRAWAL_LIFE;
use dpillar_routing::Router;

use super::checks::*;
use super::*;

fn inject_random_fault(sim: &mut Sim) {
    let server = Server(sim.rng.u32(..sim.fabric.server_count()));
    let port = Port::BOTH[sim.rng.usize(..2)];
    let cables = [
        CableCondition::Whole,
        CableCondition::Cut,
        CableCondition::Silent,
        CableCondition::Deaf,
        CableCondition::Mute,
        CableCondition::Narrow,
    ];
    let cable = cables[sim.rng.usize(..cables.len())];
    match sim.rng.u32(..12) {
        0 | 1 => sim.kill(server),
        2 | 3 => sim.start(server),
        4 => sim.set_switch(sim.fabric.cable(server, port).0, cable),
        5 => {
            let others: Vec<_> = sim.fabric.neighbors(server, port).collect();
            let other = others[sim.rng.usize(..others.len())];
            sim.blocked.insert((server.min(other), server.max(other)));
        }
        6 => {
            let time = MS * sim.rng.u32(..700);
            sim.pause(server, time);
        }
        7 => sim.with(server, |node, _| node.set_drained(true)),
        8 => {
            sim.with(server, |node, now| node.leave(now));
            sim.kill(server);
        }
        _ => sim.set_cable(server, port, cable),
    }
}

/// Starts a random fabric and breaks it at random. Routing must be exact both then and after the
/// repair of everything.
fn storm(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (n, k) = rng
        .choice([(2, 2), (2, 5), (4, 2), (4, 2), (4, 3), (4, 3), (6, 2)])
        .unwrap();
    let mut sim = Sim::new(Fabric::new(n, k).unwrap(), seed);
    // A narrow cable can count as lossy before its proof fails, and would outlast the repair.
    sim.settings.loss.threshold = None;
    sim.loss = rng.f32() * 0.3;
    sim.jitter = MS * rng.u32(..5);
    let mut servers: Vec<_> = sim.fabric.servers().collect();
    rng.shuffle(&mut servers);
    let built = if rng.bool() {
        servers.len()
    } else {
        servers.len() / 2
    };
    for &server in &servers[..built] {
        sim.start(server);
        sim.run(MS * rng.u32(..60));
    }
    for _ in 0..rng.u32(1..20) {
        inject_random_fault(&mut sim);
        sim.run(MS * rng.choice([0, 5, 50, 400]).unwrap());
    }
    // A path that avoids a drained server need not be a shortest one.
    for &server in &servers {
        sim.with(server, |node, _| node.set_drained(false));
    }
    sim.run(SECOND / 2);
    sim.loss = 0.0;
    sim.run(RECOVERY_TIME);
    assert_exact(&mut sim, &format!("seed {seed}, damaged"));

    sim.loss = rng.f32() * 0.1;
    sim.blocked.clear();
    sim.fabric
        .switches()
        .for_each(|switch| sim.set_switch(switch, CableCondition::Whole));
    for &server in &servers {
        if sim.node(server).is_none() {
            sim.start(server);
        }
    }
    sim.run(SECOND / 2);
    sim.loss = 0.0;
    let well = |sim: &Sim| {
        servers
            .iter()
            .all(|&server| sim.node(server).unwrap().faults().digest() == 0)
    };
    let limit = sim.now + RECOVERY_TIME;
    sim.run(SECOND);
    while !well(&sim) {
        assert!(
            sim.now < limit,
            "seed {seed}: {:?} after repair",
            causes(&sim, 0)
        );
        sim.run(SECOND);
    }
    assert_exact(&mut sim, &format!("seed {seed}, repaired"));
    let router = Router::new(sim.fabric, Routing::MinEcmp);
    for &to in &servers {
        let usual = router.path(servers[0], to, 7).map(|hop| hop.server);
        assert!(
            usual.eq(sim.deliver(servers[0], to, 7).unwrap().into_iter().skip(1)),
            "seed {seed}"
        );
    }
    // Withdrawals outlive the faults, which takes long to simulate.
    if seed.is_multiple_of(5) {
        sim.run(WITHDRAWAL_LIFE + SECOND);
        let is_empty = |&server| sim.node(server).unwrap().faults().is_empty();
        assert!(servers.iter().all(is_empty), "seed {seed}");
    }
}

#[test]
fn storms_of_faults_settle_on_shortest_surviving_paths() {
    (0..60).for_each(storm);
}

#[test]
#[ignore = "takes minutes; CI has time for the first 60 seeds"]
fn more_storms_of_faults_settle_on_shortest_surviving_paths() {
    (60..300).for_each(storm);
}
