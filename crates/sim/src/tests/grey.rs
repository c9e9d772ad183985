//! Grey faults: links that pass hellos, and lose data. Each must be named and avoided, whatever the
//! share, the pattern or the size of what it loses, and no sound cable may be named.

use super::checks::*;
use super::*;

const BAD: NicId = (Server(5), Port::Left);
/// Data at about 1, 12 and 120 Mbit/s.
const RATES: [u64; 3] = [100, 1000, 10_000];

/// A fabric that has settled, at a random point in its cycles of colours and proofs.
fn settled(n: u32, k: u32, seed: u64) -> Sim {
    settle(Sim::new(Fabric::new(n, k).unwrap(), seed))
}

fn settle(mut sim: Sim) -> Sim {
    sim.start_all();
    let phase = sim.rng.u32(..1000);
    sim.run(3 * SECOND + MS * phase);
    sim
}

fn fault(outbound: f64, inbound: f64, victims: Victims, pattern: LossPattern) -> Impairment {
    Impairment {
        outbound,
        inbound,
        victims,
        pattern,
        congestion: None,
    }
}

/// Whether no server sends data over a link that harms it.
fn is_avoided(sim: &mut Sim) -> bool {
    let links = all_links(sim).into_iter();
    { links }.all(|(from, to)| !sim.cables.harms_data(from, to) || !sim.uses_link(from, to))
}

/// Makes `BAD` faulty while it exchanges data with one neighbour. Returns how long traffic took to
/// leave every link that harms it, and what `dpillar faults` says soon after.
#[track_caller]
fn avoid(impairment: Impairment, load: Option<Load>, seed: u64) -> (Duration, String) {
    avoid_in(true, impairment, load, seed)
}

/// A fabric in which `BAD` has just turned faulty, and the links that carry data.
fn impaired(
    fold: bool,
    impairment: Impairment,
    load: Option<Load>,
    seed: u64,
) -> (Sim, Vec<(NicId, NicId)>) {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), seed);
    sim.settings.fold = fold;
    let mut sim = settle(sim);
    let data = Vec::from_iter(load.iter().flat_map(|_| conversation(&sim, BAD)));
    sim.cables.load = load.unwrap_or(sim.cables.load);
    sim.run_with_data(&data, 2 * SECOND, |_| false);
    sim.cables.impairments.insert(BAD, impairment);
    (sim, data)
}

/// Like [`avoid`], in a fabric that may have folding off.
#[track_caller]
fn avoid_in(
    fold: bool,
    impairment: Impairment,
    load: Option<Load>,
    seed: u64,
) -> (Duration, String) {
    let (mut sim, data) = impaired(fold, impairment, load, seed);
    let took = sim.run_with_data(&data, 30 * SECOND, is_avoided);
    sim.run_with_data(&data, 2 * SECOND, |_| false);
    let causes = causes(&sim, 0).join("; ");
    let context = format!("seed {seed}, {impairment:?}, {load:?}: {causes}");
    assert!(is_avoided(&mut sim), "{context}");
    (took.expect(&context), causes)
}

#[track_caller]
fn assert_names_only_the_bad_cable(causes: &str, words: &str) {
    assert!(
        causes.starts_with("the left cable of 1:01,") && causes.contains(words),
        "{causes}"
    );
    assert!(
        !causes.contains(';') && !causes.contains("unless"),
        "{causes}"
    );
}

/// Each seed with folding off and on, and the time that it may take to prove a fault by lost data
/// alone. A link that folds first tries the long header, and so takes twice as long.
fn limits(seeds: u64) -> impl Iterator<Item = (u64, bool, Duration)> {
    (0..seeds).flat_map(|seed| [(seed, false, 2 * SECOND), (seed, true, 4 * SECOND)])
}

fn idle_and_loaded() -> impl Iterator<Item = Option<Load>> {
    RATES.map(Load::even).map(Some).into_iter().chain([None])
}

#[test]
fn a_switch_that_misdirects_unicast_frames_is_named_and_avoided_within_two_seconds() {
    for (seed, load) in (0..).zip(idle_and_loaded().flat_map(|load| [load; 3])) {
        let [outbound, inbound] = [[0.0, 1.0], [1.0, 0.0], [1.0, 1.0]][seed as usize % 3];
        let black_hole = fault(outbound, inbound, Victims::Unicast, LossPattern::Random);
        let (took, causes) = avoid(black_hole, load, seed);
        assert!(took <= 2 * SECOND, "seed {seed}: {took:?}");
        assert_names_only_the_bad_cable(&causes, "passes no unicast frames");
    }
}

#[test]
fn a_small_mtu_is_named_and_avoided_as_soon_under_load_as_when_idle() {
    for (seed, load) in (0..).zip(idle_and_loaded()) {
        let narrow = fault(1.0, 1.0, Victims::Lengths(1415, 1514), LossPattern::Random);
        let mixed = load.map(|load| Load {
            lengths: [1514, 1000],
            ..load
        });
        let (took, causes) = avoid(narrow, mixed, seed);
        assert!(took <= 2 * SECOND, "seed {seed}: {took:?}");
        assert_names_only_the_bad_cable(&causes, "MTU is too small");
    }
}

#[test]
fn a_link_that_loses_its_data_and_no_control_frame_is_avoided() {
    for (seed, fold, limit) in limits(12) {
        let [outbound, inbound] = [[0.0, 1.0], [1.0, 0.0], [1.0, 1.0]][seed as usize % 3];
        let load = Load::even([20, 100, 1000, 10_000][seed as usize / 3]);
        let black_hole = fault(outbound, inbound, Victims::Data, LossPattern::Random);
        let (took, causes) = avoid_in(fold, black_hole, Some(load), seed);
        assert!(took <= limit, "seed {seed}: {took:?}");
        assert!(
            causes.contains("of 1:01, to sw0:0 port 4, loses 100"),
            "{causes}"
        );

        let partial = fault(
            0.4 * outbound,
            0.4 * inbound,
            Victims::Data,
            LossPattern::Random,
        );
        let (took, _) = avoid_in(fold, partial, Some(Load::even(200)), seed);
        assert!(took <= 2 * limit, "seed {seed}: {took:?}");
    }
}

#[test]
fn heavy_loss_is_avoided_no_later_than_light_loss() {
    for load in idle_and_loaded() {
        let slowest = |loss: f64| {
            let times = (24..27).map(|seed| {
                let [outbound, inbound] =
                    [[0.0, loss], [loss, 0.0], [loss, loss]][seed as usize % 3];
                let lossy = fault(outbound, inbound, Victims::All, LossPattern::Random);
                // Such a link loses its hellos, and may come up by chance until it is damped.
                if loss >= 0.9 {
                    let (mut sim, data) = impaired(true, lossy, load, seed);
                    return sim.run_with_data(&data, 30 * SECOND, is_avoided).unwrap();
                }
                let (took, causes) = avoid(lossy, load, seed);
                if loss < 0.5 {
                    assert_names_only_the_bad_cable(&causes, "traffic goes round it");
                }
                took
            });
            times.max().unwrap()
        };
        let light = slowest(0.02);
        for loss in [0.2, 0.4, 0.6, 0.7, 0.8, 0.95] {
            let took = slowest(loss);
            let limit = if loss < 0.5 { 3 * SECOND } else { light };
            assert!(took <= light.min(limit), "{loss}, {load:?}: {took:?}");
        }
    }
}

/// Such loss also takes links down, and they must not be used each time that they come back.
#[test]
fn a_cable_that_loses_most_frames_stays_out_of_use() {
    let mut used = Vec::new();
    for (seed, loss) in (0..).zip([0.7, 0.8, 0.9, 0.97].map(|it| [it; 3]).concat()) {
        let [outbound, inbound] = [[0.0, loss], [loss, 0.0], [loss, loss]][seed as usize % 3];
        let mut sim = settled(4, 2, seed);
        let data = conversation(&sim, BAD);
        sim.cables.load = Load::even(100);
        let lossy = fault(outbound, inbound, Victims::All, LossPattern::Random);
        sim.cables.impairments.insert(BAD, lossy);
        sim.run_with_data(&data, 5 * SECOND, |_| false);
        let mut looks = 0;
        sim.run_with_data(&data, 30 * SECOND, |sim| {
            looks += u32::from(data.iter().any(|&(from, to)| sim.uses_link(from, to)));
            false
        });
        used.push((looks, causes(&sim, 0)));
    }
    assert!(used.iter().all(|(looks, _)| *looks == 0), "{used:#?}");
}

/// The cable's server loses most of its neighbours in the middle of its check.
#[test]
fn loss_that_breaks_sessions_is_still_proved() {
    for seed in 0..12 {
        let lossy = fault(0.7, 0.7, Victims::All, LossPattern::Random);
        let (took, _) = avoid(lossy, Some(Load::even(100)), seed);
        assert!(took <= 4 * SECOND, "seed {seed}: {took:?}");
    }
}

#[test]
fn a_link_that_loses_every_frame_of_one_length_is_pinned_on_its_cable() {
    for (seed, fold, limit) in limits(6) {
        let [outbound, inbound] = [[0.0, 1.0], [1.0, 0.0], [1.0, 1.0]][seed as usize % 3];
        let band = fault(
            outbound,
            inbound,
            Victims::Lengths(700, 900),
            LossPattern::Random,
        );
        let load = Load {
            lengths: [800; 2],
            ..Load::even(200)
        };
        let (took, causes) = avoid_in(fold, band, Some(load), seed);
        assert!(took <= limit, "seed {seed}: {took:?}");
        assert_names_only_the_bad_cable(&causes, "traffic goes round it");
    }
}

#[test]
fn loss_of_any_pattern_or_size_is_named_however_busy_the_link() {
    let cases = [
        (0.1, Victims::All, LossPattern::Outages(200 * MS)),
        (0.1, Victims::All, LossPattern::Outages(SECOND)),
        (0.1, Victims::All, LossPattern::Runs(100)),
        (0.25, Victims::All, LossPattern::Runs(4)),
        (0.3, Victims::Unicast, LossPattern::Random),
        (0.3, Victims::Lengths(1200, 1514), LossPattern::Random),
        (1.0, Victims::Lengths(700, 900), LossPattern::Random),
    ];
    for (loss, victims, pattern) in cases {
        for (seed, rate) in (0..).zip(RATES) {
            let load = Load {
                lengths: [1514, 800],
                ..Load::even(rate)
            };
            let (_, causes) = avoid(fault(loss, loss, victims, pattern), Some(load), seed);
            assert!(
                causes.contains("of 1:01, to sw0:0 port 4, loses"),
                "{causes}"
            );
        }
    }
}

#[test]
fn loss_between_two_ports_alone_is_avoided_and_pinned_on_neither_cable() {
    for seed in 0..4 {
        let other = neighbors(&settled(4, 2, seed), BAD)[0];
        let lossy = fault(0.2, 0.0, Victims::With(other), LossPattern::Random);
        let (_, causes) = avoid(lossy, Some(Load::even(1000)), seed);
        let is_hedged = |cause: &str| cause.contains("that does, or the switch");
        assert!(causes.split("; ").all(is_hedged), "{causes}");
    }
}

#[test]
fn a_link_is_used_again_once_it_carries_every_frame() {
    for victims in [Victims::Unicast, Victims::Lengths(1415, 1514)] {
        let mut sim = settled(4, 2, 1);
        let impairment = fault(1.0, 1.0, victims, LossPattern::Random);
        sim.cables.impairments.insert(BAD, impairment);
        assert!(sim.run_with_data(&[], 2 * SECOND, is_avoided).is_some());
        let is_used = |sim: &mut Sim| !is_avoided(sim);
        assert_eq!(sim.run_with_data(&[], 20 * SECOND, is_used), None);
        sim.cables.impairments.clear();
        sim.run(SECOND);
        assert_eq!(causes(&sim, 0), [""; 0]);
        assert_exact(&mut sim, "repaired");
    }
}

#[test]
fn answers_do_not_keep_up_a_link_that_passes_no_broadcast() {
    let mut sim = settled(4, 2, 1);
    let deaf = fault(0.0, 1.0, Victims::Broadcast, LossPattern::Random);
    sim.cables.impairments.insert(BAD, deaf);
    sim.run(8 * SECOND);
    assert_names_only_the_bad_cable(&causes(&sim, 0).join("; "), "nothing is heard");
}

#[test]
fn a_nic_too_small_for_ipv6_is_avoided_and_limits_no_other_link() {
    let mut sim = settled(4, 2, 2);
    let mac = sim.mac(BAD);
    let set_mtu = |sim: &mut Sim, mtu| {
        sim.with(BAD.0, |node, now| {
            node.set_nic(
                BAD.1,
                Some(Nic {
                    mac,
                    mtu,
                    fold_obstacle: None,
                    takes_folded_udp: true,
                }),
                now,
            )
        });
        sim.run(SECOND);
    };
    set_mtu(&mut sim, 1200);
    assert_names_only_the_bad_cable(&causes(&sim, 0).join("; "), "too small for IPv6");
    assert!(problems(&sim, BAD.0.0).ends_with("goes round it: raise it to 1298 at least"));
    for (from, to) in all_links(&sim) {
        let is_small = from == BAD || to == BAD;
        assert_eq!(sim.uses_link(from, to), !is_small);
        let port_state = &report(&sim, from.0).0.neighbors[from.1];
        assert!(from == BAD || port_state.common_mtu() == 1500);
    }
    set_mtu(&mut sim, 1500);
    assert_eq!(causes(&sim, 0), [""; 0]);
}

fn random_fault(rng: &mut fastrand::Rng) -> Impairment {
    let share = rng.choice([0.03, 0.1, 0.2, 0.4, 0.6]).unwrap();
    let (loss, victims, pattern) = match rng.u32(..7) {
        0 => (1.0, Victims::Unicast, LossPattern::Random),
        1 => (1.0, Victims::Lengths(1415, 1514), LossPattern::Random),
        2 => (1.0, Victims::Data, LossPattern::Random),
        3 => (share, Victims::Lengths(1000, 1514), LossPattern::Random),
        4 => (
            share,
            Victims::All,
            LossPattern::Outages(MS * rng.u32(50..300)),
        ),
        5 => (share, Victims::All, LossPattern::Runs(rng.u32(30..100))),
        _ => (share, Victims::All, LossPattern::Random),
    };
    let [outbound, inbound] = rng.choice([[0.0, loss], [loss, 0.0], [loss; 2]]).unwrap();
    fault(outbound, inbound, victims, pattern)
}

/// Gives a loaded fabric grey faults, one for each eight servers at most and one for a switch, and
/// overloads a sound port too.
fn grey_storm(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (n, k) = rng.choice([(4, 2), (4, 2), (6, 2), (4, 3)]).unwrap();
    let mut sim = settled(n, k, seed);
    sim.cables.load = Load::even(rng.choice([50, 100, 200]).unwrap());
    let data = all_links(&sim);
    let mut switches = Vec::from_iter(sim.fabric.switches());
    rng.shuffle(&mut switches);
    let seat = |rng: &mut fastrand::Rng| rng.u32(..n) as u8;
    let full = sim.fabric.seated(switches[0], seat(&mut rng));
    let congestion = Some(Congestion::Queue {
        rate: 1e6,
        limit: 15_000,
    });
    let overload = Impairment {
        congestion,
        ..Impairment::default()
    };
    sim.cables.impairments.insert(full, overload);
    let mut faulty = BTreeSet::new();
    for &switch in &switches[1..=rng.usize(1..=sim.fabric.server_count() as usize / 8)] {
        let nic = sim.fabric.seated(switch, seat(&mut rng));
        sim.cables.impairments.insert(nic, random_fault(&mut rng));
        faulty.insert(nic);
        sim.run_with_data(&data, MS * rng.u32(..2000), |_| false);
    }
    // Short outages usually take ten seconds to prove, but a minute if the first checks miss them.
    sim.run_with_data(&data, 90 * SECOND, is_avoided);
    sim.run_with_data(&data, 8 * SECOND, |_| false);

    let context = format!(
        "seed {seed}, {:?}: {:?}",
        sim.cables.impairments,
        causes(&sim, 0)
    );
    sim.counts_grey_faults = true;
    for from in live(&sim) {
        for (to, distance) in sim.fabric.servers().zip(sim.true_distances(from)) {
            let is_delivered = sim.deliver(from, to, rng.u32(..)).is_ok();
            assert!(
                is_delivered || distance.is_none(),
                "{from:?} to {to:?}, {context}"
            );
        }
        let diagnosis = diagnose(report(&sim, from).faults, from);
        for fault in diagnosis.faults {
            let server = fault
                .server
                .and_then(|it| sim.fabric.parse_server(&it).ok());
            let is_faulty =
                |nic: &NicId| Some(nic.0) == server && fault.port.is_none_or(|it| it == nic.1);
            assert!(faulty.iter().any(is_faulty), "{}, {context}", fault.cause);
        }
    }
}

#[test]
fn random_grey_faults_end_with_every_connected_pair_delivering_and_no_sound_cable_named() {
    (0..24).for_each(grey_storm);
}

#[test]
#[ignore = "takes minutes; CI has time for the first 24 seeds"]
fn more_storms_of_grey_faults() {
    (24..400).for_each(grey_storm);
}
