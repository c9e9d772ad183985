//! The offload header, which the kernel and the daemon put in front of each packet on the host
//! device.

use dpillar_wire::ip::MAX_PACKET_LEN;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The longest read or write on the host device.
pub const MAX_BYTES: usize = VirtioNetHeader::LEN + MAX_PACKET_LEN;

/// The kernel's `virtio_net_hdr`, which precedes each packet on the host device, and says what
/// segmentation and checksumming are left to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VirtioNetHeader {
    pub(super) flags: u8,
    /// How to segment the packet: one of the `GSO_` constants.
    pub(super) gso_type: u8,
    /// The length of the IP and transport headers together.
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

    /// Splits what was read from the host device into the header and the packet.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (mut offload, packet) = Self::read_from_prefix(bytes).ok()?;
        // The top bit says only that the packet has TCP's CWR flag set.
        offload.gso_type &= 0x7f;
        Some((offload, packet))
    }
}
