//! Segmentation and receive offloads at the host device, done in software as by Linux's GSO and
//! GRO.
//!
//! The kernel hands over, and takes back, up to 64 KiB of one TCP or UDP flow at a time, so its
//! stack runs once for some forty frames. `split.rs` segments what the host sends, and `merge.rs`
//! coalesces what it receives. This file has the header formats that both use.

mod merge;
mod split;
#[cfg(test)]
mod tests;

use dpillar_wire::ip::{self, be16, be32, put16};
pub use merge::{MergeGroup, MergeMode, Merger};
pub use split::Segments;

/// The longest read or write on the host device.
pub const MAX_BYTES: usize = VirtioNetHeader::LEN + IPV6_HEADER_LEN + u16::MAX as usize;

// The lengths of headers without options or extensions, and the offsets of fields within them.
const IPV4_HEADER_LEN: usize = 20;
const IPV4_ID_AT: usize = 4;
const IPV6_HEADER_LEN: usize = 40;
const UDP_HEADER_LEN: usize = 8;
const UDP_LENGTH_AT: usize = 4;
const UDP_CHECKSUM_AT: usize = 6;
const TCP_HEADER_LEN: usize = 20;
const TCP_SEQUENCE_AT: usize = 4;
const TCP_DATA_OFFSET_AT: usize = 12;
const TCP_FLAGS_AT: usize = 13;
const TCP_CHECKSUM_AT: usize = 16;

// TCP's flags.
const FIN: u8 = 0x01;
const PSH: u8 = 0x08;
const ACK: u8 = 0x10;
const ECE: u8 = 0x40;
const CWR: u8 = 0x80;

/// The kernel's `virtio_net_hdr`, which precedes each packet on the host device, and says what
/// segmentation and checksumming are left to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VirtioNetHeader {
    /// The transport checksum is unfinished: its field holds only the pseudo-header's sum.
    needs_checksum: bool,
    /// How to segment the packet: one of the `GSO_` constants.
    gso_type: u8,
    /// The length of the IP and transport headers together.
    header_len: u16,
    /// The bytes of payload in each segment but the last.
    segment_size: u16,
    /// The offset in the packet at which the checksummed bytes begin.
    checksum_start: u16,
    /// The offset of the checksum field from `checksum_start`.
    checksum_offset: u16,
}

/// Where the transport header and the payload begin in a TCP or UDP packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct HeaderLayout {
    /// Whether the packet is TCP, and not UDP.
    tcp: bool,
    transport_at: usize,
    payload_at: usize,
}

impl VirtioNetHeader {
    pub const LEN: usize = 10;
    // The values of `gso_type`, named as the kernel's `VIRTIO_NET_HDR_GSO_*`.
    const GSO_NONE: u8 = 0;
    const GSO_TCPV4: u8 = 1;
    const GSO_TCPV6: u8 = 4;
    const GSO_UDP_L4: u8 = 5;

    /// Splits what was read from the host device into the header and the packet.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (raw, packet) = bytes.split_first_chunk::<{ Self::LEN }>()?;
        let word = |at: usize| u16::from_ne_bytes([raw[at], raw[at + 1]]);
        let offload = Self {
            needs_checksum: raw[0] & 1 == 1,
            // The top bit says only that the packet has TCP's CWR flag set.
            gso_type: raw[1] & 0x7f,
            header_len: word(2),
            segment_size: word(4),
            checksum_start: word(6),
            checksum_offset: word(8),
        };
        Some((offload, packet))
    }

    fn to_bytes(self) -> [u8; Self::LEN] {
        let words = [
            u16::from_ne_bytes([self.needs_checksum.into(), self.gso_type]),
            self.header_len,
            self.segment_size,
            self.checksum_start,
            self.checksum_offset,
        ];
        std::array::from_fn(|at| words[at / 2].to_ne_bytes()[at % 2])
    }
}

impl HeaderLayout {
    /// Returns `None` if the transport header is malformed or truncated.
    #[inline]
    fn of(packet: &[u8], tcp: bool, transport_at: usize) -> Option<Self> {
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

    #[inline]
    fn checksum_at(self) -> usize {
        let offset = if self.tcp {
            TCP_CHECKSUM_AT
        } else {
            UDP_CHECKSUM_AT
        };
        self.transport_at + offset
    }

    #[inline]
    fn flags_at(self) -> usize {
        self.transport_at + TCP_FLAGS_AT
    }

    /// Turns the first segment's headers into those of segment `number`, which carries `length`
    /// bytes from `offset` on. Flags and the transport checksum are left as they are.
    #[inline]
    fn rewrite_for_segment(self, headers: &mut [u8], number: usize, offset: usize, length: usize) {
        if headers[0] >> 4 == 4 {
            let id = be16(headers, IPV4_ID_AT).wrapping_add(number as u16);
            put16(headers, IPV4_ID_AT, id);
        }
        ip::set_length(headers, self.payload_at + length);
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
