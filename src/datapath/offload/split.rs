//! Cuts what the host hands over into packets that fit a frame, and finishes their checksums.

use super::{CWR, FIN, Layout, Offload, PSH};
use crate::wire::ip::{self, Packet, be16, put16};

/// The packets that one read from the host device stands for.
#[derive(Clone, Copy, Debug)]
pub struct Segments<'a> {
    bytes: &'a [u8],
    work: Work,
}

#[derive(Clone, Copy, Debug)]
enum Work {
    None,
    Checksum {
        start: usize,
        at: usize,
    },
    Split {
        layout: Layout,
        size: usize,
        /// The pseudo-header's sum, without its length.
        pseudo: u64,
    },
}

impl<'a> Segments<'a> {
    /// A packet that is ready as it is.
    #[inline]
    pub fn whole(bytes: &'a [u8]) -> Self {
        let work = Work::None;
        Self { bytes, work }
    }

    /// `None` if the header does not fit the packet.
    #[inline]
    pub fn new(offload: Offload, packet: &Packet<'a>) -> Option<Self> {
        let (bytes, start) = (packet.bytes, usize::from(offload.checksum_start));
        let tcp = match offload.kind {
            Offload::WHOLE if !offload.unfinished => return Some(Self::whole(bytes)),
            Offload::WHOLE => {
                let at = start + usize::from(offload.checksum_offset);
                let work = Work::Checksum { start, at };
                return (start >= packet.header_len && at + 2 <= bytes.len())
                    .then_some(Self { bytes, work });
            }
            Offload::TCP_IPV4 | Offload::TCP_IPV6 => true,
            Offload::UDP => false,
            _ => return None,
        };
        let start = if offload.unfinished {
            Some(start).filter(|&start| start >= packet.header_len)?
        } else {
            packet.header_len
        };
        let layout = Layout::of(bytes, tcp, start)?;
        // The kernel's own sum is right even behind an IPv6 routing header.
        let pseudo = if offload.unfinished {
            let length = (bytes.len() - start) as u16;
            word(be16(bytes, layout.checksum_at())) + word(!length)
        } else {
            packet.pseudo_sum(0)
        };
        let size = Some(offload.segment_size.into()).filter(|&size| size > 0)?;
        let work = Work::Split {
            layout,
            size,
            pseudo,
        };
        Some(Self { bytes, work })
    }

    /// The same, from bytes that begin with the offload header.
    pub fn of_read(bytes: &'a [u8]) -> Option<Self> {
        let (offload, packet) = Offload::parse(bytes)?;
        Self::new(offload, &Packet::parse(packet)?)
    }

    /// Each packet in a buffer of its own. Not for the fast path.
    pub fn packets(self) -> impl Iterator<Item = Vec<u8>> {
        (0..self.count()).map(move |number| {
            let mut packet = vec![0; self.length(number)];
            self.write(number, &mut packet);
            packet
        })
    }

    /// As the host gave it: enough for an ICMP error to quote.
    pub fn original(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn count(&self) -> usize {
        match self.work {
            Work::Split { layout, size, .. } => {
                (self.bytes.len() - layout.payload_at).div_ceil(size).max(1)
            }
            _ => 1,
        }
    }

    /// The length of one packet. None is longer than the first.
    #[inline]
    pub fn length(&self, number: usize) -> usize {
        match self.work {
            Work::Split { layout, size, .. } => {
                (self.bytes.len() - number * size).min(layout.payload_at + size)
            }
            _ => self.bytes.len(),
        }
    }

    #[inline]
    pub fn total_length(&self) -> usize {
        let last = self.count() - 1;
        last * self.length(0) + self.length(last)
    }

    /// Writes one packet to `out`, which must have its [`Self::length`].
    #[inline]
    pub fn write(&self, number: usize, out: &mut [u8]) {
        match self.work {
            Work::None => out.copy_from_slice(self.bytes),
            Work::Checksum { start, at } => {
                out.copy_from_slice(self.bytes);
                put16(out, at, checksum(ip::sum(&self.bytes[start..])));
            }
            Work::Split {
                layout,
                size,
                pseudo,
            } => {
                let length = word((out.len() - layout.transport_at) as u16);
                let (headers, payload) = out.split_at_mut(layout.payload_at);
                let source = &self.bytes[layout.payload_at + number * size..][..payload.len()];
                headers.copy_from_slice(&self.bytes[..layout.payload_at]);
                payload.copy_from_slice(source);
                layout.advance(headers, number, number * size, payload.len());
                if layout.tcp {
                    let first_only = if number > 0 { CWR } else { 0 };
                    let more = layout.payload_at + (number + 1) * size < self.bytes.len();
                    headers[layout.flags_at()] &= !(first_only | if more { FIN | PSH } else { 0 });
                }
                put16(headers, layout.checksum_at(), 0);
                let sum = pseudo + length + ip::sum(&headers[layout.transport_at..]);
                put16(
                    headers,
                    layout.checksum_at(),
                    checksum(sum + ip::sum(source)),
                );
            }
        }
    }
}

#[inline]
fn word(value: u16) -> u64 {
    value.to_be().into()
}

/// In UDP a zero would mean "no checksum", so its other spelling is used.
#[inline]
fn checksum(sum: u64) -> u16 {
    match !ip::fold(sum) {
        0 => 0xffff,
        checksum => checksum,
    }
}
