//! Frames that are padded, meant for others, or invalid.

use std::io::Read;
use std::net::SocketAddr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use dpillar_config::{IoBackend, KernelMode};
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, Place, WAIT_TIMEOUT};
use dpillar_topology::Port::{Left, Right};
use dpillar_topology::Server;
use dpillar_wire::{Kind, ethernet};
use socket2::{Domain, Socket, Type};

use crate::tap::{Data, Tap, is_data, mac};
use crate::watch::*;
use dpillar_testing::*;

/// Under XDP, a frame that is not valid transit goes on to tc, so the last covers that mode too.
const PATHS: [(IoBackend, KernelMode); 3] = [
    (IoBackend::Ring, KernelMode::Off),
    (IoBackend::Pnet, KernelMode::Off),
    (IoBackend::Ring, KernelMode::Xdp),
];

/// Runs `test` on a ring of three for each data path, with a tap that sends to server 0.
fn on_every_path(test: impl Fn(&Lab, Tap)) {
    for (io, kernel) in PATHS {
        let lab = lab_with(2, 3, CableSettings::default(), |config| {
            long_hold_time(config);
            config.datapath.io = io;
            config.datapath.kernel = kernel;
        });
        test(&lab, Tap::switch_port(&lab, A, Right));
    }
}

/// Invalid frames, each with the reason for which it is dropped.
fn invalid_frames() -> Vec<(&'static str, Vec<u8>)> {
    let changed = |change: fn(&mut Data)| Data::valid().with(change);
    let (valid, control) = (changed(|_| ()), changed(|it| it.header.kind = Kind(16)));
    let mut later = valid.clone();
    later[ethernet::LEN] = 2;
    vec![
        ("truncated", valid[..ethernet::LEN].into()),
        ("truncated", valid[..ethernet::PAYLOAD_AT - 1].into()),
        ("truncated", valid[..valid.len() - 1].into()),
        ("truncated", control[..40].into()),
        ("unknown_version", later),
        ("unknown_type", changed(|it| it.header.kind = Kind(4))),
        ("unknown_type", changed(|it| it.header.kind = Kind(200))),
        ("bad_index", changed(|it| it.header.source = Server(3))),
        (
            "bad_index",
            changed(|it| it.header.destination = Server(u32::MAX)),
        ),
        ("hop_limit", changed(|it| it.header.hops = 65)),
        (
            "hop_limit",
            changed(|it| (it.header.hops, it.header.destination) = (64, C)),
        ),
        ("not_unicast", changed(|it| it.to = [0xff; 6])),
        ("not_neighbor", changed(|it| it.from = mac(C, Right))),
        ("malformed", changed(|it| it.header.kind = Kind::IPV6)),
        ("bad_source", Data::new("10.77.0.3", "10.77.0.1").bytes()),
        ("bad_source", Data::new("192.0.2.1", "10.77.0.1").bytes()),
        (
            "bad_destination",
            Data::new("10.77.0.2", "10.77.0.3").bytes(),
        ),
        (
            "bad_destination",
            Data::new("10.77.0.2", "127.0.0.1").bytes(),
        ),
    ]
}

#[test]
fn padding_is_no_part_of_the_payload() {
    /// Carries frames, and fills short ones up with junk, while somebody holds the count.
    fn cable(from: &Tap, to: &Tap, padded: &Weak<[AtomicU32; 2]>) {
        while let Some(padded) = padded.upgrade() {
            if let Some(mut frame) = from.receive() {
                padded[usize::from(is_data(&frame))].fetch_add((frame.len() < 60).into(), SeqCst);
                frame.resize(frame.len().max(60), 0xa5);
                let _ = to.try_send(&frame);
            }
        }
    }
    for (io, kernel) in PATHS {
        let lab = idle_ring(4);
        sh(
            &lab,
            Place::Switches,
            "ip link set s0r nomaster; ip link set s1l nomaster",
        );
        let ends = [(A, Right), (B, Left)].map(|(it, port)| Tap::switch_port(&lab, it, port));
        let (ends, padded) = (Arc::new(ends), Arc::default());
        for end in 0..2 {
            let (ends, padded) = (ends.clone(), Arc::downgrade(&padded));
            std::thread::spawn(move || cable(&ends[end], &ends[1 - end], &padded));
        }
        for server in everyone(&lab) {
            // Only an unsigned control frame is short enough.
            let edit = |it: &mut dpillar_config::Config| {
                it.key_files = Vec::new();
                it.datapath.io = io;
                it.datapath.kernel = kernel;
                long_hold_time(it);
            };
            lab.configure(server, edit).unwrap();
        }
        lab.start(everyone(&lab)).unwrap();
        healthy(&lab);
        let experimental = || Socket::new(Domain::IPV4, Type::RAW, Some(253.into())).unwrap();
        let [sender, mut receiver] = [A, B].map(|it| lab.within(it.into(), experimental).unwrap());
        receiver.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        let to = SocketAddr::from((lab.address(B, false), 0));
        sender.send_to(b"x", &to.into()).unwrap();
        let mut packet = [0; 100];
        let length = receiver.read(&mut packet).unwrap();
        assert_eq!(&packet[20..length], b"x");
        // The kernel would have cut the padding off too, so ask what it was given.
        assert_eq!(
            scrape(&lab, B).sum("dpillar_bytes_total{path=\"delivered\"}"),
            21.0
        );
        assert!(padded.iter().all(|count| count.load(SeqCst) > 0));
    }
}

#[test]
fn frames_that_are_not_for_this_nic_are_ignored() {
    on_every_path(|lab, tap| {
        let (own, valid) = (Tap::nic(lab, A, Right), Data::valid().bytes());
        for kind in [Kind::IPV4, Kind(200)] {
            let frame = |to| Data::valid().with(|it| (it.header.kind, it.to) = (kind, to));
            let plain = frame(mac(A, Right));
            tap.send(&frame([2, 0, 0, 0, 0, 9]));
            tap.send(&[&plain[..12], &[0x81, 0, 0, 7], &plain[12..]].concat());
            own.send(&plain);
        }
        tap.send(&valid);
        eventually("the last", || scrape(lab, A).packets("delivered") > 0);
        let status = lab.status(A).unwrap();
        assert_eq!((status.packets.delivered, status.drops.len()), (1, 0));
    });
}

#[test]
fn hellos_that_a_switch_sends_back_are_ignored() {
    let lab = lab_with_long_hold_time(2, 3);
    sh(&lab, Place::Switches, "bridge link set dev s0r hairpin on");
    let (tap, mut returned) = (Tap::nic(&lab, A, Right), 0);
    eventually("its own hellos", || {
        let own = |frame: &Vec<u8>| frame[6..12] == mac(A, Right);
        returned += tap.received().into_iter().filter(own).count();
        returned > 10
    });
    assert_eq!(lab.status(A).unwrap().problems, [""; 0]);
}

#[test]
fn invalid_frames_are_counted_by_reason() {
    on_every_path(|lab, tap| {
        let mut expected = std::collections::BTreeMap::new();
        for (reason, frame) in invalid_frames() {
            *expected.entry(reason.to_owned()).or_default() += 1;
            tap.send(&frame);
            eventually(reason, || lab.status(A).unwrap().drops == expected);
        }
        let packets = lab.status(A).unwrap().packets;
        assert_eq!((packets.delivered, packets.forwarded), (0, 0));
        tap.send(&Data::valid().with(|it| it.header.hops = 64));
        eventually("a valid one", || scrape(lab, A).packets("delivered") == 1);
    });
}

#[test]
fn a_hundred_thousand_invalid_frames_make_a_few_lines_and_all_are_counted() {
    on_every_path(|lab, tap| {
        let (lines, frames) = (log(lab, A).lines().count(), invalid_frames());
        for (_, frame) in frames.iter().cycle().take(100_000) {
            tap.send(frame);
        }
        // The kernel's drops can include a few of the neighbour's hellos.
        let dropped = || scrape(lab, A).sum("dpillar_drops_total") as u64;
        eventually("the count", || dropped() >= 100_000);
        assert!(dropped() < 100_050, "{}", dropped());
        wait_for_log(lab, A, "packets were dropped");
        healthy(lab);
        transfer(lab, B, A);
        assert!(log(lab, A).lines().count() < lines + 10, "{}", log(lab, A));
    });
}

#[test]
fn a_flood_of_control_frames_on_one_port_loses_no_neighbour() {
    let lab = lab_with_long_hold_time(2, 3);
    let tap = Tap::switch_port(&lab, A, Left);
    let macs = [[0xff; 6], [2; 6]].concat();
    let junk = [&macs[..], &[0x88, 0xb5, 1, 19], &[0; 60]].concat();
    let flood = |keep_running: &KeepRunning| {
        while keep_running() {
            tap.send(&junk);
        }
    };
    // The flood outlasts the hold time.
    meanwhile([flood], || await_control_frames(&lab, B, 50));
    assert!(scrape(&lab, A).drops("truncated") > 0);
    assert_eq!(total(&lab, "dpillar_neighbor_losses_total"), 0.0);
}
