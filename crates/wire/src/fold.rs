//! Folded frames, which carry the fabric's header in their Ethernet addresses.
//!
//! ```text
//! | destination: d2 XX XX XX 00 00 | source: d2 YY YY YY, `Fields` | IP's EtherType | IP packet |
//! ```
//!
//! The fields' last four bits, the lane, find no room there. They flip the upper half of the source's
//! first byte.
//!
//! To a NIC such a frame is plain TCP or UDP, which it can segment, checksum, merge and spread over
//! its queues. The rest of the header follows from the IP packet. A switch learns every source
//! address that it sees, so the fields hold only what takes few values on one link.

use dpillar_routing::lanes::Lane;
use dpillar_topology::Server;

use crate::ethernet::{self, Mac};
use crate::header::{Colour, HeaderError, Kind};
use crate::ip::{Packet, be16};
use crate::lanes::Steering;

/// The first byte of every fabric address, which makes it unicast and locally administered.
pub const MARK: u8 = 0xd2;
/// The most hops that a folded frame can count. A packet goes on from there with the long header.
pub const MAX_HOPS: u8 = 15;
/// The number of values that a holder's tag can take, 0 among them.
pub const TAGS: usize = 32;

pub const IPV4_ETHERTYPE: u16 = 0x0800;
pub const IPV6_ETHERTYPE: u16 = 0x86dd;
/// The offset in a frame of the 16 bits that hold its [`Fields`]. They are zero in a proof.
pub const FIELDS_AT: usize = 10;

// The lowest bit of each field.
const COLOUR_SHIFT: u32 = 4;
const ORDERED_SHIFT: u32 = 5;
const SOURCE_TAG_SHIFT: u32 = 6;
const DESTINATION_TAG_SHIFT: u32 = 11;
/// The same for the lane, in the first byte of the address.
const LANE_SHIFT: u32 = 4;

/// The second MAC address of a port, at which it takes folded frames. It is not the NIC's own, so
/// the host's IP stack ignores them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FabricAddress([u8; 4]);

/// What a folded frame's source address says beside its sender. The default marks a proof.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fields {
    /// The hops taken, this one included: 1 to [`MAX_HOPS`] in a data frame.
    pub hops: u8,
    pub colour: Colour,
    pub tags: Tags,
    pub steering: Steering,
}

/// Which servers a packet is from and for, where an IP address has several holders: their [`tag`]s.
/// The tag of an address that leaves no doubt is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tags {
    pub source: u8,
    pub destination: u8,
}

/// A borrowed folded frame that is known to hold all of its IP packet.
#[derive(Clone, Copy, Debug)]
pub struct FoldedView<'a> {
    pub sender: FabricAddress,
    pub fields: Fields,
    /// The packet, without any padding.
    pub packet: Packet<'a>,
}

impl FabricAddress {
    /// The address of the NIC with this MAC address, in the fabric with this EtherType. It is
    /// derived from both, so that two fabrics can share a NIC and a switch.
    pub fn of(nic: Mac, ethertype: u16) -> Self {
        let hash = blake3::hash(&[&nic.octets()[..], &ethertype.to_be_bytes()].concat());
        let [a, b, c, ..] = *hash.as_bytes();
        Self([MARK, a, b, c])
    }

    /// The address as the destination of a frame, or as the source of a proof.
    #[inline]
    pub fn mac(self) -> Mac {
        self.with(Fields::default())
    }

    /// The first four bytes, which are the same in all of the port's addresses.
    pub fn prefix(self) -> u32 {
        u32::from_be_bytes(self.0)
    }

    #[inline]
    fn with(self, fields: Fields) -> Mac {
        let ([a, b, c, d], [e, f]) = (self.0, fields.to_bits().to_be_bytes());
        let lane = fields.steering.lane.number() << LANE_SHIFT;
        Mac::new(a ^ lane, b, c, d, e, f)
    }
}

impl Fields {
    #[inline]
    fn to_bits(self) -> u16 {
        u16::from(self.hops)
            | (self.colour as u16) << COLOUR_SHIFT
            | u16::from(self.steering.is_ordered) << ORDERED_SHIFT
            | u16::from(self.tags.source) << SOURCE_TAG_SHIFT
            | u16::from(self.tags.destination) << DESTINATION_TAG_SHIFT
    }

    #[inline]
    fn from_bits(bits: u16, lane: Lane) -> Self {
        let tag = |shift: u32| (bits >> shift) as u8 % TAGS as u8;
        Self {
            hops: bits as u8 & MAX_HOPS,
            colour: Colour::of_flags((bits >> COLOUR_SHIFT) as u8),
            tags: Tags {
                source: tag(SOURCE_TAG_SHIFT),
                destination: tag(DESTINATION_TAG_SHIFT),
            },
            steering: Steering {
                lane,
                is_ordered: bits >> ORDERED_SHIFT & 1 == 1,
            },
        }
    }
}

impl<'a> FoldedView<'a> {
    /// Checks a whole Ethernet frame, except for its destination, by which its socket has chosen it.
    /// A frame that holds no packet of the version that its EtherType names counts as truncated.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, HeaderError> {
        let view = || {
            let (header, rest) = bytes.split_first_chunk::<{ ethernet::LEN }>()?;
            let packet = Packet::parse(rest)?.unpadded()?;
            let Mac {
                0: a,
                1: b,
                2: c,
                3: d,
                ..
            } = ethernet::source(header);
            let lane = Lane::from_bits((a ^ MARK) >> LANE_SHIFT);
            (ethernet::ethertype(header) == ethertype(packet.kind())).then(|| Self {
                sender: FabricAddress([a ^ lane.number() << LANE_SHIFT, b, c, d]),
                fields: Fields::from_bits(be16(header, FIELDS_AT), lane),
                packet,
            })
        };
        view().ok_or(HeaderError::Truncated)
    }
}

/// Whether a frame of the fabric's is folded, and does not have the long header.
#[inline]
pub fn is_folded(frame: &[u8]) -> bool {
    let ethertype = frame.first_chunk().map(ethernet::ethertype);
    matches!(ethertype, Some(IPV4_ETHERTYPE | IPV6_ETHERTYPE))
}

/// All that goes in front of a folded packet of this `kind`, on one hop.
#[inline]
pub fn header(
    to: FabricAddress,
    from: FabricAddress,
    kind: Kind,
    fields: Fields,
) -> [u8; ethernet::LEN] {
    ethernet::header(to.mac(), from.with(fields), ethertype(kind))
}

/// The tag of one of several holders of a prefix. It does not depend on the others, so a frame
/// keeps its meaning while they come and go.
#[inline]
pub fn tag(holder: Server) -> u8 {
    1 + (holder.0 % (TAGS as u32 - 1)) as u8
}

/// The EtherType of an IP packet of this `kind`.
#[inline]
pub fn ethertype(kind: Kind) -> u16 {
    if kind == Kind::IPV4 {
        IPV4_ETHERTYPE
    } else {
        IPV6_ETHERTYPE
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ip::{UDP, samples};

    const TO: FabricAddress = FabricAddress([MARK, 1, 2, 3]);
    const FROM: FabricAddress = FabricAddress([MARK, 4, 5, 6]);

    fn fields() -> Fields {
        Fields {
            hops: 3,
            colour: Colour::Odd,
            tags: Tags {
                source: 2,
                destination: 31,
            },
            steering: Steering::from_bits(0x16),
        }
    }

    #[test]
    fn the_layout_and_the_addresses_are_fixed() {
        let expected = b"\xd2\x01\x02\x03\0\0\xb2\x04\x05\x06\xf8\xb3\x86\xdd";
        assert_eq!(&header(TO, FROM, Kind::IPV6, fields()), expected);
        let address = |ethertype| FabricAddress::of(Mac::new(2, 0x77, 0, 0, 0, 1), ethertype);
        assert_eq!(address(0x88b5).mac().to_string(), "d2:57:91:d7:00:00");
        assert_ne!(address(0x88b5), address(0x88b6));
        assert_eq!([0, 30, 31].map(|index| tag(Server(index))), [1, 31, 1]);
    }

    #[test]
    fn a_view_needs_the_whole_packet_and_shows_no_padding() {
        for (from, to) in [("10.77.0.1", "10.77.0.2"), ("fd77::1", "fd77::2")] {
            let packet = samples::packet(from, to, UDP, &[7; 9]);
            let kind = Packet::parse(&packet).unwrap().kind();
            let frame = [&header(TO, FROM, kind, fields()), &packet[..]].concat();
            let padded = [&frame[..], &[0; 20]].concat();
            let view = FoldedView::parse(&padded).unwrap();
            assert!(is_folded(&frame));
            assert_eq!((view.sender, view.fields), (FROM, fields()));
            assert_eq!(view.packet.bytes, packet);
            assert!((0..frame.len()).all(|cut| FoldedView::parse(&frame[..cut]).is_err()));
            let mislabelled = [&header(TO, FROM, Kind(3 - kind.0), fields()), &packet[..]].concat();
            assert!(FoldedView::parse(&mislabelled).is_err());
        }
    }
}
