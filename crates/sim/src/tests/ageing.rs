//! Tests that the fault map corrects itself: a false record is overruled whatever its sequence
//! number, and a record ages out once its reporters are gone.

use dpillar_protocol::faults::map::{Statement, WITHDRAWAL_LIFE};
use dpillar_protocol::faults::{FLUSH, MAX_AGE, UPPER_HALF};
use dpillar_topology::SeatSet;
use dpillar_wire::control::{Finding, Frame, Message, Record, Subject, Symptom};

use super::checks::*;
use super::*;

/// The ends of both halves of the sequence numbers.
const SEQUENCES: [u64; 6] = [
    9,
    UPPER_HALF - 2,
    UPPER_HALF - 1,
    UPPER_HALF,
    FLUSH - 1,
    FLUSH,
];
/// The switch on the right of server 0, which has its seat 0.
const SWITCH: Subject = Subject::Switch(Switch(0));
/// Types of frame, as indices of [`Sim::traffic`].
const HELLO: usize = 16;
const RECORDS: usize = 19;

fn record(subject: Subject, symptom: Symptom, of: SeatSet, sequence: u64) -> Record {
    Record {
        symptom,
        ..Statement::withdrawal(subject, of).numbered(sequence)
    }
}

/// Records that are each false in a healthy fabric.
fn false_records(sequence: u64) -> Vec<Record> {
    let server = Subject::Server(Server(0));
    let all = SeatSet::all(4);
    vec![
        record(SWITCH, Symptom::NO_CARRIER, SeatSet::only(0), sequence),
        record(SWITCH, Symptom(255), all, sequence),
        Record {
            reaches: all,
            ..record(SWITCH, Symptom::FLAPPING, all, sequence)
        },
        record(server, Symptom::DRAINED, SeatSet::only(0), sequence),
        record(server, Symptom(255), all, sequence),
        Record {
            findings: vec![Finding::Swapped { server: Server(2) }],
            ..record(server, Symptom::FINDINGS, SeatSet::only(1), sequence)
        },
    ]
}

/// Has a server far from server 0 send a record that it does not hold itself.
fn forge(sim: &mut Sim, record: &Record) {
    for port in Port::BOTH {
        let message = Message::Records(vec![record.clone()]);
        sim.with(Server(7), |node, _| node.broadcast(port, message));
    }
}

fn maps(sim: &Sim) -> impl Iterator<Item = &dpillar_protocol::FaultMap> {
    live(sim)
        .into_iter()
        .map(|it| sim.node(it).unwrap().faults())
}

fn is_well(sim: &Sim) -> bool {
    maps(sim).all(|map| map.digest() == 0)
}

fn knows_cut(map: &dpillar_protocol::FaultMap) -> bool {
    map.outages().links(Switch(0), 0).is_empty()
}

#[test]
fn a_false_record_of_any_number_is_withdrawn_and_hinders_no_later_news() {
    for record in SEQUENCES.into_iter().flat_map(false_records) {
        let mut sim = running(4, 2);
        forge(&mut sim, &record);
        sim.run(50 * MS);
        assert!(is_well(&sim), "{record:?}");

        sim.set_cable(Server(0), Port::Right, CableCondition::Cut);
        sim.with(Server(0), |node, _| node.set_drained(true));
        sim.run(10 * MS);
        let knows = |map| knows_cut(map) && map.outages().is_drained(Server(0));
        assert!(maps(&sim).all(knows), "{record:?}");

        sim.set_cable(Server(0), Port::Right, CableCondition::Whole);
        sim.with(Server(0), |node, _| node.set_drained(false));
        sim.run(WITHDRAWAL_LIFE + SECOND);
        assert_exact(&mut sim, "repaired");
        assert!(maps(&sim).all(|map| map.is_empty()), "{record:?}");
    }
}

#[test]
fn a_false_withdrawal_of_any_number_hides_no_fault() {
    for sequence in SEQUENCES {
        let mut sim = running(4, 2);
        sim.set_cable(Server(0), Port::Right, CableCondition::Cut);
        sim.run(SECOND);
        forge(
            &mut sim,
            &record(SWITCH, Symptom::WELL, SeatSet::all(4), sequence),
        );
        sim.run(50 * MS);
        // Through the expiry of every withdrawal and flush.
        while sim.now < 3 * WITHDRAWAL_LIFE {
            assert!(maps(&sim).all(knows_cut), "{sequence} at {:?}", sim.now);
            sim.run(5 * MS);
        }
    }
}

#[test]
fn any_series_of_false_records_is_corrected_in_the_end() {
    for seed in 0..40 {
        let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), seed);
        sim.start_all();
        sim.loss = 0.02;
        for _ in 0..12 {
            let sequence = sim.rng.choice(SEQUENCES).unwrap();
            let record = sim.rng.choice(false_records(sequence)).unwrap();
            forge(&mut sim, &record);
            let pause = sim.rng.choice([0, 1, 200]).unwrap();
            sim.run(pause * MS);
        }
        sim.loss = 0.0;
        // A record at the top of the lower half cannot be overruled until any flush has expired.
        // That wait can come twice for each of the three groups of seats that a server corrects.
        let limit = sim.now + 6 * 2 * WITHDRAWAL_LIFE;
        sim.run(SECOND);
        while !is_well(&sim) {
            assert!(sim.now < limit, "seed {seed}");
            sim.run(SECOND);
        }
        sim.run(WITHDRAWAL_LIFE + SECOND);
        assert!(maps(&sim).all(|map| map.is_empty()), "seed {seed}");
    }
}

/// A fabric with rare hellos, in which many minutes are quick to simulate.
fn slow_fabric() -> Sim {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 1);
    sim.settings.timers.interval = SECOND;
    sim.start_all();
    sim
}

#[test]
fn the_records_of_servers_that_are_gone_age_out_and_no_fault_flickers() {
    let mut sim = slow_fabric();
    let gone = Subject::Server(Server(0));
    // Its neighbours on the right leave it to its own record to say that those links are down.
    sim.set_cable(Server(0), Port::Right, CableCondition::Cut);
    sim.with(Server(0), |node, _| node.set_drained(true));
    sim.with(Server(2), |node, _| node.set_drained(true));
    sim.set_cable(Server(3), Port::Left, CableCondition::Cut);
    sim.run(SECOND);
    sim.kill(Server(0));
    sim.run(5 * SECOND);
    forge(
        &mut sim,
        &record(gone, Symptom(255), SeatSet::only(3), FLUSH - 1),
    );
    sim.run(MAX_AGE - 10 * SECOND);
    assert!(maps(&sim).all(|map| map.faulty(gone).count() == 2));

    let before = sim.node(Server(1)).unwrap().faults().outages().clone();
    sim.log = Some(Vec::new());
    sim.run(60 * SECOND);
    assert!(maps(&sim).all(|map| map.records(gone).is_empty()));
    for (_, output) in sim.log.take().unwrap() {
        if let Output::Send(_, bytes) = output
            && let Ok(frame) = Frame::decode(&bytes, sim.fabric, &Keyring::default())
            && let Message::Records(records) = frame.message
        {
            assert!(records.iter().all(|it| it.subject == gone), "{records:?}");
        }
    }

    // What is true needs no refreshing either.
    let sent = sim.traffic[RECORDS];
    sim.run(2 * MAX_AGE);
    assert_eq!(sim.traffic[RECORDS], sent);
    let mut expected = dpillar_routing::outages::Outages::clone(&before);
    expected.set_drained(Server(0), false);
    assert!(maps(&sim).all(|map| **map.outages() == expected));
}

#[test]
fn what_lies_beyond_a_partition_ages_out_and_comes_back_with_it() {
    let mut sim = Sim::new(Fabric::new(2, 8).unwrap(), 1);
    sim.settings.timers.interval = SECOND;
    sim.start_all();
    sim.kill(Server(6));
    sim.run(5 * SECOND);
    let cut = |sim: &mut Sim, cable| {
        sim.set_cable(Server(3), Port::Right, cable);
        sim.set_cable(Server(0), Port::Left, cable);
    };
    cut(&mut sim, CableCondition::Cut);
    let knows_of_it = |sim: &Sim| {
        let outages = sim.node(Server(1)).unwrap().faults().outages();
        outages.damaged().any(|switch| switch == Switch(5))
    };
    sim.run(MAX_AGE - SECOND);
    assert!(knows_of_it(&sim));
    sim.run(60 * SECOND);
    assert!(!knows_of_it(&sim));
    assert_exact(&mut sim, "apart");
    cut(&mut sim, CableCondition::Whole);
    sim.run(5 * SECOND);
    assert!(knows_of_it(&sim));
    assert_exact(&mut sim, "together");
}

#[test]
fn another_server_reports_the_findings_of_one_that_has_left() {
    let mut sim = running(4, 2);
    let reporters = |sim: &Sim| Vec::from_iter(sim.node(Server(7)).unwrap().faults().reporters());
    sim.switching.join(Switch(0), Switch(1));
    sim.run(SECOND);
    assert_eq!(reporters(&sim), [Server(0), Server(2)]);
    sim.with(Server(0), |node, now| node.leave(now));
    sim.run(SECOND);
    let map = sim.node(Server(7)).unwrap().faults();
    let linked = map.reporters().filter(|&server| map.has_a_link(server));
    assert_eq!(Vec::from_iter(linked), [Server(1), Server(2)]);
}

#[test]
fn a_healthy_fabric_sends_nothing_but_hellos_three_proofs_and_two_timings_in_two_periods_on_each_port()
 {
    let mut sim = slow_fabric();
    let before = sim.traffic;
    sim.run(2 * MAX_AGE);
    let [hellos, challenges, answers] =
        [0, 1, 2].map(|after| sim.traffic[HELLO + after].0 - before[HELLO + after].0);
    let segments = [1, 2].map(|version| sim.traffic[version].0 - before[version].0);
    assert_eq!(segments, [hellos / 10; 2]);
    assert_eq!(
        [challenges, answers],
        [2 * hellos / 5, 2 * hellos / 5 + hellos / 10]
    );
    assert_eq!(sim.traffic[HELLO + 3..], before[HELLO + 3..]);
}

#[test]
fn a_frame_with_the_last_counter_costs_its_link_one_hold_time() {
    let mut sim = running(4, 2);
    sim.log = Some(Vec::new());
    sim.with(Server(0), |node, _| {
        node.broadcast(Port::Right, Message::Records(Vec::new()))
    });
    let Some((_, Output::Send(_, bytes))) = sim.log.take().unwrap().pop() else {
        panic!("nothing was sent");
    };
    let open = Keyring::default();
    let mut frame = Frame::decode(&bytes, sim.fabric, &open).unwrap();
    frame.counter = u64::MAX;
    let bytes = frame.encode(sim.fabric, DEFAULT_ETHERTYPE, &open);
    sim.transmit(Server(0), Port::Right, &bytes);
    sim.run(2 * sim.settings.timers.hold());
    assert!(is_well(&sim));
    assert_exact(&mut sim, "after a new handshake");
}
