//! As much of IP as the two ends of a path need: addresses, checksums, ECN and ICMP errors.

use std::net::IpAddr;

use super::Kind;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub const SCTP: u8 = 132;
/// IPv6 works on no link with a smaller MTU.
pub const IPV6_MIN_MTU: usize = 1280;

/// A borrowed IP packet whose fixed header has been checked.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub bytes: &'a [u8],
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub header_len: usize,
    pub fragment: Option<Fragment>,
}

#[derive(Clone, Copy, Debug)]
pub struct Fragment {
    pub id: u32,
    pub first: bool,
}

/// What an ICMP error tells a sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IcmpError {
    Unreachable,
    TooBig { mtu: u16 },
}

impl<'a> Packet<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let packet = match bytes.first()? >> 4 {
            4 => {
                let raw = bytes.first_chunk::<20>()?;
                let fragmenting = be16(raw, 6) & 0x3fff;
                let first = fragmenting & 0x1fff == 0;
                Self {
                    bytes,
                    source: (*raw[12..].first_chunk::<4>()?).into(),
                    destination: (*raw[16..].first_chunk::<4>()?).into(),
                    protocol: raw[9],
                    header_len: Some(usize::from(raw[0] & 15) * 4).filter(|&len| len >= 20)?,
                    fragment: (fragmenting != 0).then(|| Fragment {
                        id: be16(raw, 4).into(),
                        first,
                    }),
                }
            }
            6 => {
                let raw = bytes.first_chunk::<40>()?;
                let extension = bytes[40..].first_chunk::<8>().filter(|_| raw[6] == 44);
                Self {
                    bytes,
                    source: (*raw[8..].first_chunk::<16>()?).into(),
                    destination: (*raw[24..].first_chunk::<16>()?).into(),
                    protocol: extension.map_or(raw[6], |extension| extension[0]),
                    header_len: if extension.is_some() { 48 } else { 40 },
                    fragment: extension.map(|raw| Fragment {
                        id: be32(raw, 4),
                        first: be16(raw, 2) >> 3 == 0,
                    }),
                }
            }
            _ => return None,
        };
        (packet.header_len <= bytes.len()).then_some(packet)
    }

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

    /// If this is an ICMP error, the start of the packet that it complains of.
    pub fn quoted(&self) -> Option<&'a [u8]> {
        let error = matches!(
            (self.protocol, self.transport().first()?),
            (ICMP, 3 | 4 | 5 | 11 | 12) | (ICMPV6, 0..128)
        );
        self.transport().get(8..).filter(|_| error)
    }

    /// The sum of the transport checksum's pseudo-header.
    #[inline]
    pub fn pseudo_sum(&self, transport_len: usize) -> u64 {
        let addresses = if self.source.is_ipv4() { 12..20 } else { 8..40 };
        sum(&self.bytes[addresses])
            + sum(&[0, self.protocol])
            + sum(&(transport_len as u32).to_be_bytes())
    }

    /// Writes the error that `from` sends about this packet. Returns its length, or `None` if the
    /// packet must get no error: it is one itself, or a later fragment.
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
        let (protocol, start, limit) = if ipv4 {
            (ICMP, 20, 576)
        } else {
            (ICMPV6, 40, IPV6_MIN_MTU)
        };
        let (kind, mtu) = match error {
            IcmpError::Unreachable => (if ipv4 { [3, 1] } else { [1, 3] }, 0),
            IcmpError::TooBig { mtu } => (if ipv4 { [3, 4] } else { [2, 0] }, mtu),
        };
        let out = &mut out[..limit.min(start + 8 + self.bytes.len())];
        write_header(out, from, self.source, protocol)?;
        let (head, quote) = out[start..].split_at_mut(8);
        head.fill(0);
        head[..2].copy_from_slice(&kind);
        put16(head, 6, mtu);
        quote.copy_from_slice(&self.bytes[..quote.len()]);
        let pseudo = if ipv4 {
            0
        } else {
            Packet::parse(out)?.pseudo_sum(out.len() - start)
        };
        let checksum = !fold(pseudo + sum(&out[start..]));
        put16(out, start + 2, checksum);
        Some(out.len())
    }
}

/// Writes a plain header for a packet that fills `out`. `None` if the two families differ.
pub fn write_header(out: &mut [u8], from: IpAddr, to: IpAddr, protocol: u8) -> Option<()> {
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            out[..12].copy_from_slice(&[0x45, 0, 0, 0, 0, 0, 0, 0, 64, protocol, 0, 0]);
            out[12..16].copy_from_slice(&from.octets());
            out[16..20].copy_from_slice(&to.octets());
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            out[..8].copy_from_slice(&[0x60, 0, 0, 0, 0, 0, protocol, 64]);
            out[8..24].copy_from_slice(&from.octets());
            out[24..40].copy_from_slice(&to.octets());
        }
        _ => return None,
    }
    set_length(out, out.len());
    Some(())
}

/// Sets the length in a checked IP header, and IPv4's header checksum with it.
#[inline]
pub fn set_length(header: &mut [u8], packet_len: usize) {
    if header[0] >> 4 == 6 {
        return put16(header, 4, (packet_len - 40) as u16);
    }
    put16(header, 2, packet_len as u16);
    put16(header, 10, 0);
    let checksum = !fold(sum(&header[..usize::from(header[0] & 15) * 4]));
    put16(header, 10, checksum);
}

/// Marks a packet as having met congestion, if its sender understands that.
pub fn mark_congestion(bytes: &mut [u8]) -> bool {
    let Some(packet) = Packet::parse(bytes) else {
        return false;
    };
    let ipv4 = packet.source.is_ipv4();
    let bits = if ipv4 { 0x03 } else { 0x30 };
    if bytes[1] & bits == 0 {
        return false;
    }
    let before = be16(bytes, 0);
    bytes[1] |= bits;
    if ipv4 {
        // RFC 1624's update keeps a checksum wrong if it arrived wrong.
        let words = [!be16(bytes, 10), !before, be16(bytes, 0)];
        let checksum = !fold(words.iter().map(|word| sum(&word.to_be_bytes())).sum());
        put16(bytes, 10, checksum);
    }
    true
}

/// A partial Internet checksum, in this machine's byte order. Sums of pieces that begin at even
/// offsets can be added.
#[inline]
pub fn sum(bytes: &[u8]) -> u64 {
    // Whole words and their upper halves are summed apart, which needs no carries and so
    // vectorises. The lower halves' sum is then the difference.
    let (words, rest) = bytes.as_chunks::<8>();
    let (mut whole, mut upper) = (0u64, 0u64);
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

/// Folds a [`sum`] to the 16 bits that [`put16`] stores.
#[inline]
pub fn fold(sum: u64) -> u16 {
    let fold = |sum: u64| (sum & 0xffff) + (sum >> 16);
    u16::from_be(fold(fold(fold((sum & 0xffff_ffff) + (sum >> 32)))) as u16)
}

#[inline]
pub fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline]
pub fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from(be16(bytes, at)) << 16 | u32::from(be16(bytes, at + 2))
}

#[inline]
pub fn put16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

#[cfg(test)]
pub mod samples {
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

    fn assert_ipv4_header_is_sound(bytes: &[u8]) {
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
                assert_ipv4_header_is_sound(reply.bytes);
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
        assert_ipv4_header_is_sound(&packet);

        let mut packet = samples::packet("fd77::1", "fd77::2", UDP, &[0; 8]);
        assert!(!mark_congestion(&mut packet));
        packet[1] = 0x10;
        assert!(mark_congestion(&mut packet) && packet[1] == 0x30);
    }
}
