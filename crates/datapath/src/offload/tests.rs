//! Property tests of segmentation and merging: each undoes the other, and neither changes a packet.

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
    Segments::from_tun_read(read).map_or(Vec::new(), |segments| segments.packets().collect())
}

fn merge(packets: &[(u32, Vec<u8>)]) -> Vec<Vec<u8>> {
    let (mut merger, mut writes) = (Merger::new(MergeMode::TcpAndUdp), Vec::new());
    for (flow, bytes) in packets {
        let packet = Packet::parse(bytes).unwrap();
        merger.add(&packet, (*flow, 1, 0), |group| {
            writes.push(group.bytes.clone())
        });
    }
    merger.flush(|group| writes.push(group.bytes.clone()));
    writes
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
    fn split_then_merge_returns_the_bytes(
        ipv6: bool, tcp: bool, size in 1..1400u16, count in 2..46usize, short in 0..1400usize, seed: u64,
    ) {
        let payload = noise(seed, usize::from(size) * count - short % usize::from(size));
        let read = gso_read(ipv6, tcp, size, &payload);
        let packets = split(&read);
        prop_assert_eq!(packets.len(), count);
        prop_assert!(packets.iter().all(|packet| has_valid_checksum(packet)));
        let total = Segments::from_tun_read(&read).unwrap().total_length();
        prop_assert_eq!(total, packets.concat().len());
        let packets: Vec<_> = packets.into_iter().map(|packet| (7, packet)).collect();
        prop_assert_eq!(merge(&packets), [read]);
    }

    /// Whatever is lost, damaged or interleaved, each flow's packets reach the host as they came.
    #[test]
    fn merging_changes_no_packet_and_no_order(flows in 1..12u8, seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let flow = |flow: u8| {
            let mut read = gso_read(rng.bool(), rng.bool(), 100, &[flow; 9000]);
            let start = usize::from(VirtioNetHeader::parse(&read).unwrap().0.checksum_start);
            read[VirtioNetHeader::LEN + start] = flow;
            split(&read).into_iter()
        };
        let mut sources: Vec<_> = (0..flows).map(flow).collect();
        let mut arrived = Vec::new();
        for _ in 0..300 {
            let flow = rng.u32(..u32::from(flows));
            let Some(mut packet) = sources[flow as usize].next().filter(|_| rng.u8(..20) > 0) else {
                continue;
            };
            // Anywhere but the version and the port that tells the flows apart.
            let at = rng.usize(1..packet.len());
            if rng.u8(..20) == 0 && ![6, 7, 20, 40].contains(&at) {
                packet[at] ^= 1 << rng.u8(..8);
            }
            arrived.push((flow, packet));
        }
        let mut written: Vec<_> = merge(&arrived).iter().flat_map(|write| split(write)).collect();
        let mut arrived: Vec<_> = arrived.into_iter().map(|(_, packet)| packet).collect();
        for packets in [&mut written, &mut arrived] {
            packets.sort_by_key(|packet| Packet::parse(packet).unwrap().transport()[0]);
        }
        prop_assert_eq!(written, arrived);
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
    let flags = split(&read).into_iter().map(|p| p[20 + TCP_FLAGS_AT]);
    assert!(flags.eq([ACK | CWR, ACK, ACK | PSH | FIN]));
}
