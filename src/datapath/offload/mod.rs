//! Offloads at the host device. The kernel hands over, and takes back, up to 64 KiB of one flow
//! at a time, so its stack runs once for some forty frames.

mod merge;
mod split;
#[cfg(test)]
mod tests;

pub use merge::{Group, Merger, Merging};
pub use split::Segments;

use crate::wire::ip::{self, be16, be32, put16};

/// The longest read or write on the host device.
pub const MAX_BYTES: usize = Offload::LEN + 40 + u16::MAX as usize;

const TCP_FLAGS_AT: usize = 13;
const FIN: u8 = 0x01;
const PSH: u8 = 0x08;
const ACK: u8 = 0x10;
const ECE: u8 = 0x40;
const CWR: u8 = 0x80;

/// The kernel's `virtio_net_hdr`, in front of each packet: the work that is left to do on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offload {
    /// The checksum field holds the pseudo-header's sum alone.
    unfinished: bool,
    kind: u8,
    header_len: u16,
    segment_size: u16,
    checksum_start: u16,
    checksum_offset: u16,
}

/// Where the headers end in a TCP or UDP packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Layout {
    tcp: bool,
    transport_at: usize,
    payload_at: usize,
}

impl Offload {
    pub const LEN: usize = 10;
    const WHOLE: u8 = 0;
    const TCP_IPV4: u8 = 1;
    const TCP_IPV6: u8 = 4;
    const UDP: u8 = 5;

    /// Splits what was read from the host device into the header and the packet.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (raw, packet) = bytes.split_first_chunk::<{ Self::LEN }>()?;
        let word = |at: usize| u16::from_ne_bytes([raw[at], raw[at + 1]]);
        let offload = Self {
            unfinished: raw[0] & 1 == 1,
            // The top bit only says that CWR is set.
            kind: raw[1] & 0x7f,
            header_len: word(2),
            segment_size: word(4),
            checksum_start: word(6),
            checksum_offset: word(8),
        };
        Some((offload, packet))
    }

    fn to_bytes(self) -> [u8; Self::LEN] {
        let words = [
            u16::from_ne_bytes([self.unfinished.into(), self.kind]),
            self.header_len,
            self.segment_size,
            self.checksum_start,
            self.checksum_offset,
        ];
        std::array::from_fn(|at| words[at / 2].to_ne_bytes()[at % 2])
    }
}

impl Layout {
    #[inline]
    fn of(packet: &[u8], tcp: bool, transport_at: usize) -> Option<Self> {
        let length = match tcp {
            true => Some(usize::from(packet.get(transport_at + 12)? >> 4) * 4).filter(|&n| n >= 20),
            false => Some(8),
        };
        let payload_at = Some(transport_at + length?).filter(|&at| at <= packet.len())?;
        Some(Self {
            tcp,
            transport_at,
            payload_at,
        })
    }

    #[inline]
    fn checksum_at(self) -> usize {
        self.transport_at + if self.tcp { 16 } else { 6 }
    }

    #[inline]
    fn flags_at(self) -> usize {
        self.transport_at + TCP_FLAGS_AT
    }

    /// Turns the first segment's headers into those of segment `number`, which carries `length`
    /// bytes from `offset` on. Flags and the transport checksum are left as they are.
    #[inline]
    fn advance(self, headers: &mut [u8], number: usize, offset: usize, length: usize) {
        if headers[0] >> 4 == 4 {
            put16(headers, 4, be16(headers, 4).wrapping_add(number as u16));
        }
        ip::set_length(headers, self.payload_at + length);
        let at = self.transport_at + 4;
        if self.tcp {
            let sequence = be32(headers, at).wrapping_add(offset as u32);
            headers[at..at + 4].copy_from_slice(&sequence.to_be_bytes());
        } else {
            put16(headers, at, (8 + length) as u16);
        }
    }
}
