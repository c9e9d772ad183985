//! Lossy cables: how soon they are named, what goes round them, and when they are taken back.

use dpillar_diagnostics::CableUse;
use dpillar_protocol::{CheckVerdict, LossSettings};
use dpillar_wire::control::{LinkReport, LossRate};

use super::checks::*;
use super::*;

const BAD: NicId = (Server(5), Port::Left);
const MINUTE: Duration = Duration::from_secs(60);

fn started(n: u32, k: u32, seed: u64) -> Sim {
    let mut sim = Sim::new(Fabric::new(n, k).unwrap(), seed);
    sim.start_all();
    sim.run(3 * SECOND);
    sim
}

fn impair(sim: &mut Sim, nic: NicId, outbound: f64, inbound: f64) {
    let impairment = Impairment {
        outbound,
        inbound,
        ..Impairment::default()
    };
    sim.cables.impairments.insert(nic, impairment);
}

/// The cables that server 0 knows to be lossy, and whether each is avoided.
fn named(sim: &Sim) -> Vec<(NicId, bool)> {
    let map = sim.node(Server(0)).unwrap().faults();
    let is_avoided = |(server, port)| {
        let (switch, seat) = sim.fabric.cable(server, port);
        map.avoided_seats(switch).contains(seat)
    };
    let nics = map.lossy_cables().map(|(nic, _)| (nic.server, nic.port));
    nics.map(|nic| (nic, is_avoided(nic))).collect()
}

#[track_caller]
fn await_named(sim: &mut Sim, expected: &[(NicId, bool)]) {
    let took = sim.run_with_data(&[], MINUTE, |sim| named(sim) == expected);
    assert!(took.is_some(), "{:?}", causes(sim, 0));
    sim.run(SECOND / 10);
}

/// Asserts that every pair of running servers is delivered, and returns whether any of their paths
/// crosses this NIC's cable.
#[track_caller]
fn is_crossed(sim: &mut Sim, (server, port): NicId) -> bool {
    let beyond: Vec<_> = neighbors(sim, (server, port))
        .iter()
        .map(|it| it.0)
        .collect();
    let mut crossed = false;
    for from in live(sim) {
        for to in live(sim) {
            let path = sim.deliver(from, to, from.0 * 31 + to.0).unwrap();
            let is_over =
                |hop: &[Server]| hop.contains(&server) && hop.iter().any(|it| beyond.contains(it));
            crossed |= path.windows(2).any(is_over);
        }
    }
    crossed
}

#[test]
fn two_percent_either_way_is_named_and_avoided_in_time_and_no_other_cable_is_blamed() {
    for seed in 0..24 {
        let mut sim = started(4, 2, seed);
        let [outbound, inbound] = [[0.02, 0.0], [0.0, 0.02], [0.02, 0.02]][seed as usize % 3];
        let (data, limit) = match seed % 2 {
            0 => (conversation(&sim, BAD).to_vec(), 10 * SECOND),
            _ => (Vec::new(), MINUTE),
        };
        sim.run_with_data(&data, 100 * MS * (20 + seed as u32), |_| false);
        impair(&mut sim, BAD, outbound, inbound);
        let took = sim.run_with_data(&data, limit, |sim| named(sim) == [(BAD, true)]);
        assert!(took.is_some(), "seed {seed}: {:?}", causes(&sim, 0));
        sim.run_with_data(&data, 5 * SECOND, |_| false);
        assert_eq!(named(&sim), [(BAD, true)], "seed {seed}");
        let loss = sim
            .node(Server(0))
            .unwrap()
            .faults()
            .cable_loss(BAD.0, BAD.1)
            .unwrap();
        for (measured, true_loss) in [(loss.outbound, outbound), (loss.inbound, inbound)] {
            let error = (measured.fraction() - true_loss).abs();
            assert!(error <= true_loss * 0.75, "seed {seed}: {loss:?}");
        }
    }
}

#[test]
fn each_end_of_a_link_knows_its_loss_in_each_direction() {
    let mut sim = started(4, 3, 1);
    sim.settings.loss.threshold = None;
    sim.start_all();
    let data = conversation(&sim, BAD);
    impair(&mut sim, BAD, 0.05, 0.0);
    sim.run_with_data(&data, 15 * SECOND, |_| false);
    let seen_by = |at: NicId, other: NicId| {
        let neighbors = report(&sim, at.0).neighbors().into_iter();
        let link = { neighbors }
            .find(|it| it.server == sim.fabric.name(other.0))
            .unwrap();
        assert_eq!(link.sent_frames_per_second, 1000);
        [link.loss_out, link.loss_in].map(|loss| (loss.unwrap().fraction() * 100.0).round())
    };
    assert_eq!(seen_by(data[0].0, data[0].1), [5.0, 0.0]);
    assert_eq!(seen_by(data[0].1, data[0].0), [0.0, 5.0]);
    assert_eq!(causes(&sim, 0), [""; 0]);
}

#[test]
fn traffic_goes_round_a_lossy_cable_until_its_server_needs_it() {
    let mut sim = started(4, 3, 2);
    impair(&mut sim, BAD, 0.03, 0.03);
    await_named(&mut sim, &[(BAD, true)]);
    assert!(!is_crossed(&mut sim, BAD));
    let [cause] = &causes(&sim, 0)[..] else {
        panic!("{:?}", causes(&sim, 0))
    };
    assert!(
        cause.starts_with("the left cable of 0:101, to sw2:01 port 4, loses "),
        "{cause}"
    );
    assert!(cause.ends_with("traffic goes round it"), "{cause}");
    assert!(problems(&sim, BAD.0.0).ends_with("reseat or replace it"));

    sim.set_cable(BAD.0, Port::Right, CableCondition::Cut);
    let (switch, seat) = sim.fabric.cable(BAD.0, BAD.1);
    let own_map = sim.node(BAD.0).unwrap().faults();
    assert_eq!(
        own_map.outages().links(switch, seat).len(),
        3,
        "it is back in use at once"
    );
    sim.run(SECOND);
    assert!(is_crossed(&mut sim, BAD));
    assert_eq!(named(&sim), [(BAD, false)]);
    assert_eq!(
        report(&sim, BAD.0).lossy_cable(BAD.1).unwrap().usage,
        CableUse::Needed
    );

    sim.set_cable(BAD.0, Port::Right, CableCondition::Whole);
    await_named(&mut sim, &[(BAD, true)]);
}

#[test]
fn of_two_lossy_cables_a_server_keeps_one() {
    let mut sim = started(4, 3, 3);
    let other = (BAD.0, Port::Right);
    impair(&mut sim, BAD, 0.05, 0.05);
    impair(&mut sim, other, 0.05, 0.05);
    sim.run(MINUTE / 2);
    let avoided = named(&sim).iter().map(|it| it.1).collect::<BTreeSet<_>>();
    assert_eq!(avoided, [false, true].into());
    assert_ne!(is_crossed(&mut sim, BAD), is_crossed(&mut sim, other));
}

#[test]
fn an_avoided_cable_is_taken_in_exchange_for_a_far_worse_one() {
    let mut sim = started(4, 2, 11);
    let other = (BAD.0, Port::Right);
    impair(&mut sim, BAD, 0.02, 0.02);
    await_named(&mut sim, &[(BAD, true)]);
    impair(&mut sim, other, 0.1, 0.1);
    await_named(&mut sim, &[(BAD, false), (other, true)]);
}

#[test]
fn a_lossy_cable_is_used_again_before_the_only_way_round_it_stops() {
    let mut sim = started(2, 6, 12);
    let bad = (Server(1), Port::Left);
    impair(&mut sim, bad, 0.05, 0.05);
    sim.run(MINUTE / 2);
    assert!(!is_crossed(&mut sim, bad));
    sim.with(Server(3), |node, _| node.set_drained(true));
    sim.run(SECOND / 2);
    assert_eq!(
        sim.deliver(Server(1), Server(0), 0),
        Ok(vec![Server(1), Server(0)])
    );
}

#[test]
fn neither_the_load_nor_the_settings_of_neighbours_hide_a_lossy_cable() {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 13);
    sim.settings.loss.threshold = Some(0.2.into());
    sim.start_all();
    sim.settings.loss = LossSettings::default();
    sim.start(BAD.0);
    let [sender, full, _] = neighbors(&sim, BAD)[..] else {
        panic!("a switch has four ports")
    };
    sim.with(full.0, |node, _| node.set_speed(full.1, Some(13_000_000)));
    sim.run_with_data(&[(sender, full)], MINUTE, |_| false);
    impair(&mut sim, BAD, 0.02, 0.0);
    let took = sim.run_with_data(&[(sender, full)], MINUTE, |sim| named(sim) == [(BAD, true)]);
    assert!(took.is_some());
}

#[test]
fn the_slight_loss_of_a_neighbour_does_not_keep_a_repaired_cable_out_of_use() {
    let mut sim = started(4, 2, 14);
    let neighbor = neighbors(&sim, BAD)[0];
    impair(&mut sim, BAD, 0.03, 0.03);
    await_named(&mut sim, &[(BAD, true)]);
    impair(&mut sim, BAD, 0.0, 0.0);
    impair(&mut sim, neighbor, 0.006, 0.006);
    await_named(&mut sim, &[]);
}

#[test]
fn no_mixture_of_lossy_and_cut_cables_leaves_a_server_cut_off_by_avoidance() {
    let mut avoided = 0;
    for seed in 0..8 {
        let mut sim = started([2, 4][seed as usize % 2], 3, seed);
        let random_nic = |sim: &mut Sim| {
            let server = Server(sim.rng.u32(..sim.fabric.server_count()));
            (server, Port::BOTH[sim.rng.usize(..2)])
        };
        for _ in 0..=sim.fabric.server_count() / 3 {
            let nic = random_nic(&mut sim);
            impair(&mut sim, nic, 0.04, 0.04);
        }
        sim.run(15 * SECOND);
        for _ in 0..4 {
            let (server, port) = random_nic(&mut sim);
            sim.set_cable(server, port, CableCondition::Cut);
            sim.run(SECOND);
            avoided += named(&sim).iter().filter(|it| it.1).count();
            for from in live(&sim) {
                for (to, distance) in sim.fabric.servers().zip(sim.true_distances(from)) {
                    let delivered = sim.deliver(from, to, 1).is_ok();
                    assert_eq!(
                        delivered,
                        distance.is_some(),
                        "seed {seed}: {from:?} to {to:?}"
                    );
                }
            }
        }
    }
    assert!(avoided > 20, "{avoided}");
}

#[test]
fn two_servers_alone_on_a_switch_cannot_tell_whose_cable_it_is_and_say_so() {
    let mut sim = started(2, 4, 4);
    let bad = (Server(2), Port::Left);
    impair(&mut sim, bad, 0.05, 0.05);
    sim.run(MINUTE / 2);
    let causes = causes(&sim, 0);
    assert!(
        causes.len() == 2
            && causes
                .iter()
                .all(|it| it.contains("unless it is the cable of")),
        "{causes:?}"
    );
    assert!(!is_crossed(&mut sim, bad));
}

#[test]
fn a_clean_cable_is_taken_back_and_each_relapse_doubles_the_wait() {
    let mut sim = started(4, 2, 5);
    for hold_down in [30, 60, 120].map(Duration::from_secs) {
        impair(&mut sim, BAD, 0.03, 0.03);
        await_named(&mut sim, &[(BAD, true)]);
        impair(&mut sim, BAD, 0.0, 0.0);
        sim.run(12 * SECOND);
        assert!(causes(&sim, 0)[0].contains("now tests clean"));
        assert!(causes(&sim, 0)[0].ends_with("until then, traffic goes round it"));
        assert!(!problems(&sim, BAD.0.0).contains("replace"));
        let took = sim.run_with_data(&[], 3 * MINUTE, |sim| causes(sim, 0).is_empty());
        let took = took.map(|rest| rest + 12 * SECOND);
        let expected = hold_down - 5 * SECOND..hold_down + 12 * SECOND;
        assert!(expected.contains(&took.unwrap()), "{took:?}");
        assert_exact(&mut sim, "taken back");
    }
}

#[test]
fn a_cable_that_hovers_below_the_threshold_stays_as_it_was() {
    let mut sim = started(4, 2, 6);
    let data = conversation(&sim, BAD);
    impair(&mut sim, BAD, 0.004, 0.004);
    assert_eq!(
        sim.run_with_data(&data, 3 * MINUTE, |sim| !named(sim).is_empty()),
        None
    );
    impair(&mut sim, BAD, 0.03, 0.03);
    await_named(&mut sim, &[(BAD, true)]);
    impair(&mut sim, BAD, 0.006, 0.006);
    assert_eq!(
        sim.run_with_data(&data, 3 * MINUTE, |sim| named(sim) != [(BAD, true)]),
        None
    );
}

#[test]
fn the_settings_take_effect_on_a_reload() {
    let mut sim = started(4, 3, 7);
    let reload = |sim: &mut Sim, change: fn(&mut LossSettings)| {
        let mut settings = Settings {
            identity: BAD.0,
            ..sim.settings.clone()
        };
        change(&mut settings.loss);
        sim.with(BAD.0, |node, now| node.reconfigure(settings, now));
    };
    reload(&mut sim, |loss| loss.threshold = Some(0.1.into()));
    impair(&mut sim, BAD, 0.03, 0.03);
    sim.run(MINUTE / 2);
    assert_eq!(named(&sim), []);
    reload(&mut sim, |loss| loss.avoid = false);
    await_named(&mut sim, &[(BAD, false)]);
    sim.run(SECOND);
    assert_exact(&mut sim, "not avoided");
    assert!(problems(&sim, BAD.0.0).contains("loss.avoid is off"));
    reload(&mut sim, |_| ());
    await_named(&mut sim, &[(BAD, true)]);
    reload(&mut sim, |loss| loss.threshold = None);
    sim.run(SECOND);
    assert_eq!(causes(&sim, 0), [""; 0]);
}

#[test]
fn congestion_on_every_port_is_checked_with_a_back_off_and_names_no_cable() {
    let mut sim = started(4, 2, 1);
    let data = all_links(&sim);
    sim.cables.load = Load::even(333);
    let impairment = Impairment {
        congestion: Some(Congestion::Queue {
            rate: 1e7,
            limit: 62_000,
        }),
        ..Impairment::default()
    };
    for &(_, nic) in &data {
        sim.cables.impairments.insert(nic, impairment);
    }
    sim.log = Some(Vec::new());
    sim.run_with_data(&data, MINUTE, |_| false);
    assert_eq!(verdicts(&sim, CheckVerdict::Lossy), 0);
    let checks = verdicts(&sim, CheckVerdict::Congested) / sim.cables.impairments.len();
    assert!((2..=10).contains(&checks), "{checks}");
}

#[test]
fn loss_on_a_port_at_its_line_rate_is_not_held_against_the_cable() {
    let mut sim = started(4, 2, 8);
    let data = conversation(&sim, BAD);
    sim.with(BAD.0, |node, _| node.set_speed(BAD.1, Some(13_000_000)));
    impair(&mut sim, BAD, 0.0, 0.05);
    assert_eq!(
        sim.run_with_data(&data, MINUTE, |sim| !named(sim).is_empty()),
        None
    );
    await_named(&mut sim, &[(BAD, true)]);
}

#[test]
fn loss_in_an_overflowing_nic_is_not_held_against_the_cable() {
    let mut sim = started(4, 2, 15);
    let data = conversation(&sim, BAD);
    impair(&mut sim, BAD, 0.0, 0.1);
    for _ in 0..60 {
        assert_eq!(
            sim.run_with_data(&data, SECOND, |sim| !named(sim).is_empty()),
            None
        );
        sim.cables.overflow_ring(BAD);
    }
    await_named(&mut sim, &[(BAD, true)]);
}

#[test]
fn test_frames_are_full_sized_unless_there_is_a_queue_on_the_way() {
    for (delay, least, most) in [(MS / 10, 0.9, 1.0), (100 * MS, 0.0, 0.0)] {
        let mut sim = started(4, 2, 16);
        sim.jitter = delay;
        sim.log = Some(Vec::new());
        impair(&mut sim, BAD, 0.03, 0.03);
        sim.run(MINUTE / 3);
        let lengths = sim
            .log
            .iter()
            .flatten()
            .filter_map(|(_, output)| match output {
                Output::Send(_, frame) if Frame::is_train(frame) => Some(frame.len()),
                _ => None,
            });
        let (full, short): (Vec<_>, Vec<_>) = lengths.partition(|&length| length == 1514);
        let share = full.len() as f64 / (full.len() + short.len()) as f64;
        assert!((least..=most).contains(&share), "{delay:?}: {share}");
    }
}

#[test]
fn a_healthy_fabric_sends_no_test_frame_under_load_or_after_a_stall() {
    let mut sim = started(4, 2, 9);
    let data = conversation(&sim, BAD);
    sim.log = Some(Vec::new());
    for stall in [50, 150, 250].map(Duration::from_millis) {
        sim.run_with_data(&data, 5 * SECOND, |_| false);
        sim.pause(BAD.0, stall / 2);
    }
    sim.run_with_data(&data, 5 * SECOND, |_| false);
    let is_test =
        |(_, it): &(_, Output)| matches!(it, Output::Send(_, frame) if Frame::is_train(frame));
    assert!(!sim.log.iter().flatten().any(is_test));
}

#[test]
fn any_server_can_be_asked_for_its_busiest_and_lossiest_links() {
    let mut sim = started(12, 2, 10);
    let busy = neighbors(&sim, (BAD.0, Port::Right))[10];
    let lossy = neighbors(&sim, BAD)[10];
    impair(&mut sim, lossy, 0.1, 0.0);
    sim.run_with_data(&[((BAD.0, Port::Right), busy)], 4 * SECOND, |_| false);
    let ask = |sim: &mut Sim| -> Option<LinkReport> {
        sim.log = Some(Vec::new());
        sim.with(Server(0), |node, now| node.query_links(BAD.0, 7, now));
        sim.run(10 * MS);
        sim.log
            .take()?
            .into_iter()
            .find_map(|(_, output)| match output {
                Output::LinkReport(report) => Some(report),
                _ => None,
            })
    };
    sim.cables.impairments.clear();
    let report = ask(&mut sim).unwrap();
    let seat = |(server, port)| sim.fabric.cable(server, port).1;
    let [first, second, ..] = report.links[..] else {
        panic!("{report:?}")
    };
    assert_eq!((report.id, report.links.len()), (7, 16));
    assert!(
        (first.port, first.seat) == (BAD.1, seat(lossy)) && first.loss_in > Some(LossRate::NONE)
    );
    assert_eq!(
        (second.port, second.seat, second.rates.sent),
        (Port::Right, seat(busy), 12_112_000)
    );
    assert_eq!(report.ports[Port::Right].sent, 12_112_000);
    sim.kill(BAD.0);
    sim.run(SECOND);
    assert_eq!(ask(&mut sim), None);
}
