//! The flow hash: a hash of a packet's 5-tuple, as for ECMP, which keeps a flow on one path.
//!
//! The kernel programs must compute the same hash, in `datapath/kernel/bpf/ip.h`.

use std::net::IpAddr;

use super::ip::{self, Packet};

/// The hash's initial state: the first 64 bits of the fraction of pi.
const SEED: u64 = 0x243f_6a88_85a3_08d3;
/// 2^64 divided by the golden ratio.
const MULTIPLIER: u128 = 0x9e37_79b9_7f4a_7c15;
/// The slots for fragmented datagrams whose hash is remembered.
const DATAGRAM_SLOTS: usize = 1024;

/// The hash that a source puts in the header for one flow. `ports` are the source's and the
/// destination's, or zeros for a protocol without ports.
#[inline]
pub fn flow_hash(source: IpAddr, destination: IpAddr, protocol: u8, ports: (u16, u16)) -> u32 {
    // Each word is mixed in by a folded multiply, as in wyhash.
    let fold = |state: u64, word: u64| {
        let product = u128::from(state ^ word) * MULTIPLIER;
        (product >> 64) as u64 ^ product as u64
    };
    let fold_address = |state, address| match address {
        IpAddr::V4(ip) => fold(state, ip.to_bits().into()),
        IpAddr::V6(ip) => fold(
            fold(state, (ip.to_bits() >> 64) as u64),
            ip.to_bits() as u64,
        ),
    };
    let rest = u64::from(protocol) << 32 | u64::from(ports.0) << 16 | u64::from(ports.1);
    let state = fold_address(fold_address(SEED, source), destination);
    (fold(fold(state, rest), 0) >> 32) as u32
}

/// A packet's source and destination ports, or zeros if it shows none.
#[inline]
pub fn ports(packet: &Packet) -> (u16, u16) {
    match (packet.protocol, packet.transport()) {
        (ip::TCP | ip::UDP | ip::SCTP, &[a, b, c, d, ..]) => {
            (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]))
        }
        _ => (0, 0),
    }
}

impl Packet<'_> {
    /// Whether the packet may belong to another flow than its addresses and [`ports`] say: it is a
    /// fragment, has extension headers, or is an ICMP error.
    #[inline]
    pub fn may_hide_its_flow(&self) -> bool {
        self.fragment.is_some() || self.has_extensions() || self.quoted().is_some()
    }
}

/// Computes the flow hashes of packets.
///
/// Only a datagram's first fragment has the ports, so its hash is remembered for the later ones. A
/// flow that mixes whole and fragmented datagrams then still takes one path. A folded frame carries
/// no hash, so each server on its way does the same.
#[derive(Debug)]
pub struct FlowHasher {
    /// A direct-mapped cache of recent fragmented datagrams.
    fragmented: Box<[FragmentedDatagram; DATAGRAM_SLOTS]>,
}

#[derive(Clone, Copy, Debug, Default)]
struct FragmentedDatagram {
    /// A hash of the addresses, the protocol and the IP identification, which all fragments have.
    key: u32,
    /// The flow hash of the first fragment.
    flow: u32,
}

impl Default for FlowHasher {
    fn default() -> Self {
        let fragmented = Box::new([FragmentedDatagram::default(); _]);
        Self { fragmented }
    }
}

impl FlowHasher {
    /// A packet's flow hash. A later fragment whose first is not remembered is hashed without
    /// ports.
    #[inline]
    pub fn hash(&mut self, packet: &Packet) -> u32 {
        let hash = |ports| flow_hash(packet.source, packet.destination, packet.protocol, ports);
        let ports = ports(packet);
        let Some(fragment) = packet.fragment else {
            return hash(ports);
        };
        let key = hash(((fragment.id >> 16) as u16, fragment.id as u16));
        let slot = &mut self.fragmented[key as usize % DATAGRAM_SLOTS];
        if fragment.first {
            slot.key = key;
            slot.flow = hash(ports);
        }
        if slot.key == key {
            slot.flow
        } else {
            hash((0, 0))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ip::samples;

    #[test]
    fn fragments_follow_their_flow() {
        let mut hasher = FlowHasher::default();
        let mut hash = |bytes: &[u8]| hasher.hash(&Packet::parse(bytes).unwrap());
        let mut packet =
            samples::packet("10.77.0.1", "10.77.0.2", ip::UDP, &[1, 2, 3, 4, 0, 8, 0, 0]);
        let whole = hash(&packet);
        // A first fragment: "more fragments" is set.
        packet[6] = 0x20;
        assert_eq!(hash(&packet), whole);
        // A later fragment, with other bytes where the ports would be.
        packet[6] = 0;
        packet[7] = 100;
        packet[20] = 99;
        assert_eq!(hash(&packet), whole);
        // The same bytes in a whole packet are another flow's ports.
        packet[7] = 0;
        assert_ne!(hash(&packet), whole);
    }
}
