//! The offload header, which the kernel and the daemon put in front of each packet that they
//! exchange.

use dpillar_wire::ip::transport::{CWR, HeaderLayout};
use dpillar_wire::ip::{self, Packet};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The kernel's `virtio_net_hdr`, which says what segmentation and checksumming are left to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VirtioNetHeader {
    pub(super) flags: u8,
    /// How to segment the packet: one of the `GSO_` constants, below some flags.
    pub(super) gso_type: u8,
    /// The length of the headers that each segment repeats. From the kernel it is only a hint.
    pub(super) header_len: u16,
    /// The bytes of payload in each segment but the last.
    pub(super) segment_size: u16,
    /// The offset in the packet at which the checksummed bytes begin.
    pub(super) checksum_start: u16,
    /// The offset of the checksum field from `checksum_start`.
    pub(super) checksum_offset: u16,
}

impl VirtioNetHeader {
    pub const LEN: usize = size_of::<Self>();
    /// The flag of an unfinished transport checksum: its field holds only the pseudo-header's sum.
    pub(super) const NEEDS_CHECKSUM: u8 = 1;
    // The values of `gso_type`, named as the kernel's `VIRTIO_NET_HDR_GSO_*`.
    pub(super) const GSO_NONE: u8 = 0;
    pub(super) const GSO_TCPV4: u8 = 1;
    pub(super) const GSO_TCPV6: u8 = 4;
    pub(super) const GSO_UDP_L4: u8 = 5;
    /// The bits of `gso_type` that are not flags. What the flags say, the packet shows too.
    const GSO_KIND: u8 = 0x1f;
    /// The flag that says that the packet has TCP's CWR flag set.
    const GSO_ECN: u8 = 0x80;

    /// Splits what was read from the kernel into the header and what follows it.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (mut offload, rest) = Self::read_from_prefix(bytes).ok()?;
        offload.gso_type &= Self::GSO_KIND;
        Some((offload, rest))
    }

    /// Leaves the checksum of a TCP or UDP packet to the kernel or a NIC, and also its cutting into
    /// payloads of `segment_size` bytes. It writes the pseudo-header's sum in the checksum's place.
    pub fn delegate(packet: &mut [u8], segment_size: usize) -> Option<Self> {
        let parsed = Packet::parse(packet)?;
        let layout = HeaderLayout::of(packet, parsed.protocol == ip::TCP, parsed.header_len)?;
        let pseudo_sum = ip::fold(parsed.pseudo_sum(parsed.transport().len()));
        layout.set_checksum(packet, pseudo_sum);
        Some(Self::of(packet, layout, segment_size))
    }

    /// The header of a TCP or UDP packet whose checksum is unfinished.
    #[inline]
    pub(super) fn of(packet: &[u8], layout: HeaderLayout, segment_size: usize) -> Self {
        let checksum = Self::for_checksum(layout.transport_at, layout.checksum_at());
        if packet.len() - layout.payload_at <= segment_size {
            return checksum;
        }
        let kind = match (layout.tcp, packet[0] >> 4) {
            (true, 4) => Self::GSO_TCPV4,
            (true, _) => Self::GSO_TCPV6,
            (false, _) => Self::GSO_UDP_L4,
        };
        let has_cwr = layout.tcp && layout.tcp_flags(packet) & CWR != 0;
        Self {
            gso_type: kind | if has_cwr { Self::GSO_ECN } else { 0 },
            header_len: layout.payload_at as u16,
            segment_size: segment_size as u16,
            ..checksum
        }
    }

    /// The header that asks for the sum of the bytes from `start` on to be stored `at` an offset.
    #[inline]
    pub(super) fn for_checksum(start: usize, at: usize) -> Self {
        Self {
            flags: Self::NEEDS_CHECKSUM,
            checksum_start: start as u16,
            checksum_offset: (at - start) as u16,
            ..Self::default()
        }
    }

    /// The same header for a packet that has gained so many bytes in front, or lost them.
    #[inline]
    pub fn shifted(mut self, bytes: i16) -> Self {
        if self.needs_checksum() {
            self.checksum_start = self.checksum_start.wrapping_add_signed(bytes);
        }
        if self.gso_type != Self::GSO_NONE {
            self.header_len = self.header_len.wrapping_add_signed(bytes);
        }
        self
    }

    #[inline]
    pub(super) fn needs_checksum(self) -> bool {
        self.flags & Self::NEEDS_CHECKSUM != 0
    }
}
