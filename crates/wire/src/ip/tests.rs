//! Tests of checksums, ICMP errors and ECN marks, against the `pnet` crate where it has the same.

use std::net::IpAddr;

use pnet::packet::{icmp, icmpv6, ipv4};

use super::packet::set_length;
use super::*;

fn assert_ipv4_checksum_is_valid(bytes: &[u8]) {
    let header = ipv4::Ipv4Packet::new(bytes).unwrap();
    assert_eq!(header.get_checksum(), ipv4::checksum(&header));
}

#[test]
fn the_checksum_agrees_with_pnet() {
    let mut rng = fastrand::Rng::with_seed(1);
    for length in (1..200).chain([1499, 9000, 65535]) {
        let random: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
        for bytes in [random, vec![0xff; length]] {
            assert_eq!(!fold(sum(&bytes)), pnet::util::checksum(&bytes, usize::MAX));
        }
    }
}

#[test]
fn errors_are_valid_and_never_answered() {
    let (mut out, mut again) = ([0; IPV6_MIN_MTU], [0; IPV6_MIN_MTU]);
    for (from, to, length) in [
        ("10.77.0.1", "10.77.0.9", 576),
        ("fd77::1", "fd77::9", 1280),
    ] {
        let original = samples::packet(from, to, UDP, &[7; 1400]);
        let packet = Packet::parse(&original).unwrap();
        let error = IcmpError::TooBig { mtu: 1300 };
        assert_eq!(
            packet.write_error(error, packet.destination, &mut out),
            Some(length)
        );
        let reply = Packet::parse(&out[..length]).unwrap();
        assert_eq!(reply.destination, packet.source);
        assert!(original.starts_with(reply.quoted().unwrap()));
        assert_eq!(be16(reply.transport(), 6), 1300);
        let expected = if let (IpAddr::V6(a), IpAddr::V6(b)) = (reply.source, reply.destination) {
            icmpv6::checksum(
                &icmpv6::Icmpv6Packet::new(reply.transport()).unwrap(),
                &a,
                &b,
            )
        } else {
            assert_ipv4_checksum_is_valid(reply.bytes);
            icmp::checksum(&icmp::IcmpPacket::new(reply.transport()).unwrap())
        };
        assert_eq!(be16(reply.transport(), 2), expected);
        assert_eq!(reply.write_error(error, packet.source, &mut again), None);
    }
}

#[test]
fn only_packets_that_allow_it_are_marked() {
    let mut packet = samples::packet("10.77.0.1", "10.77.0.2", UDP, &[0; 8]);
    assert!(!mark_congestion(&mut packet));
    packet[1] = 0x02;
    set_length(&mut packet, 28);
    assert!(mark_congestion(&mut packet));
    assert_eq!(packet[1], 0x03);
    assert_ipv4_checksum_is_valid(&packet);

    let mut packet = samples::packet("fd77::1", "fd77::2", UDP, &[0; 8]);
    assert!(!mark_congestion(&mut packet));
    packet[1] = 0x10;
    assert!(mark_congestion(&mut packet) && packet[1] == 0x30);
}
