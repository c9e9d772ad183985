//! The headers of IPv4 and IPv6: a borrowed view for reading them, and the few changes that the
//! daemon makes to them.

use std::net::IpAddr;

use super::checksum::{fold, sum};
use super::words::{be16, be32, put16};
use crate::header::Kind;

// IP protocol numbers.
pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub const SCTP: u8 = 132;

/// The smallest MTU that IPv6 allows a link, which is also the length of the longest ICMPv6 error.
pub const IPV6_MIN_MTU: usize = 1280;

/// The length of an IPv4 header without options.
pub const IPV4_HEADER_LEN: usize = 20;
pub(super) const IPV6_HEADER_LEN: usize = 40;
/// The longest packet that an IP header can describe. IPv6's length leaves the header out.
pub const MAX_PACKET_LEN: usize = IPV6_HEADER_LEN + u16::MAX as usize;

// The "next header" values of IPv6's extension headers.
pub const IPV6_HOP_OPTIONS: u8 = 0;
const IPV6_ROUTING: u8 = 43;
pub const IPV6_FRAGMENT: u8 = 44;
pub const IPV6_DESTINATION_OPTIONS: u8 = 60;
/// An extension header's length is a multiple of this, and a fragment header has just this length.
const EXTENSION_UNIT: usize = 8;

// The offsets of some fields in an IPv4 header.
pub(super) const IPV4_LENGTH_AT: usize = 2;
pub(super) const IPV4_ID_AT: usize = 4;
/// The 16 bits that hold the flags and the fragment offset. Their parts follow.
pub(super) const IPV4_FLAGS_AT: usize = 6;
pub(super) const DONT_FRAGMENT: u16 = 0x4000;
pub(super) const MORE_FRAGMENTS: u16 = 0x2000;
pub(super) const FRAGMENT_OFFSET: u16 = 0x1fff;

/// The offset of the length of the payload in an IPv6 header.
const IPV6_LENGTH_AT: usize = 4;

/// The TTL, or hop limit, of the packets that are built here.
const TTL: u8 = 64;

/// A borrowed IP packet whose header is known to be complete.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// The whole packet, from the first byte of its IP header.
    pub bytes: &'a [u8],
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The protocol that follows the header. Of IPv6's extension headers only a fragment header
    /// that comes first is skipped; any other counts as the protocol.
    pub protocol: u8,
    /// The length of the IP header, with IPv4's options or IPv6's fragment header.
    pub header_len: usize,
    /// `None` if the packet is not a fragment.
    pub fragment: Option<Fragment>,
}

/// What the IP header says of a fragment.
#[derive(Clone, Copy, Debug)]
pub struct Fragment {
    /// The identification that all fragments of one datagram share.
    pub id: u32,
    /// Whether the fragment's offset is zero, so that it has the transport header.
    pub first: bool,
}

impl Fragment {
    /// Reads IPv6's fragment header.
    #[inline]
    fn of_ipv6(header: &[u8; EXTENSION_UNIT]) -> Self {
        Self {
            id: be32(header, 4),
            first: be16(header, 2) >> 3 == 0,
        }
    }
}

impl<'a> Packet<'a> {
    /// Parses an IPv4 or IPv6 header. `None` if it is of another version, is cut short, or gives an
    /// impossible header length. The packet's length field and checksums are not checked.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let packet = match bytes.first()? >> 4 {
            4 => {
                let raw = bytes.first_chunk::<IPV4_HEADER_LEN>()?;
                let header_len = usize::from(raw[0] & 15) * 4;
                if header_len < IPV4_HEADER_LEN {
                    return None;
                }
                let fragmenting = be16(raw, IPV4_FLAGS_AT) & (MORE_FRAGMENTS | FRAGMENT_OFFSET);
                let first = fragmenting & FRAGMENT_OFFSET == 0;
                Self {
                    bytes,
                    source: (*raw[12..].first_chunk::<4>()?).into(),
                    destination: (*raw[16..].first_chunk::<4>()?).into(),
                    protocol: raw[9],
                    header_len,
                    fragment: (fragmenting != 0).then(|| Fragment {
                        id: be16(raw, IPV4_ID_AT).into(),
                        first,
                    }),
                }
            }
            6 => {
                let raw = bytes.first_chunk::<IPV6_HEADER_LEN>()?;
                let next_header = raw[6];
                let fragment_header = if next_header == IPV6_FRAGMENT {
                    bytes[IPV6_HEADER_LEN..].first_chunk::<EXTENSION_UNIT>()
                } else {
                    None
                };
                Self {
                    bytes,
                    source: (*raw[8..].first_chunk::<16>()?).into(),
                    destination: (*raw[24..].first_chunk::<16>()?).into(),
                    protocol: fragment_header.map_or(next_header, |header| header[0]),
                    header_len: IPV6_HEADER_LEN + fragment_header.map_or(0, |header| header.len()),
                    fragment: fragment_header.map(Fragment::of_ipv6),
                }
            }
            _ => return None,
        };
        (packet.header_len <= bytes.len()).then_some(packet)
    }

    /// The length of the packet by its own header.
    #[inline]
    pub fn stated_length(&self) -> usize {
        if self.source.is_ipv4() {
            be16(self.bytes, IPV4_LENGTH_AT).into()
        } else {
            IPV6_HEADER_LEN + usize::from(be16(self.bytes, IPV6_LENGTH_AT))
        }
    }

    /// The packet without the bytes that follow its [`Self::stated_length`]. `None` if it is shorter
    /// than that, or if that does not cover its header.
    #[inline]
    pub fn unpadded(self) -> Option<Self> {
        let bytes = self.bytes.get(..self.stated_length())?;
        (self.header_len <= bytes.len()).then_some(Self { bytes, ..self })
    }

    /// The type of the frame that carries this packet.
    #[inline]
    pub fn kind(&self) -> Kind {
        if self.source.is_ipv4() {
            Kind::IPV4
        } else {
            Kind::IPV6
        }
    }

    /// The transport header and what follows it; empty in a later fragment.
    #[inline]
    pub fn transport(&self) -> &'a [u8] {
        match self.fragment {
            Some(Fragment { first: false, .. }) => &[],
            _ => &self.bytes[self.header_len..],
        }
    }

    /// Whether the packet is no fragment, and has no IPv4 options.
    #[inline]
    pub fn has_plain_header(&self) -> bool {
        self.fragment.is_none() && (self.source.is_ipv6() || self.header_len == IPV4_HEADER_LEN)
    }

    /// Whether [`Self::protocol`] is one of IPv6's extension headers.
    #[inline]
    pub fn has_extensions(&self) -> bool {
        matches!(
            self.protocol,
            IPV6_HOP_OPTIONS | IPV6_ROUTING | IPV6_FRAGMENT | IPV6_DESTINATION_OPTIONS
        ) && self.source.is_ipv6()
    }

    /// The packet with all its extension headers counted as part of the IP header. The walk ends at
    /// a header that is cut short, and at the data of a later fragment.
    pub fn past_extensions(mut self) -> Self {
        while self.has_extensions()
            && let Some(header) = self.transport().first_chunk::<EXTENSION_UNIT>()
        {
            let mut length = EXTENSION_UNIT * (1 + usize::from(header[1]));
            if self.protocol == IPV6_FRAGMENT {
                length = EXTENSION_UNIT;
                self.fragment = Some(Fragment::of_ipv6(header));
            }
            self.protocol = header[0];
            self.header_len = self.bytes.len().min(self.header_len + length);
        }
        self
    }

    /// Whether the checksum of a whole TCP segment or UDP datagram is right.
    pub fn has_valid_checksum(&self) -> bool {
        let transport = self.transport();
        fold(self.pseudo_sum(transport.len()) + sum(transport)) == u16::MAX
    }

    /// The [`sum`] of the pseudo-header that the checksums of TCP, UDP and ICMPv6 cover.
    #[inline]
    pub fn pseudo_sum(&self, transport_len: usize) -> u64 {
        let addresses = if self.source.is_ipv4() { 12..20 } else { 8..40 };
        sum(&self.bytes[addresses])
            + sum(&[0, self.protocol])
            + sum(&(transport_len as u32).to_be_bytes())
    }
}

/// Writes an IP header without options at the start of `out`, for a packet that fills `out`.
/// Returns `None` if the two addresses are of different IP versions.
pub fn write_header(out: &mut [u8], from: IpAddr, to: IpAddr, protocol: u8) -> Option<()> {
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            out[..12].copy_from_slice(&[0x45, 0, 0, 0, 0, 0, 0, 0, TTL, protocol, 0, 0]);
            out[12..16].copy_from_slice(&from.octets());
            out[16..20].copy_from_slice(&to.octets());
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            out[..8].copy_from_slice(&[0x60, 0, 0, 0, 0, 0, protocol, TTL]);
            out[8..24].copy_from_slice(&from.octets());
            out[24..40].copy_from_slice(&to.octets());
        }
        _ => return None,
    }
    set_length(out, out.len());
    Some(())
}

/// Turns the IP header of a packet's first segment into that of segment `number`, of this length.
#[inline]
pub fn renumber(header: &mut [u8], number: usize, packet_len: usize) {
    if header[0] >> 4 == 4 {
        let id = be16(header, IPV4_ID_AT).wrapping_add(number as u16);
        put16(header, IPV4_ID_AT, id);
    }
    set_length(header, packet_len);
}

/// Sets the packet's length in a complete IP header, and recomputes IPv4's header checksum.
#[inline]
pub(super) fn set_length(header: &mut [u8], packet_len: usize) {
    if header[0] >> 4 == 6 {
        return put16(
            header,
            IPV6_LENGTH_AT,
            (packet_len - IPV6_HEADER_LEN) as u16,
        );
    }
    put16(header, IPV4_LENGTH_AT, packet_len as u16);
    put16(header, 10, 0);
    let checksum = !fold(sum(&header[..usize::from(header[0] & 15) * 4]));
    put16(header, 10, checksum);
}

/// Sets ECN's "congestion experienced" on a packet. Returns `false`, and changes nothing, if the
/// packet is not ECN-capable.
pub fn mark_congestion(bytes: &mut [u8]) -> bool {
    let Some(packet) = Packet::parse(bytes) else {
        return false;
    };
    let ipv4 = packet.source.is_ipv4();
    let ecn_bits = if ipv4 { 0x03 } else { 0x30 };
    if bytes[1] & ecn_bits == 0 {
        return false;
    }
    let before = be16(bytes, 0);
    bytes[1] |= ecn_bits;
    if ipv4 {
        // The checksum is updated incrementally (RFC 1624), so a corrupt header stays detectable.
        let words = [!be16(bytes, 10), !before, be16(bytes, 0)];
        let checksum = !fold(words.iter().map(|word| sum(&word.to_be_bytes())).sum());
        put16(bytes, 10, checksum);
    }
    true
}
