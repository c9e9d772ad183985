//! ICMP errors (RFC 792 and RFC 4443): recognising one, and writing one about a packet.

use std::net::IpAddr;

use super::checksum::{fold, sum};
use super::packet::{
    ICMP, ICMPV6, IPV4_HEADER_LEN, IPV6_HEADER_LEN, IPV6_MIN_MTU, Packet, write_header,
};
use super::words::put16;

/// The bytes of an ICMP error in front of the packet that it quotes.
const ICMP_HEADER_LEN: usize = 8;
/// The longest ICMP error in IPv4, with its IP header (RFC 1812, section 4.3.2.3).
const IPV4_MAX_ERROR_LEN: usize = 576;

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
        let (protocol, icmp_at, max_len) = if ipv4 {
            (ICMP, IPV4_HEADER_LEN, IPV4_MAX_ERROR_LEN)
        } else {
            (ICMPV6, IPV6_HEADER_LEN, IPV6_MIN_MTU)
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
