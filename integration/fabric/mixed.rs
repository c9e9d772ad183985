//! Every data path, and the daemon as it was released, in one fabric.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use dpillar_config::{IoBackend, KernelMode};
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::{self, CableSettings};
use dpillar_lab::{Lab, Place, WAIT_TIMEOUT};
use dpillar_topology::{Port, Server};
use dpillar_wire::auth::Keyring;
use dpillar_wire::control::{Frame, Message};
use dpillar_wire::{Header, ethernet};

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
fn paths(lab: &Lab) -> BTreeMap<(Server, Server), Vec<Vec<u8>>> {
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
            for frame in capture.frames() {
                let header = Header::parse(&frame[ethernet::LEN..]).unwrap().0;
                let path = paths
                    .entry((header.source, header.destination))
                    .or_default();
                path.resize(path.len().max(header.hops.into()), Vec::new());
                path[usize::from(header.hops) - 1] = frame[..6].to_vec();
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
    assert!(!used.contains(&wiring::mac(Server(5), Port::Left).octets().to_vec()));
    assert_eq!(paths(&mixed), damaged);
    assert_one_digest(&mixed);
    assert_commands_work_across_releases(&mixed);
}

/// The release passes a record on without its findings, which must not make the digests differ.
#[test]
fn a_miswiring_is_named_and_forgotten_beside_the_release() {
    let lab = mixed_lab();
    let switch_of = |server| lab.fabric.cable(server, Port::Right).0;
    let plug_beside = |server| {
        let bridge = wiring::bridge_name(switch_of(server));
        sh(
            &lab,
            Place::Switches,
            &format!("ip link set s0r master {bridge}"),
        )
    };
    plug_beside(Server(2));
    eventually("the cause", || {
        let faults = succeeded(cli(&lab, Server(2), "faults"));
        faults.contains("the right cable of 0:000 is in the wrong switch, sw0:01")
    });
    assert_one_digest(&lab);
    assert_shortest_paths(&lab, |server, port| {
        (server, port) != (Server(0), Port::Right)
    });
    plug_beside(Server(0));
    healthy(&lab);
    eventually("every fault map to empty", || {
        total(&lab, "dpillar_fault_records") == 0.0
    });
}

/// Daemons that hashed one fault map differently would still route alike, but would ask each other
/// for its records without end.
fn assert_one_digest(lab: &Lab) {
    let (capture, mut digests) = (Capture::with_control(lab), BTreeMap::new());
    eventually("every hello to carry the same digest", || {
        for bytes in capture.frames() {
            if let Ok(frame) = Frame::decode(&bytes, lab.fabric, &Keyring::default())
                && let Message::Hello(hello) = frame.message
            {
                digests.insert(frame.header.source, hello.digest);
            }
        }
        let distinct: BTreeSet<_> = digests.values().collect();
        digests.len() == everyone(lab).len() && distinct.len() == 1 && !distinct.contains(&0)
    });
}

/// The released command and today's can each ask every kind of daemon, with or without a problem.
fn assert_commands_work_across_releases(lab: &Lab) {
    let commands = [
        "status",
        "neighbors",
        "faults",
        "traceroute 2:111",
        "undrain",
    ];
    for binary in [released_binary(), dpillar_binary().into()] {
        // The last of these servers has lost a cable.
        for server in (0..=KINDS).map(Server) {
            for arguments in commands {
                let mut command = Command::new(&binary);
                command.args(arguments.split(' ')).arg("--socket");
                succeeded(command.arg(lab.file(server, "sock")).output().unwrap());
            }
        }
    }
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
