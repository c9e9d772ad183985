//! A packet as the segments that it stands for. They are written out either one by one and
//! finished, or in *bundles*: runs of segments as one packet, which the kernel or a NIC finishes.

use std::ops::Range;

use dpillar_wire::ip::transport::{CWR, FIN, HeaderLayout, PSH};
use dpillar_wire::ip::{self, Packet, put16};

use super::tunnel::Tunnel;
use super::virtio::VirtioNetHeader;

/// The most datagrams in a bundle of a tunnel's: as many as every kernel takes.
const MAX_DATAGRAMS: usize = 64;

/// A packet, seen as the one or more segments that it is on a cable. A segment is built only when
/// it is written, so its bytes are copied once.
#[derive(Clone, Copy, Debug)]
pub struct Segments<'a> {
    bytes: &'a [u8],
    work: OffloadWork,
    /// Whether any NIC can do the work: TCP or UDP follows the IP header directly, and its checksum
    /// is unfinished. Many find the transport header by themselves, whatever they are told.
    is_plain: bool,
}

/// A copy of [`Segments`] that can be kept.
pub struct OwnedSegments {
    bytes: Vec<u8>,
    work: OffloadWork,
    is_plain: bool,
}

/// What is left to do to a packet before it can go on a cable.
#[derive(Clone, Copy, Debug)]
enum OffloadWork {
    None,
    /// Sum the bytes from offset `start` on, and store the checksum at offset `at`.
    Checksum {
        start: usize,
        at: usize,
    },
    Split(Split),
}

/// How to cut a payload into pieces, each with headers and a checksum of its own.
#[derive(Clone, Copy, Debug)]
struct Split {
    tunnel: Option<Tunnel>,
    /// The layout of the innermost IP packet.
    layout: HeaderLayout,
    /// The length of all the headers, a tunnel's included.
    headers_len: usize,
    segment_size: usize,
    count: usize,
    /// The pseudo-header's sum, without its length.
    pseudo_sum: u64,
}

impl<'a> Segments<'a> {
    /// A packet that is ready as it is.
    #[inline]
    pub fn whole(bytes: &'a [u8]) -> Self {
        Self {
            bytes,
            work: OffloadWork::None,
            is_plain: false,
        }
    }

    /// A packet with the work that its offload header asks for. Returns `None` if that header is
    /// inconsistent with the packet.
    #[inline]
    pub fn new(offload: VirtioNetHeader, packet: &Packet<'a>) -> Option<Self> {
        let bytes = packet.bytes;
        let start = usize::from(offload.checksum_start);
        let work = match offload.gso_type {
            VirtioNetHeader::GSO_NONE if !offload.needs_checksum() => {
                return Some(Self::whole(bytes));
            }
            VirtioNetHeader::GSO_NONE => {
                let at = start + usize::from(offload.checksum_offset);
                let is_inside = start >= packet.header_len && at + 2 <= bytes.len();
                is_inside.then_some(OffloadWork::Checksum { start, at })?
            }
            _ => OffloadWork::Split(Split::new(offload, packet)?),
        };
        let is_plain = offload.needs_checksum()
            && start == packet.header_len
            && matches!(packet.protocol, ip::TCP | ip::UDP);
        Some(Self {
            bytes,
            work,
            is_plain,
        })
    }

    /// Like [`Self::new`], from bytes that begin with the offload header.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (offload, packet) = VirtioNetHeader::parse(bytes)?;
        Self::new(offload, &Packet::parse(packet)?)
    }

    /// Each segment in a buffer of its own. It allocates, so it is not for the fast path.
    pub fn packets(self) -> impl Iterator<Item = Vec<u8>> {
        (0..self.count()).map(move |number| {
            let mut packet = Vec::with_capacity(self.length(number..number + 1));
            self.append(number, &mut packet);
            packet
        })
    }

    pub fn to_owned(self) -> OwnedSegments {
        OwnedSegments {
            bytes: self.bytes.into(),
            work: self.work,
            is_plain: self.is_plain,
        }
    }

    /// The packet before segmentation.
    #[inline]
    pub fn original(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn count(&self) -> usize {
        match self.work {
            OffloadWork::Split(split) => split.count,
            _ => 1,
        }
    }

    /// The sum of these segments' lengths, with their headers. No segment is longer than the first.
    #[inline]
    pub fn length(&self, segments: Range<usize>) -> usize {
        match self.work {
            OffloadWork::Split(split) => {
                segments.len() * split.headers_len + split.payload(self.bytes, segments).len()
            }
            _ => self.bytes.len(),
        }
    }

    /// The sum of all the segments' lengths.
    #[inline]
    pub fn total_length(&self) -> usize {
        self.length(0..self.count())
    }

    /// Appends one segment, finished.
    #[inline]
    pub fn append(&self, number: usize, out: &mut Vec<u8>) {
        let begin = out.len();
        match self.work {
            OffloadWork::None => out.extend_from_slice(self.bytes),
            OffloadWork::Checksum { start, at } => {
                out.extend_from_slice(self.bytes);
                put16(out, begin + at, ip::checksum(ip::sum(&self.bytes[start..])));
            }
            OffloadWork::Split(split) => {
                split.append_finished(self.bytes, number, 0, out);
                if let Some(tunnel) = split.tunnel {
                    tunnel.finish(&mut out[begin..], number);
                }
            }
        }
    }

    /// The offload header with which the kernel takes the packet as it is, if there is one.
    #[inline]
    pub fn as_one_bundle(&self) -> Option<VirtioNetHeader> {
        match self.work {
            OffloadWork::None => Some(VirtioNetHeader::default()),
            _ if !self.is_plain => None,
            OffloadWork::Checksum { start, at } => Some(VirtioNetHeader::for_checksum(start, at)),
            OffloadWork::Split(split) => Some(VirtioNetHeader::of(
                self.bytes,
                split.layout,
                split.segment_size,
            )),
        }
    }

    /// Divides the segments into bundles of one segment, or of no more than `limit` bytes.
    #[inline]
    pub fn bundles(&self, limit: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let count = self.count();
        let fitting = |bytes: usize| (bytes / self.length(0..1)).max(1);
        let each = match self.work {
            OffloadWork::Split(_) if self.is_plain => fitting(limit),
            OffloadWork::Split(split) if split.udp_tunnel().is_some() => {
                fitting(limit.min(u16::MAX.into())).min(MAX_DATAGRAMS)
            }
            _ => 1,
        };
        let mut next = 0usize;
        std::iter::from_fn(move || {
            let first = next;
            next = count.min(first.saturating_add(each));
            (first < next).then_some(first..next)
        })
    }

    /// Appends one of the [`Self::bundles`], and returns its offload header.
    #[inline]
    pub fn append_bundle(&self, bundle: Range<usize>, out: &mut Vec<u8>) -> VirtioNetHeader {
        let begin = out.len();
        match (self.as_one_bundle(), self.work) {
            (Some(offload), _) if bundle.len() == self.count() => {
                out.extend_from_slice(self.bytes);
                offload
            }
            (Some(_), OffloadWork::Split(split)) => {
                split.append_unfinished(self.bytes, bundle, 0, out);
                VirtioNetHeader::of(&out[begin..], split.layout, split.segment_size)
            }
            // On a cable, the segments of a tunnel over UDP are datagrams of one size. So with their
            // inner packets finished, they make an ordinary bundle of UDP.
            (None, OffloadWork::Split(split)) if let Some(udp) = split.udp_tunnel() => {
                out.extend_from_slice(&self.bytes[..udp.payload_at]);
                for number in bundle.clone() {
                    split.append_finished(self.bytes, number, udp.payload_at, out);
                }
                let packet = &mut out[begin..];
                udp.rewrite_for_segment(packet, bundle.start, 0, packet.len() - udp.payload_at);
                let datagram_size = self.length(0..1) - udp.payload_at;
                VirtioNetHeader::delegate(packet, datagram_size).unwrap_or_default()
            }
            _ => {
                self.append(bundle.start, out);
                VirtioNetHeader::default()
            }
        }
    }
}

impl OwnedSegments {
    pub fn borrow(&self) -> Segments<'_> {
        Segments {
            bytes: &self.bytes,
            work: self.work,
            is_plain: self.is_plain,
        }
    }
}

impl Split {
    fn new(offload: VirtioNetHeader, packet: &Packet) -> Option<Self> {
        let tcp = match offload.gso_type {
            VirtioNetHeader::GSO_TCPV4 | VirtioNetHeader::GSO_TCPV6 => true,
            VirtioNetHeader::GSO_UDP_L4 => false,
            _ => return None,
        };
        let outer = packet.past_extensions();
        let start = usize::from(offload.checksum_start);
        let tunnel = if offload.needs_checksum() && start != outer.header_len {
            // Behind IPv6's extension headers, a tunnel's own checksum could not be worked out.
            Some(Tunnel::find(packet, start).filter(|_| !packet.has_extensions())?)
        } else {
            None
        };
        let inner_at = tunnel.map_or(0, |tunnel| tunnel.inner_at);
        let transport_at = tunnel.map_or(outer.header_len, |_| start - inner_at);
        let inner = &packet.bytes[inner_at..];
        let layout = HeaderLayout::of(inner, tcp, transport_at)?;
        let pseudo_sum = if offload.needs_checksum() {
            // The kernel's own sum is right even behind an IPv6 routing header. It includes the
            // whole length, which adding the complement takes out again.
            let length = (inner.len() - transport_at) as u16;
            as_partial_sum(layout.checksum(inner)) + as_partial_sum(!length)
        } else {
            outer.pseudo_sum(0)
        };
        let segment_size = Some(usize::from(offload.segment_size)).filter(|&size| size > 0)?;
        let count = (inner.len() - layout.payload_at).div_ceil(segment_size);
        Some(Self {
            tunnel,
            layout,
            headers_len: inner_at + layout.payload_at,
            segment_size,
            count: count.max(1),
            pseudo_sum,
        })
    }

    #[inline]
    fn udp_tunnel(&self) -> Option<HeaderLayout> {
        self.tunnel?.udp
    }

    /// These segments' part of the packet's payload.
    #[inline]
    fn payload<'a>(&self, packet: &'a [u8], segments: Range<usize>) -> &'a [u8] {
        let at = |number| {
            packet
                .len()
                .min(self.headers_len + number * self.segment_size)
        };
        &packet[at(segments.start)..at(segments.end)]
    }

    /// Appends some segments as one packet, less its first `skipped` bytes. Its innermost headers
    /// are complete but for the checksum. Returns that innermost packet.
    #[inline]
    fn append_unfinished<'out>(
        &self,
        packet: &[u8],
        segments: Range<usize>,
        skipped: usize,
        out: &'out mut Vec<u8>,
    ) -> &'out mut [u8] {
        let layout = self.layout;
        let payload = self.payload(packet, segments.clone());
        out.extend_from_slice(&packet[skipped..self.headers_len]);
        let inner_at = out.len() - layout.payload_at;
        out.extend_from_slice(payload);
        let inner = &mut out[inner_at..];
        let offset = segments.start * self.segment_size;
        layout.rewrite_for_segment(inner, segments.start, offset, payload.len());
        if layout.tcp {
            // Only the first segment keeps CWR, and only the last keeps FIN and PSH.
            let flags = layout.tcp_flags_mut(inner);
            if segments.start > 0 {
                *flags &= !CWR;
            }
            if segments.end < self.count {
                *flags &= !(FIN | PSH);
            }
        }
        let length = as_partial_sum((inner.len() - layout.transport_at) as u16);
        layout.set_checksum(inner, ip::fold(self.pseudo_sum + length));
        inner
    }

    /// The same for one segment, with its innermost checksum finished.
    #[inline]
    fn append_finished(&self, packet: &[u8], number: usize, skipped: usize, out: &mut Vec<u8>) {
        let inner = self.append_unfinished(packet, number..number + 1, skipped, out);
        let checksum = ip::checksum(ip::sum(&inner[self.layout.transport_at..]));
        self.layout.set_checksum(inner, checksum);
    }
}

/// A 16-bit value as a term that can be added to an [`ip::sum`].
#[inline]
fn as_partial_sum(value: u16) -> u64 {
    value.to_be().into()
}
