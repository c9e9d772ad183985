//! A large packet from the host device or a NIC is cut into segments and into bundles.

use dpillar_datapath::offload::{Segments, VirtioNetHeader};
use dpillar_wire::ip;

pub fn run(read: &[u8]) {
    let Some(segments) = Segments::parse(read) else {
        return;
    };
    let packets: Vec<_> = segments.packets().collect();
    assert_eq!(packets.concat().len(), segments.total_length());
    let longest = read.len() - VirtioNetHeader::LEN;
    assert!(packets.iter().all(|packet| packet.len() <= longest));
    for limit in [0, 200, usize::MAX] {
        let mut next = 0;
        for bundle in segments.bundles(limit) {
            assert_eq!(std::mem::replace(&mut next, bundle.end), bundle.start);
            let mut bytes = Vec::new();
            segments.append_bundle(bundle.clone(), &mut bytes);
            assert!(bytes.len() <= segments.length(bundle));
        }
        assert_eq!(next, packets.len());
    }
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
        let packet = super::packet(ipv6, protocol, &transport);
        let in_vxlan = super::packet(!ipv6, ip::UDP, &[&[1; 30], &packet[..]].concat());
        for packet in [packet, in_vxlan] {
            let transport_at = (packet.len() - transport.len()) as u16;
            let numbers = [0, 40, transport_at, 0].map(u16::to_ne_bytes);
            let read = [&[1, kind], numbers.as_flattened(), &packet].concat();
            assert_eq!(Segments::parse(&read).unwrap().count(), 4);
            inputs.push(read);
        }
    }
    inputs
}
