//! The flow hash, which keeps the packets of one conversation on one path.

use std::net::IpAddr;

use super::ip::{self, Packet};

/// The hash that a source puts in the header for one flow. Protocols without ports pass zeros.
#[inline]
pub fn flow_hash(source: IpAddr, destination: IpAddr, protocol: u8, ports: (u16, u16)) -> u32 {
    let fold = |state: u64, word: u64| {
        let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    };
    let address = |state, address| match address {
        IpAddr::V4(ip) => fold(state, ip.to_bits().into()),
        IpAddr::V6(ip) => fold(
            fold(state, (ip.to_bits() >> 64) as u64),
            ip.to_bits() as u64,
        ),
    };
    let rest = u64::from(protocol) << 32 | u64::from(ports.0) << 16 | u64::from(ports.1);
    let state = address(address(0x243f_6a88_85a3_08d3, source), destination);
    (fold(fold(state, rest), 0) >> 32) as u32
}

/// Hashes packets. Only a datagram's first fragment has its ports, so that hash is kept for the
/// later ones: a flow that mixes whole and fragmented datagrams still takes one path.
#[derive(Debug, Default)]
pub struct FlowHasher {
    fragmented: [(u32, u32); 32],
}

impl FlowHasher {
    #[inline]
    pub fn hash(&mut self, packet: &Packet) -> u32 {
        let hash = |ports| flow_hash(packet.source, packet.destination, packet.protocol, ports);
        let ports = match (packet.protocol, packet.transport()) {
            (ip::TCP | ip::UDP | ip::SCTP, &[a, b, c, d, ..]) => {
                (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]))
            }
            _ => (0, 0),
        };
        let Some(fragment) = packet.fragment else {
            return hash(ports);
        };
        let datagram = hash(((fragment.id >> 16) as u16, fragment.id as u16));
        let slot = &mut self.fragmented[datagram as usize % 32];
        if fragment.first {
            *slot = (datagram, hash(ports));
        }
        if slot.0 == datagram {
            slot.1
        } else {
            hash((0, 0))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::ip::samples;

    #[test]
    fn fragments_follow_their_flow() {
        let mut hasher = FlowHasher::default();
        let mut hash = |bytes: &[u8]| hasher.hash(&Packet::parse(bytes).unwrap());
        let mut packet =
            samples::packet("10.77.0.1", "10.77.0.2", ip::UDP, &[1, 2, 3, 4, 0, 8, 0, 0]);
        let whole = hash(&packet);
        packet[6] = 0x20;
        assert_eq!(hash(&packet), whole);
        (packet[6], packet[7], packet[20]) = (0, 100, 99);
        assert_eq!(hash(&packet), whole);
        packet[7] = 0;
        assert_ne!(hash(&packet), whole);
    }
}
