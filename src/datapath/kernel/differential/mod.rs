//! The differential test: seeded packets, good and bad, go through the programs and through a
//! worker's pipeline, which must agree on verdict, bytes, drop reason and counters. It needs root.

mod contenders;
mod samples;

use std::collections::BTreeMap;

use fastrand::Rng;

use contenders::{Contenders, Fate, Input};
use samples::Scene;

use crate::datapath::fragment;
use crate::forwarding::DropReason;
use crate::routing::Routing;
use crate::wire::{Header, ethernet};

/// Views with faults: of a whole fabric, and then of one that is partly filled.
const VIEWS: usize = 8;
const PARTIAL_VIEWS: usize = 8;
const INPUTS_PER_VIEW: usize = 400;
const SIZES: [(u32, u32); 11] = [
    (2, 2),
    (2, 16),
    (4, 2),
    (4, 3),
    (6, 3),
    (10, 2),
    (4, 9),
    (6, 16),
    (48, 4),
    (122, 5),
    (256, 4),
];

/// Whether the programs may leave an input to the daemon for good, given what a worker made of it.
fn is_the_daemons(input: &Input, fate: &Fate, scene: &Scene) -> bool {
    use DropReason::*;
    match (input, fate) {
        // Each of these is owed an ICMP error.
        (_, Fate::Dropped(Unreachable | TooBig)) => true,
        (_, Fate::Fragmented) | (Input::FromHost(_), Fate::Dropped(_)) => true,
        // The programs take only what is sent to the NIC's own address.
        (Input::Frame(_, frame), Fate::Dropped(_)) if frame[..6] == [0xff; 6] => true,
        (Input::Frame(_, frame), Fate::Dropped(Truncated)) => frame.len() < ethernet::PAYLOAD_AT,
        // A packet that needed fragmenting, and whose header was found unsound only then.
        (Input::Frame(_, frame), Fate::Dropped(Malformed)) => {
            let (_, packet) = Header::parse(&frame[ethernet::LEN..]).unwrap();
            fragment::is_allowed(packet) && fragment::split(packet, 600).is_none()
        }
        (Input::FromHost(packet), _) if scene.has_unlisted_holders(packet) => true,
        // Only a worker looks into an ICMP error, to see whether a gateway may pass it on.
        (Input::FromHost(packet), _) => scene.is_icmp_from_outside(scene.config.identity, packet),
        (
            Input::Frame(_, frame),
            Fate::Dropped(BadSource | BadDestination) | Fate::Delivered(_),
        ) => {
            let (header, packet) = Header::parse(&frame[ethernet::LEN..]).unwrap();
            scene.is_icmp_from_outside(header.source, packet)
        }
        _ => false,
    }
}

/// Returns how the input ended, for the count of what the test has covered.
fn compare(contenders: &mut Contenders, scene: &Scene, input: &Input) -> String {
    let at_first = contenders.in_tc(input);
    let expected = contenders.in_worker(input);
    // The worker has entered any detour by now.
    let (outcome, note) = match at_first {
        Some(outcome) => (Some(outcome), ""),
        None => (contenders.in_tc(input), ", by a detour"),
    };
    let by_xdp = contenders.in_xdp(input);
    let is_transit = matches!((input, &expected.fate), (Input::Frame(..), Fate::Sent(..)));
    let Some(outcome) = outcome else {
        assert!(
            is_the_daemons(input, &expected.fate, scene),
            "{input:?}: {expected:?}"
        );
        assert_eq!(by_xdp, None, "{input:?}");
        return format!("{} in the daemon", expected.fate.name(input));
    };
    assert_eq!(outcome, expected, "{input:?}");
    assert_eq!(
        by_xdp.as_ref(),
        is_transit.then_some(&expected),
        "{input:?}"
    );
    format!("{}{note}", expected.fate.name(input))
}

#[test]
fn the_programs_and_the_workers_treat_every_packet_alike() {
    let mut covered = BTreeMap::<String, u32>::new();
    for (seed, (n, k)) in (0..).zip(SIZES) {
        let mut rng = Rng::with_seed(seed);
        let mut scene = Scene::new(n, k, &mut rng);
        let mut contenders = Contenders::new(&scene);
        // Each routing meets a whole fabric, and then faults that come and go.
        for number in 0..Routing::ALL.len() + VIEWS + PARTIAL_VIEWS {
            scene.config.routing = Routing::ALL[number % Routing::ALL.len()];
            let is_partial = number >= Routing::ALL.len() + VIEWS;
            if is_partial {
                scene.mend_all();
                scene.change_members(&mut rng);
            }
            if number >= Routing::ALL.len() && (!is_partial || rng.bool()) {
                scene.change_faults(&mut rng);
            }
            scene.change_routes(&mut rng);
            println!("{}, view {number}", scene.config.fabric());
            contenders.publish(&scene);
            for _ in 0..INPUTS_PER_VIEW {
                for input in scene.inputs(&mut rng) {
                    *covered
                        .entry(compare(&mut contenders, &scene, &input))
                        .or_default() += 1;
                }
            }
        }
    }
    let wanted = [
        "originated",
        "originated, by a detour",
        "forwarded",
        "forwarded, by a detour",
        "delivered",
        "delivered in the daemon",
        "truncated",
        "unknown_version",
        "unknown_type",
        "bad_index",
        "hop_limit",
        "not_neighbor",
        "malformed",
        "bad_source",
        "bad_destination",
        "no_route in the daemon",
        "not_unicast in the daemon",
        "too_big in the daemon",
        "fragmented in the daemon",
        "unreachable in the daemon",
    ];
    for case in wanted {
        let count = covered.get(case).copied().unwrap_or(0);
        assert!(count >= 10, "too few of {case:?} in {covered:#?}");
    }
}

#[test]
fn the_programs_stand_down_without_a_lease_and_when_the_faults_do_not_fit() {
    let mut rng = Rng::with_seed(1);
    let mut scene = Scene::new(48, 4, &mut rng);
    let mut contenders = Contenders::new(&scene);
    let inputs: Vec<_> = (0..100).flat_map(|_| scene.inputs(&mut rng)).collect();
    let handled = |contenders: &mut Contenders| {
        let mut in_kernel = |it| contenders.in_tc(it).or_else(|| contenders.in_xdp(it));
        inputs.iter().filter_map(&mut in_kernel).count()
    };
    contenders.publish(&scene);
    assert!(handled(&mut contenders) > 50);
    contenders.steering.renew_lease(std::time::Duration::ZERO);
    // The programs read a clock that is up to one tick behind.
    let expired = crate::lab::wait_for("the lease to run out", || {
        Ok((handled(&mut contenders) == 0).then_some(()))
    });
    expired.unwrap();

    for (cuts, fits) in [(3500, true), (1500, false)] {
        scene.cut_cables(cuts, &mut rng);
        contenders.publish(&scene);
        assert_eq!(contenders.steering.report().overflowing, !fits);
        assert_eq!(handled(&mut contenders) > 0, fits);
    }
}

#[test]
fn while_the_programs_lack_routes_they_drop_no_packet_for_its_addresses() {
    let mut rng = Rng::with_seed(1);
    let mut scene = Scene::new(4, 3, &mut rng);
    let mut contenders = Contenders::new(&scene);
    let inputs: Vec<_> = (0..1000).flat_map(|_| scene.inputs(&mut rng)).collect();
    let refused = |contenders: &mut Contenders| {
        let fates = inputs
            .iter()
            .filter_map(|it| Some(contenders.in_tc(it)?.fate));
        let reasons = [DropReason::BadSource, DropReason::BadDestination].map(Fate::Dropped);
        fates.filter(|fate| reasons.contains(fate)).count()
    };
    contenders.publish(&scene);
    assert!(refused(&mut contenders) > 10);
    scene.change_routes(&mut rng);
    contenders.steering.publish(&scene.fib());
    assert_eq!(refused(&mut contenders), 0);
}
