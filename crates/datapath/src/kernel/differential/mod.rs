//! The differential test: seeded packets, good and bad, go through the programs and through a
//! worker's pipeline, which must agree on verdict, bytes, drop reason and counters. It needs root.
//!
//! `samples.rs` generates the FIBs and the packets, and `harness.rs` runs a packet through each
//! path.

mod harness;
mod samples;

use std::collections::BTreeMap;

use dpillar_forwarding::{DropReason, LOOP_HOPS};
use dpillar_routing::Routing;
use dpillar_wire::ip::fragment;
use dpillar_wire::{FrameView, ethernet};
use fastrand::Rng;
use harness::{Fate, Harness, Input};
use samples::Scene;

/// The number of FIBs of a whole fabric with faults, for each size.
const FAULTY_FIBS: usize = 8;
/// The number of FIBs of a partly filled fabric, for each size.
const PARTIAL_FIBS: usize = 8;
const INPUTS_PER_FIB: usize = 400;
/// The fabrics to test, as (n, k).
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

/// Whether the programs may always leave an input to the daemon, given what a worker did with it.
fn may_be_left_to_daemon(input: &Input, fate: &Fate, scene: &Scene) -> bool {
    use DropReason::*;
    match (input, fate) {
        // Each of these is owed an ICMP error.
        (_, Fate::Dropped(Unreachable | TooBig)) => true,
        (_, Fate::Fragmented) | (Input::FromHost(_), Fate::Dropped(_)) => true,
        (Input::Frame(_, frame), Fate::Sent(..)) if is_looping(frame) => true,
        // The programs take only what is sent to the NIC's own address.
        (Input::Frame(_, frame), Fate::Dropped(_)) if frame[..6] == [0xff; 6] => true,
        (Input::Frame(_, frame), Fate::Dropped(Truncated)) => frame.len() < ethernet::PAYLOAD_AT,
        // A packet that needed fragmenting, and whose header was found invalid only then.
        (Input::Frame(_, frame), Fate::Dropped(Malformed)) => {
            let packet = FrameView::parse(frame).unwrap().payload();
            fragment::is_allowed(packet) && fragment::split(packet, 600).is_none()
        }
        (Input::FromHost(packet), _) if scene.has_unlisted_holders(packet) => true,
        // Only a worker looks into an ICMP error, to see whether a gateway may pass it on.
        (Input::FromHost(packet), _) => scene.is_icmp_from_outside(scene.config.identity, packet),
        (
            Input::Frame(_, frame),
            Fate::Dropped(BadSource | BadDestination) | Fate::Delivered(_),
        ) => {
            let frame = FrameView::parse(frame).unwrap();
            scene.is_icmp_from_outside(frame.header().source, frame.payload())
        }
        _ => false,
    }
}

/// Whether a valid frame has taken so many hops that a worker must hold it before sending it on.
fn is_looping(frame: &[u8]) -> bool {
    FrameView::parse(frame).unwrap().header().hops >= LOOP_HOPS
}

/// Runs an input through tc, a worker and XDP, and asserts that they agree. Returns the name of the
/// case, for the count of what the test has covered.
fn compare(harness: &mut Harness, scene: &Scene, input: &Input) -> String {
    let at_first = harness.in_tc(input);
    let expected = harness.in_worker(input);
    // The worker has entered any detour by now.
    let (outcome, note) = match at_first {
        Some(outcome) => (Some(outcome), ""),
        None => (harness.in_tc(input), ", by a detour"),
    };
    let by_xdp = harness.in_xdp(input);
    let is_transit = matches!((input, &expected.fate), (Input::Frame(..), Fate::Sent(..)));
    let Some(outcome) = outcome else {
        assert!(
            may_be_left_to_daemon(input, &expected.fate, scene),
            "{input:?}: {expected:?}"
        );
        assert_eq!(by_xdp, None, "{input:?}");
        return format!("{} in the daemon", expected.fate.name(input));
    };
    assert_eq!(outcome, expected, "{input:?}");
    assert!(!matches!(input, Input::Frame(_, frame) if is_transit && is_looping(frame)));
    let changes_nic =
        matches!((input, &expected.fate), (Input::Frame(from, _), Fate::Sent(to, _)) if from != to);
    assert_eq!(
        by_xdp.as_ref(),
        changes_nic.then_some(&expected),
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
        let mut harness = Harness::new(&scene);
        // Each routing meets a whole fabric, and then faults that come and go.
        for number in 0..Routing::ALL.len() + FAULTY_FIBS + PARTIAL_FIBS {
            scene.config.routing = Routing::ALL[number % Routing::ALL.len()];
            let is_partial = number >= Routing::ALL.len() + FAULTY_FIBS;
            if is_partial {
                scene.repair_all();
                scene.change_members(&mut rng);
            }
            if number >= Routing::ALL.len() && (!is_partial || rng.bool()) {
                scene.change_faults(&mut rng);
            }
            scene.change_routes(&mut rng);
            println!("{}, FIB {number}", scene.config.fabric());
            harness.publish(&scene);
            for _ in 0..INPUTS_PER_FIB {
                for input in scene.inputs(&mut rng) {
                    *covered
                        .entry(compare(&mut harness, &scene, &input))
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
fn the_programs_handle_nothing_without_a_lease_and_when_the_faults_do_not_fit() {
    let mut rng = Rng::with_seed(1);
    let mut scene = Scene::new(48, 4, &mut rng);
    let mut harness = Harness::new(&scene);
    let inputs: Vec<_> = (0..100).flat_map(|_| scene.inputs(&mut rng)).collect();
    let handled = |harness: &mut Harness| {
        let mut in_kernel = |input| harness.in_tc(input).or_else(|| harness.in_xdp(input));
        inputs.iter().filter_map(&mut in_kernel).count()
    };
    harness.publish(&scene);
    assert!(handled(&mut harness) > 50);
    harness.steering.renew_lease(std::time::Duration::ZERO);
    // The programs read a clock that is up to one tick behind.
    let expired = (0..10_000).any(|_| handled(&mut harness) == 0);
    assert!(expired, "the lease does not run out");

    for (cuts, fits) in [(3500, true), (1500, false)] {
        scene.cut_cables(cuts, &mut rng);
        harness.publish(&scene);
        assert_eq!(harness.steering.report().overflowing, !fits);
        assert_eq!(handled(&mut harness) > 0, fits);
    }
}

#[test]
fn while_the_programs_lack_routes_they_drop_no_packet_for_its_addresses() {
    let mut rng = Rng::with_seed(1);
    let mut scene = Scene::new(4, 3, &mut rng);
    let mut harness = Harness::new(&scene);
    let inputs: Vec<_> = (0..1000).flat_map(|_| scene.inputs(&mut rng)).collect();
    let refused = |harness: &mut Harness| {
        let fates = inputs
            .iter()
            .filter_map(|input| Some(harness.in_tc(input)?.fate));
        let reasons = [DropReason::BadSource, DropReason::BadDestination].map(Fate::Dropped);
        fates.filter(|fate| reasons.contains(fate)).count()
    };
    harness.publish(&scene);
    assert!(refused(&mut harness) > 10);
    scene.change_routes(&mut rng);
    harness.steering.publish(&scene.fib());
    assert_eq!(refused(&mut harness), 0);
}
