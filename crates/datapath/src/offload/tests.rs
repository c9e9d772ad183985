//! Property tests of segmentation: whoever finishes the segments, they come out the same, and valid.

use dpillar_wire::ip::transport::{ACK, CWR, FIN, HeaderLayout, PSH};
use dpillar_wire::ip::{self, Packet, be16, put16, samples};
use pnet::packet::ip::IpNextHeaderProtocol;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use zerocopy::IntoBytes;

use super::*;

const TCP_FLAGS_AT: usize = 13;

/// The read from the host device that asks for `payload` to be sent in segments of `size` bytes.
fn gso_read(ipv6: bool, tcp: bool, size: u16, payload: &[u8]) -> Vec<u8> {
    let (from, to) = if ipv6 {
        ("fd77::1", "fd77::2")
    } else {
        ("10.77.0.1", "10.77.0.2")
    };
    let mut header = vec![1, 2, 3, 4, 0, 0, 0, 0];
    if tcp {
        header[4..].copy_from_slice(&(u32::MAX - 3000).to_be_bytes());
        header.extend([0, 0, 0, 9, 0x80, ACK | PSH, 1, 0, 0, 0, 0, 0]);
        header.extend([1, 1, 8, 10, 0, 0, 0, 5, 0, 0, 0, 6]);
    } else {
        put16(&mut header, 4, 8 + payload.len() as u16);
    }
    let protocol = if tcp { ip::TCP } else { ip::UDP };
    let mut bytes = samples::packet(from, to, protocol, &[&header, payload].concat());
    let packet = Packet::parse(&bytes).unwrap();
    let layout = HeaderLayout::of(&bytes, tcp, packet.header_len).unwrap();
    let pseudo_sum = ip::fold(packet.pseudo_sum(packet.transport().len()));
    put16(&mut bytes, layout.checksum_at(), pseudo_sum);
    let offload = VirtioNetHeader {
        flags: VirtioNetHeader::NEEDS_CHECKSUM,
        // The kernel's own numbers, so that the constants are tested too.
        gso_type: match (tcp, ipv6) {
            (true, false) => 1,
            (true, true) => 4,
            (false, _) => 5,
        },
        header_len: layout.payload_at as u16,
        segment_size: size,
        checksum_start: layout.transport_at as u16,
        checksum_offset: if tcp { 16 } else { 6 },
    };
    [offload.as_bytes(), &bytes].concat()
}

fn split(read: &[u8]) -> Vec<Vec<u8>> {
    Segments::parse(read).map_or(Vec::new(), |segments| segments.packets().collect())
}

/// The segments that the kernel would make of a read's bundles of at most `limit` bytes.
fn split_bundles(read: &[u8], limit: usize) -> Vec<Vec<u8>> {
    let segments = Segments::parse(read).unwrap();
    let cut = |bundle: std::ops::Range<usize>| {
        let mut bytes = Vec::new();
        let offload = segments.append_bundle(bundle.clone(), &mut bytes);
        assert!(bundle.len() == 1 || bytes.len() <= limit.min(u16::MAX.into()));
        let packets = split(&[offload.as_bytes(), &bytes].concat());
        assert_eq!(packets.concat().len(), segments.length(bundle));
        packets
    };
    segments.bundles(limit).flat_map(cut).collect()
}

/// A read in a tunnel of this protocol and header, as GRO or the host device would give it.
fn in_tunnel(read: &[u8], ipv6: bool, protocol: u8, header: &[u8]) -> Vec<u8> {
    let (offload, inner) = VirtioNetHeader::parse(read).unwrap();
    let [from, to] = [["10.77.0.1", "10.77.0.2"], ["fd77::1", "fd77::2"]][usize::from(ipv6)];
    let outer = samples::packet(from, to, protocol, &[header, inner].concat());
    let offload = offload.shifted((outer.len() - inner.len()) as i16);
    [offload.as_bytes(), &outer].concat()
}

fn has_valid_checksum(bytes: &[u8]) -> bool {
    use std::net::IpAddr::{V4, V6};
    let packet = Packet::parse(bytes).unwrap();
    let (body, protocol) = (packet.transport(), IpNextHeaderProtocol(packet.protocol));
    let word = if packet.protocol == ip::TCP { 8 } else { 3 };
    let expected = match (packet.source, packet.destination) {
        (V4(a), V4(b)) => pnet::util::ipv4_checksum(body, word, &[], &a, &b, protocol),
        (V6(a), V6(b)) => pnet::util::ipv6_checksum(body, word, &[], &a, &b, protocol),
        _ => unreachable!(),
    };
    be16(body, word * 2) % 0xffff == expected % 0xffff
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn segments_are_valid_and_bundles_of_any_size_give_the_same(
        ipv6: bool, tcp: bool, size in 1..1400u16, count in 2..46usize, short in 0..1400usize,
        limit in 0..70_000usize, seed: u64,
    ) {
        let payload = noise(seed, usize::from(size) * count - short % usize::from(size));
        let read = gso_read(ipv6, tcp, size, &payload);
        let packets = split(&read);
        prop_assert_eq!(packets.len(), count);
        prop_assert!(packets.iter().all(|packet| has_valid_checksum(packet)));
        let headers = read.len() - VirtioNetHeader::LEN - payload.len();
        prop_assert_eq!(Vec::from_iter(packets.iter().map(|it| &it[headers..])).concat(), payload);
        prop_assert_eq!(split_bundles(&read, limit), packets);
        let (offload, _) = VirtioNetHeader::parse(&read).unwrap();
        prop_assert_eq!(Segments::parse(&read).unwrap().as_one_bundle(), Some(offload));
    }

    #[test]
    fn a_tunnels_segments_are_the_inner_ones_with_valid_outer_headers(
        versions: [bool; 2], tcp: bool, tunnel in 0..3usize, size in 500..1400u16,
        length in 1400..64_000usize, limit in 0..70_000usize, seed: u64,
    ) {
        let vxlan = [&[9, 9, 0x12, 0xb5, 0, 0, 1, 1][..], &[8; 22]].concat();
        let gre_with_checksum = vec![0x80, 0, 8, 0, 1, 1, 0, 0];
        let (protocol, header) = &[(ip::UDP, vxlan), (47, gre_with_checksum), (4, vec![])][tunnel];
        let inner = gso_read(versions[0], tcp, size, &noise(seed, length));
        let read = in_tunnel(&inner, versions[1], *protocol, header);
        let (packets, expected) = (split(&read), split(&inner));
        prop_assert_eq!(packets.len(), expected.len());
        for (bytes, expected) in packets.iter().zip(expected) {
            let outer = Packet::parse(bytes).unwrap();
            prop_assert_eq!(outer.stated_length(), bytes.len());
            prop_assert_eq!(&outer.transport()[header.len()..], expected);
            match *protocol {
                ip::UDP => prop_assert!(has_valid_checksum(bytes)),
                47 => prop_assert_eq!(ip::fold(ip::sum(outer.transport())), 0xffff),
                _ => {}
            }
        }
        let bundles = Segments::parse(&read).unwrap().bundles(usize::MAX).count();
        prop_assert_eq!(bundles <= 2, *protocol == ip::UDP || packets.len() <= 2);
        prop_assert_eq!(split_bundles(&read, limit), packets);
    }

    #[test]
    fn no_read_makes_packets_longer_than_itself(
        ipv6: bool, tcp: bool, damage in prop::collection::vec((0..90usize, any::<u8>()), 0..4), cut in 0..400usize,
    ) {
        let mut read = gso_read(ipv6, tcp, 64, &[5; 300]);
        damage.into_iter().for_each(|(at, byte)| read[at] = byte);
        read.truncate(cut);
        prop_assert!(split(&read).iter().all(|packet| packet.len() + VirtioNetHeader::LEN <= read.len()));
    }
}

#[test]
fn a_lone_packet_gets_its_checksum_and_flags_go_to_the_ends() {
    let mut read = gso_read(false, false, 0, b"hello");
    read[1] = VirtioNetHeader::GSO_NONE;
    assert!(has_valid_checksum(&split(&read)[0]));

    let mut read = gso_read(false, true, 10, &[0; 25]);
    read[VirtioNetHeader::LEN + 20 + TCP_FLAGS_AT] |= FIN | CWR;
    for packets in [split(&read), split_bundles(&read, 130)] {
        let flags = packets.into_iter().map(|p| p[20 + TCP_FLAGS_AT]);
        assert!(flags.eq([ACK | CWR, ACK, ACK | PSH | FIN]));
    }
}
