//! Reads from the host device are split, and packets from the network are merged.

use dpillar_datapath::offload::{MAX_BYTES, MergeMode, Merger, Segments, VirtioNetHeader};
use dpillar_wire::ip::{self, Packet};

/// A piece's options: it is a read from the host, not a packet; above that, its flow.
const READ: u8 = 1;

pub fn run(input: &[u8]) {
    let flow = |options: u8| u32::from(options >> 1);
    let mut packets = Vec::new();
    for (options, bytes) in super::pieces(input) {
        let parts = match options & READ {
            READ => split(bytes),
            _ => vec![bytes.to_vec()],
        };
        let valid = parts.into_iter().filter(|it| Packet::parse(it).is_some());
        packets.extend(valid.map(|packet| (flow(options), packet)));
    }
    let (mut merger, mut written) = (Merger::new(MergeMode::TcpAndUdp), Vec::new());
    let mut write = |group: &dpillar_datapath::offload::MergeGroup| {
        assert!(group.bytes.len() <= MAX_BYTES);
        let parts = split(&group.bytes);
        assert_eq!(parts.len(), group.arrivals.len());
        written.extend(group.arrivals.iter().map(|&at| at as usize).zip(parts));
    };
    for (number, (flow, bytes)) in (0..).zip(&packets) {
        merger.add(
            &Packet::parse(bytes).unwrap(),
            (*flow, 1, number),
            &mut write,
        );
    }
    merger.flush(&mut write);

    // Every packet comes out as it went in, and in its flow's order.
    written.sort_by_key(|(number, _)| packets[*number].0);
    assert_eq!(written.len(), packets.len());
    assert!(written.is_sorted_by_key(|(number, _)| (packets[*number].0, *number)));
    for (number, packet) in written {
        assert_eq!(plain(packet), plain(packets[number].1.clone()));
    }
}

fn split(read: &[u8]) -> Vec<Vec<u8>> {
    let Some(segments) = Segments::from_tun_read(read) else {
        return Vec::new();
    };
    let packets: Vec<_> = segments.packets().collect();
    assert_eq!(packets.concat().len(), segments.total_length());
    assert!(
        packets
            .iter()
            .all(|it| it.len() + VirtioNetHeader::LEN <= read.len())
    );
    packets
}

/// With one of the two spellings of a TCP checksum of zero.
fn plain(mut bytes: Vec<u8>) -> Vec<u8> {
    let tcp = Packet::parse(&bytes).filter(|packet| packet.protocol == ip::TCP);
    let at = tcp.map(|packet| packet.header_len + 16);
    if let Some(field @ [0xff, 0xff]) = at.and_then(|at| bytes.get_mut(at..at + 2)) {
        field.fill(0);
    }
    bytes
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut inputs = Vec::new();
    let kinds = [
        (1, false, ip::TCP),
        (4, true, ip::TCP),
        (5, false, ip::UDP),
        (5, true, ip::UDP),
    ];
    for (kind, ipv6, protocol) in kinds {
        let mut transport = [9; 150];
        transport[12..14].copy_from_slice(&[0x50, 0x18]);
        let mut offload = [0; VirtioNetHeader::LEN];
        offload[1] = kind;
        offload[4..6].copy_from_slice(&40u16.to_ne_bytes());
        let read = [&offload, &super::packet(ipv6, protocol, &transport)[..]].concat();
        let packets: Vec<_> = split(&read).iter().map(|it| super::piece(0, it)).collect();
        assert_eq!(packets.len(), 4);
        inputs.extend([super::piece(READ, &read), packets.concat()]);
    }
    inputs
}
