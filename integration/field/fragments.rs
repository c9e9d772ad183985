//! IPv4 without DF is fragmented where a link is smaller, as kernel routing does it.

use std::net::UdpSocket;

use dpillar_lab::{Lab, WAIT_TIMEOUT};
use dpillar_topology::{Addressing, Server};
use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::UdpGsoSegment;
use socket2::{Domain, Protocol, Socket, Type};

use crate::watch::*;
use dpillar_testing::on_both_paths;
use dpillar_testing::*;

on_both_paths!(datagrams_without_df_arrive_and_those_with_it_are_refused);

/// A socket of server 0. With path MTU discovery off, the kernel sets no DF.
fn sender(lab: &Lab, dont_fragment: bool) -> UdpSocket {
    let off = u8::from(!dont_fragment);
    sh(lab, A, &format!("sysctl -w net.ipv4.ip_no_pmtu_disc={off}"));
    let open = || Socket::new(Domain::IPV4, Type::DGRAM, Some(Protocol::UDP));
    lab.within(A.into(), open).unwrap().unwrap().into()
}

fn datagrams_without_df_arrive_and_those_with_it_are_refused(paths: Paths) {
    // Along the ring from server 0, each link is smaller than the last: 1500, 1400, 600.
    let lab = idle_ring(7);
    let (middle, far) = (C, Server(3));
    let links = [(middle, 1400), (far, 600)];
    for (server, mtu) in links {
        sh(&lab, server, &format!("ip link set eth0 mtu {mtu}"));
    }
    let lab = started(lab, |config| {
        paths.configure(config);
        long_hold_time(config);
        // With IPv6 on, traffic would go round the smallest link.
        let ipv4 = config.addressing.ipv4_prefix();
        config.addressing = Addressing::new(config.addressing.fabric(), ipv4, None).unwrap();
    });
    for (server, mtu) in links {
        let before = Server(server.0 - 1);
        eventually("the smaller MTU", || {
            let seen = neighbor(&lab, before, dpillar_topology::Port::Right);
            seen.unwrap().mtu == Some(mtu)
        });
    }
    let plain = sender(&lab, false);
    let batching = sender(&lab, false);
    setsockopt(&batching, UdpGsoSegment, &1420).unwrap();
    for to in [middle, far] {
        let receiver = lab.udp(to, false).unwrap();
        receiver.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        // The kernel has fragmented the second size already, and the third is a batch.
        for (socket, size, each) in [
            (&plain, 1420, 1420),
            (&plain, 9000, 9000),
            (&batching, 5000, 1420),
        ] {
            for _ in 0..20 {
                let (mut sent, mut arrived) = (vec![0; size], [0; 9001]);
                fastrand::fill(&mut sent);
                socket
                    .send_to(&sent, receiver.local_addr().unwrap())
                    .unwrap();
                let mut expected: Vec<_> = sent.chunks(each).collect();
                while !expected.is_empty() {
                    let length = receiver.recv(&mut arrived).unwrap();
                    let at = expected.iter().position(|it| *it == &arrived[..length]);
                    expected.remove(at.expect("a datagram is corrupt"));
                }
            }
        }
    }
    for forwarder in [B, middle] {
        assert!(scrape(&lab, forwarder).sum("dpillar_fragmented_total") >= 20.0);
    }
    assert_eq!(total(&lab, "dpillar_drops_total{reason=\"too_big\"}"), 0.0);
    assert_counters_add_up(&lab);

    let address = (lab.address(middle, false), 9);
    // The kernel heeds an ICMP error only while the socket is open.
    let strict = sender(&lab, true);
    strict.send_to(&[0; 1420], address).unwrap();
    eventually("the path's MTU to be learnt", || {
        sh(&lab, A, "ip route get 10.77.0.3").contains("mtu 1382")
    });
    assert_eq!(scrape(&lab, B).drops("too_big"), 1);
}
