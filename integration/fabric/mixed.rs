//! Every data path, and the daemon of the last release, in one fabric.

use std::collections::{BTreeMap, BTreeSet};

use dpillar_config::{IoBackend, KernelMode};
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, WAIT_TIMEOUT};
use dpillar_topology::{Port, Server};

use dpillar_testing::capture::{Capture, assert_shortest_paths};
use dpillar_testing::*;

/// A server's kind is its index modulo this: `xdp`, `tc`, `ring`, `pnet`, and the release.
const KINDS: u32 = 5;

fn mixed_lab() -> Lab {
    let lab = wired(4, 3, CableSettings::default());
    lab.accept_xdp().unwrap();
    for server in lab.fabric.servers() {
        let kind = server.0 % KINDS;
        let edited = lab.configure(server, |config| match kind {
            0 => config.datapath.kernel = KernelMode::Xdp,
            1 => config.datapath.kernel = KernelMode::Tc,
            3 => config.datapath.io = IoBackend::Pnet,
            _ => {}
        });
        edited.unwrap();
        if kind == 4 {
            start_released(&lab, server);
        } else {
            lab.start([server]).unwrap();
        }
    }
    healthy(&lab);
    let modes = [0, 1, 2].map(|it| lab.status(Server(it)).unwrap().kernel);
    assert_eq!(modes, [KernelMode::Xdp, KernelMode::Tc, KernelMode::Off]);
    lab
}

/// Sends one flow between every two servers. Returns the NICs that each was sent to, hop by hop.
fn paths(lab: &Lab) -> BTreeMap<(Server, Server), Vec<(Server, Port)>> {
    let bind = |server: Server| {
        let address = (lab.address(server, false), 4000);
        let socket = lab.within(server.into(), || std::net::UdpSocket::bind(address));
        socket.unwrap().unwrap()
    };
    let sockets: Vec<_> = lab.fabric.servers().map(bind).collect();
    let (capture, mut paths) = (Capture::start(lab), BTreeMap::<_, Vec<_>>::new());
    for (from, sender) in sockets.iter().enumerate() {
        for (_, receiver) in sockets.iter().enumerate().filter(|&(to, _)| to != from) {
            receiver.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
            sender
                .send_to(b"x", receiver.local_addr().unwrap())
                .unwrap();
            receiver.recv(&mut [0; 8]).unwrap();
            for frame in capture.data() {
                paths.entry(frame.ends(lab)).or_default().push(frame.to);
            }
        }
    }
    paths
}

#[test]
fn every_kind_takes_the_same_paths_with_and_without_faults() {
    let (mixed, plain) = (mixed_lab(), lab(4, 3));
    let whole = paths(&plain);
    assert_eq!(whole.len(), 24 * 23);
    assert_eq!(paths(&mixed), whole);

    let cuts = [(Server(5), Port::Left), (Server(16), Port::Right)];
    for lab in [&mixed, &plain] {
        for (server, port) in cuts {
            lab.fail(LabPart::Cable(server, port), FailureMode::Dead)
                .unwrap();
        }
        for server in lab.fabric.servers() {
            eventually("the faults", || lab.status(server).unwrap().faults == 2);
        }
        assert_shortest_paths(lab, |server, port| !cuts.contains(&(server, port)));
    }
    let damaged = paths(&plain);
    let used: BTreeSet<_> = damaged.values().flatten().collect();
    assert!(!used.contains(&(Server(5), Port::Left)));
    assert_eq!(paths(&mixed), damaged);
}

#[test]
fn any_two_kinds_carry_tcp_and_udp_intact() {
    let lab = mixed_lab();
    let kinds = || (0..KINDS).map(Server);
    // The receivers are of the same five kinds, but in another column and row.
    for (from, to) in kinds().flat_map(|from| kinds().map(move |to| (from, Server(to.0 + 15)))) {
        let ipv6 = (from.0 + to.0) % 2 == 0;
        let ends = Ends { from, to, ipv6 };
        let connection = TcpConnection::open(&lab, ends).unwrap();
        assert_eq!(connection.transfer(|sent| sent < 1 << 20).unwrap(), 1 << 20);
        let arrivals = UdpStream::start(&lab, ends, 3000)
            .unwrap()
            .finish()
            .unwrap();
        assert_eq!((arrivals.lost, arrivals.corrupt), (0, 0), "{ends:?}");
    }
    // TCP would hide a wrong checksum by sending the segment again.
    for server in lab.fabric.servers() {
        let errors = "nstat -asz TcpInCsumErrors | awk '/Csum/ { print $2 }'";
        assert_eq!(sh(&lab, server, errors).trim(), "0");
    }
    for server in [0, 1, 15, 16].map(Server) {
        let in_kernel = lab.status(server).unwrap().kernel_packets;
        assert!(in_kernel.originated > 0 && in_kernel.delivered > 0);
    }
    assert_counters_add_up(&lab);
}
