//! Segmentation (GSO): cuts a large packet from the host into packets that fit a frame, and
//! finishes their checksums.

use dpillar_wire::ip::transport::{CWR, FIN, HeaderLayout, PSH};
use dpillar_wire::ip::{self, Packet, put16};

use super::virtio::VirtioNetHeader;

/// A packet, seen as the one or more segments that it is sent as. A segment is built only when it
/// is written, so its bytes are copied once.
#[derive(Clone, Copy, Debug)]
pub struct Segments<'a> {
    bytes: &'a [u8],
    work: OffloadWork,
}

/// What is left to do to a packet before it can be sent.
#[derive(Clone, Copy, Debug)]
enum OffloadWork {
    None,
    /// Sum the bytes from offset `start` on, and store the checksum at offset `at`.
    Checksum {
        start: usize,
        at: usize,
    },
    /// Cut the payload into pieces of `segment_size` bytes, each with headers and a checksum of its
    /// own.
    Split {
        layout: HeaderLayout,
        segment_size: usize,
        /// The pseudo-header's sum, without its length.
        pseudo_sum: u64,
    },
}

impl<'a> Segments<'a> {
    /// A packet that is ready as it is.
    #[inline]
    pub fn whole(bytes: &'a [u8]) -> Self {
        let work = OffloadWork::None;
        Self { bytes, work }
    }

    /// A packet from the host, with the work that its offload header asks for. Returns `None` if
    /// that header is inconsistent with the packet.
    #[inline]
    pub fn new(offload: VirtioNetHeader, packet: &Packet<'a>) -> Option<Self> {
        let bytes = packet.bytes;
        let start = usize::from(offload.checksum_start);
        let needs_checksum = offload.flags & VirtioNetHeader::NEEDS_CHECKSUM != 0;
        let tcp = match offload.gso_type {
            VirtioNetHeader::GSO_NONE if !needs_checksum => {
                return Some(Self::whole(bytes));
            }
            VirtioNetHeader::GSO_NONE => {
                let at = start + usize::from(offload.checksum_offset);
                let work = OffloadWork::Checksum { start, at };
                return (start >= packet.header_len && at + 2 <= bytes.len())
                    .then_some(Self { bytes, work });
            }
            VirtioNetHeader::GSO_TCPV4 | VirtioNetHeader::GSO_TCPV6 => true,
            VirtioNetHeader::GSO_UDP_L4 => false,
            _ => return None,
        };
        let transport_at = if needs_checksum {
            start
        } else {
            packet.header_len
        };
        let segment_size = usize::from(offload.segment_size);
        if transport_at < packet.header_len || segment_size == 0 {
            return None;
        }
        let layout = HeaderLayout::of(bytes, tcp, transport_at)?;
        let pseudo_sum = if needs_checksum {
            // The kernel's own sum is right even behind an IPv6 routing header. It includes the
            // whole length, which adding the complement takes out again.
            let length = (bytes.len() - transport_at) as u16;
            as_partial_sum(layout.checksum(bytes)) + as_partial_sum(!length)
        } else {
            packet.pseudo_sum(0)
        };
        let work = OffloadWork::Split {
            layout,
            segment_size,
            pseudo_sum,
        };
        Some(Self { bytes, work })
    }

    /// Like [`Self::new`], from bytes that begin with the offload header.
    pub fn from_tun_read(bytes: &'a [u8]) -> Option<Self> {
        let (offload, packet) = VirtioNetHeader::parse(bytes)?;
        Self::new(offload, &Packet::parse(packet)?)
    }

    /// Each segment in a buffer of its own. It allocates, so it is not for the fast path.
    pub fn packets(self) -> impl Iterator<Item = Vec<u8>> {
        (0..self.count()).map(move |number| {
            let mut packet = vec![0; self.length(number)];
            self.write(number, &mut packet);
            packet
        })
    }

    /// The packet before segmentation, which is enough for an ICMP error to quote.
    pub fn original(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn count(&self) -> usize {
        match self.work {
            OffloadWork::Split {
                layout,
                segment_size,
                ..
            } => (self.bytes.len() - layout.payload_at)
                .div_ceil(segment_size)
                .max(1),
            _ => 1,
        }
    }

    /// The length of segment `number`, with its headers. No segment is longer than the first.
    #[inline]
    pub fn length(&self, number: usize) -> usize {
        match self.work {
            OffloadWork::Split {
                layout,
                segment_size,
                ..
            } => (self.bytes.len() - number * segment_size).min(layout.payload_at + segment_size),
            _ => self.bytes.len(),
        }
    }

    /// The sum of the segments' lengths.
    #[inline]
    pub fn total_length(&self) -> usize {
        let last = self.count() - 1;
        last * self.length(0) + self.length(last)
    }

    /// Writes segment `number` to `out`, which must have that segment's [`Self::length`].
    #[inline]
    pub fn write(&self, number: usize, out: &mut [u8]) {
        match self.work {
            OffloadWork::None => out.copy_from_slice(self.bytes),
            OffloadWork::Checksum { start, at } => {
                out.copy_from_slice(self.bytes);
                put16(out, at, finish_checksum(ip::sum(&self.bytes[start..])));
            }
            OffloadWork::Split {
                layout,
                segment_size,
                pseudo_sum,
            } => {
                let length = as_partial_sum((out.len() - layout.transport_at) as u16);
                let (headers, payload) = out.split_at_mut(layout.payload_at);
                let source =
                    &self.bytes[layout.payload_at + number * segment_size..][..payload.len()];
                headers.copy_from_slice(&self.bytes[..layout.payload_at]);
                payload.copy_from_slice(source);
                layout.rewrite_for_segment(headers, number, number * segment_size, payload.len());
                if layout.tcp {
                    // Only the first segment keeps CWR, and only the last keeps FIN and PSH.
                    let flags = layout.tcp_flags_mut(headers);
                    if number > 0 {
                        *flags &= !CWR;
                    }
                    if layout.payload_at + (number + 1) * segment_size < self.bytes.len() {
                        *flags &= !(FIN | PSH);
                    }
                }
                layout.set_checksum(headers, 0);
                let sum = pseudo_sum + length + ip::sum(&headers[layout.transport_at..]);
                let checksum = finish_checksum(sum + ip::sum(source));
                layout.set_checksum(headers, checksum);
            }
        }
    }
}

/// A 16-bit value as a term that can be added to an [`ip::sum`].
#[inline]
fn as_partial_sum(value: u16) -> u64 {
    value.to_be().into()
}

/// The Internet checksum for a sum. In UDP a zero would mean "no checksum", so it is sent as
/// 0xffff, the other zero of ones' complement.
#[inline]
fn finish_checksum(sum: u64) -> u16 {
    match !ip::fold(sum) {
        0 => 0xffff,
        checksum => checksum,
    }
}
