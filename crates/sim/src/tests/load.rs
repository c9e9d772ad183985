//! Congestion loses hellos, test frames and data, and must not pass for a failure.

use dpillar_protocol::{CheckVerdict, LinkState};

use super::checks::*;
use super::*;

const FULL: NicId = (Server(5), Port::Left);

/// A fabric whose links all carry a little data, and those links.
fn busy_fabric(seed: u64) -> (Sim, Vec<(NicId, NicId)>) {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), seed);
    sim.settings.loss.threshold = None;
    sim.start_all();
    sim.cables.load = Load::even(20);
    let data = all_links(&sim);
    sim.run_with_data(&data, SECOND, |_| false);
    sim.log = Some(Vec::new());
    (sim, data)
}

fn link_changes(sim: &Sim) -> usize {
    let outputs = sim.log.iter().flatten();
    outputs
        .filter(|(_, output)| matches!(output, Output::Link { .. }))
        .count()
}

/// Has every neighbour send to `FULL` for some time. No check or proof may find a fault, and no link
/// may unfold. Returns how many checks there were, and how often a link went down or came up.
#[track_caller]
fn overload(congestion: Congestion, load: Load, speed: Option<u64>, seed: u64) -> [usize; 2] {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), seed);
    sim.start_all();
    sim.with(FULL.0, |node, _| node.set_speed(FULL.1, speed));
    let impairment = Impairment {
        congestion: Some(congestion),
        ..Impairment::default()
    };
    sim.cables.impairments.insert(FULL, impairment);
    sim.cables.load = load;
    sim.log = Some(Vec::new());
    let data = Vec::from_iter(neighbors(&sim, FULL).into_iter().map(|from| (from, FULL)));
    sim.run_with_data(&data, 30 * SECOND, |_| false);
    let context = format!("seed {seed}, {congestion:?}, {load:?}");
    let checks: usize = CheckVerdict::ALL.map(|it| verdicts(&sim, it)).iter().sum();
    assert_eq!(verdicts(&sim, CheckVerdict::Lossy), 0, "{context}");
    let failed_proof = |(_, output): &(_, Output)| {
        matches!(
            output,
            Output::Link {
                state: LinkState::SmallMtu | LinkState::BlackHole,
                ..
            } | Output::Unfolded { .. }
        )
    };
    let failure = sim.log.iter().flatten().find(|it| failed_proof(it));
    assert_eq!(failure, None, "{context}");
    [checks, link_changes(&sim)]
}

#[test]
fn a_minute_of_heavy_loss_on_busy_ports_takes_no_neighbour_down() {
    let (mut sim, data) = busy_fabric(1);
    // Each way, so that a question and its answer both get through half the time.
    sim.loss = 0.3;
    sim.run_with_data(&data, 60 * SECOND, |_| false);
    assert_eq!(link_changes(&sim), 0);
}

#[test]
fn a_busy_port_notices_a_death_no_later() {
    let (mut sim, _) = busy_fabric(2);
    sim.kill(Server(1));
    sim.run(sim.settings.timers.hold() + Duration::from_millis(1));
    let neighbors = report(&sim, Server(0)).neighbors();
    let down = neighbors.iter().filter(|it| it.state == LinkState::Down);
    assert!(down.map(|it| &it.server).eq(["0:01"]));
}

/// A fabric in which some of `FULL`'s neighbours flood it, behind 20 Mbit/s and a FIFO of 1,000
/// frames, which takes 600 ms to cross. Each server's hellos have a phase of their own. Returns the
/// flooded links.
fn long_fifo(
    n: u32,
    flooders: usize,
    frames_per_second: u64,
    seed: u64,
) -> (Sim, Vec<(NicId, NicId)>) {
    let mut sim = Sim::new(Fabric::new(n, 2).unwrap(), seed);
    for server in sim.fabric.servers() {
        let mut settings = Settings {
            identity: server,
            ..sim.settings.clone()
        };
        settings.timers.interval -= Duration::from_micros(sim.rng.u64(..3000));
        sim.start_as(server, settings);
    }
    let phase = sim.rng.u32(..1000);
    sim.run(5 * SECOND + MS * phase);
    let congestion = Some(Congestion::Queue {
        rate: 2e7,
        limit: 1000 * FULL_FRAME_BYTES,
    });
    let impairment = Impairment {
        congestion,
        ..Impairment::default()
    };
    sim.cables.impairments.insert(FULL, impairment);
    sim.cables.load = Load::even(frames_per_second);
    sim.log = Some(Vec::new());
    let senders = neighbors(&sim, FULL).into_iter().take(flooders);
    (sim, senders.map(|from| (from, FULL)).collect())
}

#[test]
fn a_long_fifo_that_fills_takes_no_neighbour_down_whether_it_sends_data_or_not() {
    for seed in 0..28 {
        let (n, flooders, rate) =
            [(4, 1, 7000), (4, 3, 2000), (8, 2, 3000), (4, 3, 10_000)][seed as usize % 4];
        let (mut sim, data) = long_fifo(n, flooders, rate, seed);
        sim.run_with_data(&data, 3 * SECOND, |_| false);
        assert_eq!(link_changes(&sim), 0, "seed {seed}");
        assert_eq!(verdicts(&sim, CheckVerdict::Lossy), 0, "seed {seed}");
    }
}

#[test]
fn a_lasting_overload_that_loses_most_hellos_takes_no_neighbour_down() {
    for (seed, drops) in (0..).zip([0.8, 0.85, 0.9, 0.9, 0.95, 0.95]) {
        let congestion = Congestion::Episodes {
            share_of_time: 1.0,
            drops,
            surge: 10,
        };
        let [_, changes] = overload(congestion, Load::even(1000), Some(10_000_000), seed);
        assert_eq!(changes, 0, "seed {seed}");
    }
}

#[test]
fn a_death_behind_a_long_fifo_is_noticed_once_the_others_word_has_crossed_it() {
    for seed in 0..6 {
        let (mut sim, data) = long_fifo(4, 1, 7000, seed);
        let dead = neighbors(&sim, FULL)[2];
        sim.kill(dead.0);
        let took = sim.run_with_data(&data, 1200 * MS, |sim| !sim.uses_link(FULL, dead));
        assert!(took.is_some(), "seed {seed}");
    }
}

#[test]
fn a_full_queue_or_a_policer_is_never_blamed() {
    let bursts = |frames, steps| Load {
        frames,
        steps,
        ..Load::even(1000)
    };
    let short_frames = Load {
        lengths: [200; 2],
        ..Load::even(1000)
    };
    let cases = [
        (1e6, 15_000, Load::even(30)),
        (1e6, 15_000, Load::even(100)),
        (2e6, 15_000, Load::even(1000)),
        (2e6, 15_000, short_frames),
        (1e7, 15_000, Load::even(333)),
        (1e7, 62_000, Load::even(1000)),
        (1e7, 15_000, bursts(20, 200)),
        (1e8, 15_000, bursts(30, 100)),
        (1e8, 62_000, Load::even(3000)),
        (1e8, 62_000, Load::even(9000)),
        (1e8, 625_000, bursts(600, 500)),
    ];
    for (seed, (rate, limit, load)) in (0..).zip(cases) {
        for congestion in [
            Congestion::Queue { rate, limit },
            Congestion::Policer { rate, limit },
        ] {
            let [checks, changes] = overload(congestion, load, None, seed);
            assert!(checks > 0, "{congestion:?}");
            assert_eq!(changes, 0, "{congestion:?}");
        }
    }
}

fn random_overload(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let steps = rng.choice([1, 1, 2, 5, 20, 100, 400]).unwrap();
    let lengths = [(); 2].map(|()| rng.choice([200, 600, 1442, 1514]).unwrap());
    let frames = rng.u64(1..=2 * steps);
    let bytes_per_step = 1.5 * (frames as usize * (lengths[0] + lengths[1])) as f64 / steps as f64;
    let excess = rng.choice([0.5, 1.02, 1.1, 1.5, 2.0, 4.0]).unwrap();
    let rate = f64::max(8000.0 * bytes_per_step / excess, 1e6);
    let limit = rng.choice([15_000, 30_000, 100_000]).unwrap();
    let congestion = [
        Congestion::Queue { rate, limit },
        Congestion::Policer { rate, limit },
    ];
    let load = Load {
        frames,
        steps,
        lengths,
    };
    overload(congestion[rng.usize(..2)], load, None, seed);
}

#[test]
fn random_overloads_are_never_blamed() {
    (0..16).for_each(random_overload);
}

#[test]
#[ignore = "takes minutes; CI has time for the first 16 seeds"]
fn more_random_overloads() {
    (16..400).for_each(random_overload);
}

/// The port sends ten frames in a step. In an episode it is offered more, and loses the excess.
#[test]
fn bursts_that_overflow_a_fast_port_are_never_blamed() {
    let line_rate = Some(10 * 1000 * 8 * FULL_FRAME_BYTES as u64);
    for (seed, surge) in (0..).zip([4, 5, 7, 13]) {
        for share_of_time in [0.02, 0.1, 0.3, 0.5, 1.0] {
            let congestion = Congestion::Episodes {
                share_of_time,
                drops: 1.0 - 10.0 / (3 * surge) as f64,
                surge,
            };
            let [checks, changes] = overload(congestion, Load::even(1000), line_rate, seed);
            assert!(checks > 0);
            assert_eq!(changes, 0, "{congestion:?}");
        }
    }
}
