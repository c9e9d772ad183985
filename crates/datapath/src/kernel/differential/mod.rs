//! The differential test: seeded packets, good and bad, go through the programs and through a
//! worker's pipeline, which must agree on verdict, bytes, drop reason and counters. It needs root.
//!
//! `samples.rs` generates the FIBs and the packets. `harness.rs` runs a packet through the programs
//! and `worker.rs` through a pipeline, and each gives an observation of `observation.rs`.

mod harness;
mod observation;
mod samples;
mod worker;

use std::collections::BTreeMap;

use dpillar_forwarding::{DropReason, LOOP_HOPS};
use dpillar_routing::Routing;
use dpillar_routing::lanes::Lane;
use dpillar_wire::fold::{self, FoldedView};
use dpillar_wire::ip::{ICMP, ICMPV6, IPV4_HEADER_LEN, Packet, UDP, fragment};
use dpillar_wire::{FrameView, Kind, Steering, ethernet};
use fastrand::Rng;
use harness::Harness;
use observation::{Fate, Input};
use samples::Scene;

use crate::offload::{Segments, VirtioNetHeader};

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

/// Whether the programs may always leave a frame with the long header to the daemon, given what a
/// worker did with it.
fn may_leave_long(frame: &[u8], fate: &Fate, scene: &Scene) -> bool {
    use DropReason::*;
    // The destination is the header's last field.
    let destination = frame.get(ethernet::PAYLOAD_AT - 4..ethernet::PAYLOAD_AT);
    if destination.is_none_or(|it| it == scene.config.identity.0.to_be_bytes()) {
        return true;
    }
    match fate {
        // Each of these is owed an ICMP error.
        Fate::Dropped(Unreachable | TooBig) | Fate::Fragmented => true,
        Fate::Sent(..) => is_looping(frame),
        // The programs take only what is sent to the NIC's own address.
        Fate::Dropped(_) if frame[..6] == [0xff; 6] => true,
        // A packet that needed fragmenting, and whose header was found invalid only then.
        Fate::Dropped(Malformed) => {
            let packet = FrameView::parse(frame).unwrap().payload();
            fragment::is_allowed(packet) && fragment::split(packet, 600).is_none()
        }
        _ => false,
    }
}

/// The same for a folded frame, or a packet from the host.
fn may_leave_folded(input: &Input, fate: &Fate, scene: &Scene) -> bool {
    let is_ordinary = match fate {
        Fate::Sent(_, frame) => fold::is_folded(frame),
        Fate::Delivered(_) => true,
        Fate::Dropped(_) | Fate::Fragmented => false,
    };
    let Some(frame) = FoldedView::parse(&input.frame).ok().filter(|_| is_ordinary) else {
        return true;
    };
    let packet = frame.packet;
    let has_options = packet.source.is_ipv4() && packet.header_len > IPV4_HEADER_LEN;
    let has_doubtful_end = match input.port {
        Some(_) => !scene.names_both_ends(&frame),
        None => scene.has_unlisted_holders(packet.bytes),
    };
    has_options || packet.transport().len() < 8 || has_doubtful_end
}

/// Whether a valid frame has taken so many hops that a worker must hold it before sending it on.
fn is_looping(frame: &[u8]) -> bool {
    FrameView::parse(frame).unwrap().header().hops >= LOOP_HOPS
}

/// Whether XDP forwards a valid transit frame of this kind, or leaves it to tc.
fn suits_xdp(input: &Input) -> bool {
    if input.is_long() {
        return true;
    }
    let packet = FoldedView::parse(&input.frame).unwrap().packet;
    // The samples' tunnels have no ports.
    let is_tunnel = packet.protocol == UDP && packet.transport().starts_with(&[0; 8]);
    input.segment_size == 0 && [UDP, ICMP, ICMPV6].contains(&packet.protocol) && !is_tunnel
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
    let case = format!(
        "{} {}",
        form(input, &expected.fate),
        expected.fate.name(input)
    );
    let (steering, kind) = steering_of(&input.frame);
    let sent_lane = match &expected.fate {
        Fate::Sent(_, frame) => steering_of(frame).0.lane,
        _ => Lane::HASHED,
    };
    let Some(outcome) = outcome else {
        // Only a worker takes a frame out of its lane, restores order, or handles a message.
        let is_for_worker = sent_lane != steering.lane
            && !matches!(expected.fate, Fate::Delivered(_))
            || steering.is_ordered && matches!(expected.fate, Fate::Delivered(_))
            || kind == Some(Kind::LANES);
        let may_be_left = is_for_worker
            || if input.is_long() {
                may_leave_long(&input.frame, &expected.fate, scene)
            } else {
                may_leave_folded(input, &expected.fate, scene)
            };
        assert!(may_be_left, "{input:?}: {expected:?}");
        assert_eq!(by_xdp, None, "{input:?}");
        return format!("{case} in the daemon");
    };
    assert_eq!(outcome, expected, "{input:?}");
    let mut is_for_xdp = false;
    if let (Some(from), Fate::Sent(to, _)) = (input.port, &expected.fate) {
        assert!(!(input.is_long() && is_looping(&input.frame)));
        is_for_xdp = from != *to && suits_xdp(input);
    }
    assert_eq!(
        by_xdp.as_ref(),
        is_for_xdp.then_some(&expected),
        "{input:?}"
    );
    match sent_lane {
        Lane::HASHED => format!("{case}{note}"),
        _ => format!("{case} in a lane"),
    }
}

/// A frame's steering, and its kind if it has the long header.
fn steering_of(frame: &[u8]) -> (Steering, Option<Kind>) {
    if fold::is_folded(frame) {
        let view = FoldedView::parse(frame)
            .ok()
            .filter(|_| frame[0] == fold::MARK);
        return (view.map(|it| it.fields.steering).unwrap_or_default(), None);
    }
    let field = |at| frame.get(ethernet::LEN + at).copied().unwrap_or(0);
    (Steering::from_bits(field(2) >> 1), Some(Kind(field(1))))
}

/// The most telling thing about the form in which a packet came, or left.
fn form(input: &Input, fate: &Fate) -> &'static str {
    let has_tags = |frame: &[u8]| frame[fold::FIELDS_AT] != 0;
    match fate {
        _ if input.is_long() => "long",
        _ if input.segment_size > 0 => "gso",
        Fate::Sent(_, frame) if fold::is_folded(frame) && has_tags(frame) => "tagged",
        _ => "folded",
    }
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
        "folded originated",
        "folded originated, by a detour",
        "folded originated in the daemon",
        "folded forwarded",
        "folded forwarded, by a detour",
        "folded forwarded in the daemon",
        "folded forwarded in a lane",
        "long forwarded in a lane",
        "folded delivered",
        "folded delivered in the daemon",
        "folded truncated in the daemon",
        "folded not_neighbor in the daemon",
        "folded bad_source in the daemon",
        "folded bad_destination in the daemon",
        "folded no_route in the daemon",
        "folded not_unicast in the daemon",
        "folded too_big in the daemon",
        "folded unreachable in the daemon",
        "tagged originated",
        "tagged forwarded",
        "gso originated",
        "gso forwarded",
        "gso delivered",
        "gso too_big in the daemon",
        "long forwarded",
        "long forwarded, by a detour",
        "long delivered in the daemon",
        "long truncated",
        "long unknown_version",
        "long unknown_type",
        "long bad_index",
        "long hop_limit",
        "long not_neighbor",
        "long too_big in the daemon",
        "long fragmented in the daemon",
        "long unreachable in the daemon",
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
    assert!(handled(&mut harness) > 25);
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

/// The inputs that tc handles, of some that are always the same, after `change` has been made.
fn handled_after(change: impl Fn(&mut Input), tap: u32) -> Vec<(Input, Fate)> {
    let mut rng = Rng::with_seed(1);
    let scene = Scene::new(4, 3, &mut rng);
    let mut harness = Harness::new(&scene);
    harness.tap = tap;
    harness.publish(&scene);
    let inputs = (0..500).flat_map(|_| scene.inputs(&mut rng));
    let handled = inputs.filter(|it| !it.is_long()).filter_map(|mut input| {
        change(&mut input);
        let by_xdp = harness.in_xdp(&input);
        let fate = harness.in_tc(&input).or(by_xdp)?.fate;
        Some((input, fate))
    });
    handled.collect()
}

#[test]
fn the_programs_leave_proofs_and_other_addresses_frames_alone() {
    let changes: [fn(&mut Input); 4] = [
        |_| (),
        |it| it.frame[fold::FIELDS_AT..][..2].fill(0),
        |it| it.frame[3] ^= 1,
        |it| it.frame[5] = 1,
    ];
    let from_nics = changes.map(|change| {
        let handled = handled_after(change, 3);
        handled.iter().any(|(input, _)| input.port.is_some())
    });
    assert_eq!(from_nics, [true, false, false, false]);
}

#[test]
fn without_a_tap_the_programs_only_forward() {
    let handled = handled_after(|_| (), 0);
    assert!(!handled.is_empty());
    assert!(
        handled
            .iter()
            .all(|(input, fate)| fate.name(input) == "forwarded")
    );
}

#[test]
fn xdp_finishes_a_udp_checksum_that_was_left_to_the_nic() {
    let mut rng = Rng::with_seed(1);
    let scene = Scene::new(4, 3, &mut rng);
    let mut harness = Harness::new(&scene);
    harness.publish(&scene);
    let mut forwarded = 0;
    for length in (0..1350).chain(0..1350) {
        let payload: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
        let mut input = scene
            .udp_in_transit(rng.bool(), &payload, &mut rng)
            .unwrap();
        let packet = &mut input.frame[ethernet::LEN..];
        let offload = VirtioNetHeader::delegate(packet, length).unwrap();
        let segments = Segments::new(offload, &Packet::parse(packet).unwrap());
        let finished = segments.unwrap().packets().next().unwrap();
        input.frame.extend(vec![0xa5; rng.usize(..3)]);
        if let Some(Fate::Sent(_, frame)) = harness.in_xdp(&input).map(|it| it.fate) {
            assert_eq!(frame[ethernet::LEN..], finished);
            forwarded += 1;
        }
    }
    assert!(forwarded > 500, "{forwarded}");
}
