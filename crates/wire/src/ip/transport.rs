//! The headers of TCP and UDP, as far as segmenting packets and ordering them needs.

use super::packet::{Packet, TCP, renumber};
use super::words::{be16, be32, put16};

// The lengths of headers without options, and the offsets of fields within them.
const UDP_HEADER_LEN: usize = 8;
const UDP_LENGTH_AT: usize = 4;
const UDP_CHECKSUM_AT: usize = 6;
const TCP_HEADER_LEN: usize = 20;
const TCP_SEQUENCE_AT: usize = 4;
const TCP_DATA_OFFSET_AT: usize = 12;
const TCP_FLAGS_AT: usize = 13;
const TCP_CHECKSUM_AT: usize = 16;

// TCP's flags.
pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const PSH: u8 = 0x08;
pub const ACK: u8 = 0x10;
pub const CWR: u8 = 0x80;

/// Where the transport header and the payload begin in a TCP or UDP packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HeaderLayout {
    /// Whether the packet is TCP, and not UDP.
    pub tcp: bool,
    pub transport_at: usize,
    pub payload_at: usize,
}

/// The place of a TCP packet in its connection's stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpSpan {
    pub sequence: u32,
    /// The bytes of payload, and one more for a flag that opens or closes the connection.
    pub length: u32,
}

impl TcpSpan {
    /// `None` unless the packet is TCP, and no fragment.
    #[inline]
    pub fn of(packet: &Packet) -> Option<Self> {
        if packet.protocol != TCP || packet.fragment.is_some() {
            return None;
        }
        let layout = HeaderLayout::of(packet.bytes, true, packet.header_len)?;
        let has_flag = layout.tcp_flags(packet.bytes) & (SYN | FIN | RST) != 0;
        Some(Self {
            sequence: be32(packet.bytes, layout.transport_at + TCP_SEQUENCE_AT),
            length: (packet.bytes.len() - layout.payload_at) as u32 + u32::from(has_flag),
        })
    }

    /// The sequence number that follows the packet.
    #[inline]
    pub fn end(self) -> u32 {
        self.sequence.wrapping_add(self.length)
    }
}

impl HeaderLayout {
    /// Returns `None` if the transport header is malformed or truncated.
    #[inline]
    pub fn of(packet: &[u8], tcp: bool, transport_at: usize) -> Option<Self> {
        let header_len = if tcp {
            usize::from(packet.get(transport_at + TCP_DATA_OFFSET_AT)? >> 4) * 4
        } else {
            UDP_HEADER_LEN
        };
        let payload_at = transport_at + header_len;
        if (tcp && header_len < TCP_HEADER_LEN) || payload_at > packet.len() {
            return None;
        }
        Some(Self {
            tcp,
            transport_at,
            payload_at,
        })
    }

    /// The offset of the transport checksum in the packet.
    #[inline]
    pub fn checksum_at(self) -> usize {
        let offset = if self.tcp {
            TCP_CHECKSUM_AT
        } else {
            UDP_CHECKSUM_AT
        };
        self.transport_at + offset
    }

    /// The transport checksum of a packet with this layout.
    #[inline]
    pub fn checksum(self, packet: &[u8]) -> u16 {
        be16(packet, self.checksum_at())
    }

    #[inline]
    pub fn set_checksum(self, packet: &mut [u8], checksum: u16) {
        put16(packet, self.checksum_at(), checksum);
    }

    /// The flags of a packet with this layout, which must be TCP's.
    #[inline]
    pub fn tcp_flags(self, packet: &[u8]) -> u8 {
        packet[self.transport_at + TCP_FLAGS_AT]
    }

    #[inline]
    pub fn tcp_flags_mut(self, packet: &mut [u8]) -> &mut u8 {
        &mut packet[self.transport_at + TCP_FLAGS_AT]
    }

    /// Turns the first segment's headers into those of segment `number`, which carries `length`
    /// bytes from `offset` on. Flags and the transport checksum are left as they are.
    #[inline]
    pub fn rewrite_for_segment(
        self,
        headers: &mut [u8],
        number: usize,
        offset: usize,
        length: usize,
    ) {
        renumber(headers, number, self.payload_at + length);
        if self.tcp {
            let at = self.transport_at + TCP_SEQUENCE_AT;
            let sequence = be32(headers, at).wrapping_add(offset as u32);
            headers[at..at + 4].copy_from_slice(&sequence.to_be_bytes());
        } else {
            let at = self.transport_at + UDP_LENGTH_AT;
            put16(headers, at, (UDP_HEADER_LEN + length) as u16);
        }
    }
}
