//! The parts of IPv4 and IPv6 that the daemon needs: parsing and writing headers, the
//! Internet checksum (RFC 1071), ECN marking (RFC 3168), and ICMP errors (RFC 792 and RFC 4443).

use std::net::IpAddr;

use super::Kind;

/// The IP protocol number of ICMP.
pub const ICMP: u8 = 1;
/// The IP protocol number of TCP.
pub const TCP: u8 = 6;
/// The IP protocol number of UDP.
pub const UDP: u8 = 17;
/// The IP protocol number of ICMPv6.
pub const ICMPV6: u8 = 58;
/// The IP protocol number of SCTP.
pub const SCTP: u8 = 132;
/// The smallest MTU that IPv6 allows a link, which is also the length of the longest ICMPv6 error.
pub const IPV6_MIN_MTU: usize = 1280;

/// The length of an IPv4 header without options.
const IPV4_HEADER_LEN: usize = 20;
const IPV6_HEADER_LEN: usize = 40;
/// The "next header" value of IPv6's fragment header.
const IPV6_FRAGMENT: u8 = 44;
const IPV6_FRAGMENT_HEADER_LEN: usize = 8;
// The parts of the IPv4 header's 16-bit field of flags and fragment offset.
const MORE_FRAGMENTS: u16 = 0x2000;
const FRAGMENT_OFFSET: u16 = 0x1fff;
/// The bytes of an ICMP error in front of the packet that it quotes.
const ICMP_HEADER_LEN: usize = 8;
/// The longest ICMP error in IPv4, with its IP header (RFC 1812, section 4.3.2.3).
const IPV4_MAX_ERROR_LEN: usize = 576;
/// The TTL, or hop limit, of the packets that are built here.
const TTL: u8 = 64;

/// A borrowed IP packet whose header is known to be complete.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// The whole packet, from the first byte of its IP header.
    pub bytes: &'a [u8],
    /// The source address.
    pub source: IpAddr,
    /// The destination address.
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

/// An ICMP error that the daemon can return to a packet's sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IcmpError {
    /// "Host unreachable" in IPv4, and "address unreachable" in IPv6.
    Unreachable,
    /// "Fragmentation needed" in IPv4, and "packet too big" in IPv6.
    TooBig {
        /// The length of the longest packet that fits.
        mtu: u16,
    },
}

impl IcmpError {
    /// The first two bytes of the ICMP message.
    fn type_and_code(self, ipv4: bool) -> [u8; 2] {
        match self {
            Self::Unreachable if ipv4 => [3, 1],
            Self::Unreachable => [1, 3],
            Self::TooBig { .. } if ipv4 => [3, 4],
            Self::TooBig { .. } => [2, 0],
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
                let fragmenting = be16(raw, 6) & (MORE_FRAGMENTS | FRAGMENT_OFFSET);
                let first = fragmenting & FRAGMENT_OFFSET == 0;
                Self {
                    bytes,
                    source: (*raw[12..].first_chunk::<4>()?).into(),
                    destination: (*raw[16..].first_chunk::<4>()?).into(),
                    protocol: raw[9],
                    header_len,
                    fragment: (fragmenting != 0).then(|| Fragment {
                        id: be16(raw, 4).into(),
                        first,
                    }),
                }
            }
            6 => {
                let raw = bytes.first_chunk::<IPV6_HEADER_LEN>()?;
                let next_header = raw[6];
                let fragment_header = if next_header == IPV6_FRAGMENT {
                    bytes[IPV6_HEADER_LEN..].first_chunk::<IPV6_FRAGMENT_HEADER_LEN>()
                } else {
                    None
                };
                Self {
                    bytes,
                    source: (*raw[8..].first_chunk::<16>()?).into(),
                    destination: (*raw[24..].first_chunk::<16>()?).into(),
                    protocol: fragment_header.map_or(next_header, |header| header[0]),
                    header_len: IPV6_HEADER_LEN + fragment_header.map_or(0, |header| header.len()),
                    fragment: fragment_header.map(|header| Fragment {
                        id: be32(header, 4),
                        first: be16(header, 2) >> 3 == 0,
                    }),
                }
            }
            _ => return None,
        };
        (packet.header_len <= bytes.len()).then_some(packet)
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

    /// If this packet is an ICMP error, the start of the packet that caused it.
    pub fn quoted(&self) -> Option<&'a [u8]> {
        // ICMP's errors are destination unreachable, source quench, redirect, time exceeded and
        // parameter problem. ICMPv6's are all the types below 128.
        let is_error = matches!(
            (self.protocol, self.transport().first()?),
            (ICMP, 3 | 4 | 5 | 11 | 12) | (ICMPV6, 0..128)
        );
        if !is_error {
            return None;
        }
        self.transport().get(ICMP_HEADER_LEN..)
    }

    /// The [`sum`] of the pseudo-header that the checksums of TCP, UDP and ICMPv6 cover.
    #[inline]
    pub fn pseudo_sum(&self, transport_len: usize) -> u64 {
        let addresses = if self.source.is_ipv4() { 12..20 } else { 8..40 };
        sum(&self.bytes[addresses])
            + sum(&[0, self.protocol])
            + sum(&(transport_len as u32).to_be_bytes())
    }

    /// Writes an ICMP error about this packet, from the address `from` to the packet's source, and
    /// returns its length.
    ///
    /// Returns `None` if `from` is of the other IP version, or if the packet must get no error
    /// because it is an ICMP error itself or a later fragment.
    pub fn write_error(
        &self,
        error: IcmpError,
        from: IpAddr,
        out: &mut [u8; IPV6_MIN_MTU],
    ) -> Option<usize> {
        if self.quoted().is_some() || self.fragment.is_some_and(|fragment| !fragment.first) {
            return None;
        }
        let ipv4 = self.source.is_ipv4();
        let (protocol, icmp_at) = if ipv4 {
            (ICMP, IPV4_HEADER_LEN)
        } else {
            (ICMPV6, IPV6_HEADER_LEN)
        };
        let max_len = if ipv4 {
            IPV4_MAX_ERROR_LEN
        } else {
            IPV6_MIN_MTU
        };
        let out = &mut out[..max_len.min(icmp_at + ICMP_HEADER_LEN + self.bytes.len())];
        write_header(out, from, self.source, protocol)?;

        let (icmp_header, quote) = out[icmp_at..].split_at_mut(ICMP_HEADER_LEN);
        icmp_header.fill(0);
        icmp_header[..2].copy_from_slice(&error.type_and_code(ipv4));
        if let IcmpError::TooBig { mtu } = error {
            put16(icmp_header, 6, mtu);
        }
        quote.copy_from_slice(&self.bytes[..quote.len()]);

        // Only ICMPv6's checksum covers a pseudo-header.
        let pseudo = if ipv4 {
            0
        } else {
            Packet::parse(out)?.pseudo_sum(out.len() - icmp_at)
        };
        let checksum = !fold(pseudo + sum(&out[icmp_at..]));
        put16(out, icmp_at + 2, checksum);
        Some(out.len())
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

/// Sets the packet's length in a complete IP header, and recomputes IPv4's header checksum.
#[inline]
pub fn set_length(header: &mut [u8], packet_len: usize) {
    if header[0] >> 4 == 6 {
        return put16(header, 4, (packet_len - IPV6_HEADER_LEN) as u16);
    }
    put16(header, 2, packet_len as u16);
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

/// A partial Internet checksum, in this machine's byte order. The sums of pieces that begin at even
/// offsets can be added together, and [`fold`] finishes the result.
#[inline]
pub fn sum(bytes: &[u8]) -> u64 {
    // The 64-bit words and their upper halves are summed separately, which needs no carries and so
    // vectorises. The sum of the lower halves is then the difference between the two.
    let (words, rest) = bytes.as_chunks::<8>();
    let mut whole = 0u64;
    let mut upper = 0u64;
    for word in words.iter().map(|&word| u64::from_ne_bytes(word)) {
        whole = whole.wrapping_add(word);
        upper = upper.wrapping_add(word >> 32);
    }
    let (pairs, odd) = rest.as_chunks::<2>();
    let last = odd.first().map(|&byte| [byte, 0]);
    let tail = pairs
        .iter()
        .chain(&last)
        .map(|&pair| u64::from(u16::from_ne_bytes(pair)));
    whole.wrapping_sub(upper << 32) + upper + tail.sum::<u64>()
}

/// Folds a [`sum`] to 16 bits. The checksum is the complement of that, ready for [`put16`].
#[inline]
pub fn fold(sum: u64) -> u16 {
    let fold = |sum: u64| (sum & 0xffff) + (sum >> 16);
    u16::from_be(fold(fold(fold((sum & 0xffff_ffff) + (sum >> 32)))) as u16)
}

/// Reads the big-endian `u16` at the offset `at`.
#[inline]
pub fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

/// Reads the big-endian `u32` at the offset `at`.
#[inline]
pub fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from(be16(bytes, at)) << 16 | u32::from(be16(bytes, at + 2))
}

/// Writes a big-endian `u16` at the offset `at`.
#[inline]
pub fn put16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// Packets for tests.
pub mod samples {
    /// An IP packet between two addresses, with `transport` as its payload.
    pub fn packet(from: &str, to: &str, protocol: u8, transport: &[u8]) -> Vec<u8> {
        let mut packet = [
            &[0; 40][..if from.contains(':') { 40 } else { 20 }],
            transport,
        ]
        .concat();
        super::write_header(
            &mut packet,
            from.parse().unwrap(),
            to.parse().unwrap(),
            protocol,
        )
        .unwrap();
        packet
    }
}

#[cfg(test)]
mod tests {
    use pnet::packet::{icmp, icmpv6, ipv4};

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
            let expected = if let (IpAddr::V6(a), IpAddr::V6(b)) = (reply.source, reply.destination)
            {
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
}
