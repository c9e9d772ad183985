//! The outer headers of a tunnel's large packet, such as VXLAN's, which each segment repeats.
//!
//! The host device hands such packets over whole, and a NIC's GRO makes them too. Their offload
//! header describes the inner packet alone, and a packet socket cannot send them as they are.

use dpillar_wire::ip::transport::HeaderLayout;
use dpillar_wire::ip::{self, IPV4_HEADER_LEN, Packet, put16};

const GRE: u8 = 47;
/// The bit in the first byte of a GRE header that says that it has a checksum, and where that is.
const GRE_HAS_CHECKSUM: u8 = 0x80;
const GRE_CHECKSUM_AT: usize = 4;

/// Where a tunnel's headers lie in a packet.
#[derive(Clone, Copy, Debug)]
pub struct Tunnel {
    /// The offset of the inner IP header.
    pub inner_at: usize,
    /// The outer headers of a tunnel over UDP.
    pub udp: Option<HeaderLayout>,
    /// The offset of a GRE header that has a checksum.
    summed_gre_at: Option<usize>,
}

impl Tunnel {
    /// Finds the inner IP header: the one that ends at `transport_at`, and covers the rest of the
    /// packet.
    pub fn find(outer: &Packet, transport_at: usize) -> Option<Self> {
        let (bytes, tunnel_at) = (outer.bytes, outer.header_len);
        let is_inner = |&at: &usize| {
            let inner = bytes.get(at..).and_then(Packet::parse);
            inner.map(Packet::past_extensions).is_some_and(|inner| {
                at + inner.header_len == transport_at && inner.stated_length() == inner.bytes.len()
            })
        };
        let candidates = tunnel_at..=transport_at.checked_sub(IPV4_HEADER_LEN)?;
        let inner_at = candidates.rev().step_by(4).find(is_inner)?;
        let has_room = inner_at - tunnel_at >= 8;
        let udp = HeaderLayout::of(bytes, false, tunnel_at);
        let is_summed_gre = outer.protocol == GRE && bytes[tunnel_at] & GRE_HAS_CHECKSUM != 0;
        Some(Self {
            inner_at,
            udp: udp.filter(|_| has_room && outer.protocol == ip::UDP),
            summed_gre_at: (has_room && is_summed_gre).then_some(tunnel_at),
        })
    }

    /// Completes the outer headers of segment `number`, whose inner packet is finished.
    pub fn finish(self, segment: &mut [u8], number: usize) {
        ip::renumber(segment, number, segment.len());
        if let Some(udp) = self.udp {
            udp.rewrite_for_segment(segment, 0, 0, segment.len() - udp.payload_at);
            // A tunnel may go without UDP's checksum.
            if udp.checksum(segment) != 0 {
                udp.set_checksum(segment, 0);
                let datagram = &segment[udp.transport_at..];
                let pseudo_sum = Packet::parse(segment).map(|it| {
                    let protocol = ip::UDP;
                    Packet { protocol, ..it }.pseudo_sum(datagram.len())
                });
                let sum = pseudo_sum.unwrap_or(0) + ip::sum(datagram);
                udp.set_checksum(segment, ip::checksum(sum));
            }
        }
        if let Some(at) = self.summed_gre_at {
            put16(segment, at + GRE_CHECKSUM_AT, 0);
            let checksum = ip::checksum(ip::sum(&segment[at..]));
            put16(segment, at + GRE_CHECKSUM_AT, checksum);
        }
    }
}
