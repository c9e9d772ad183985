//! The offload header, which the kernel and the daemon put in front of each packet on the host
//! device.

use dpillar_wire::ip::MAX_PACKET_LEN;

/// The longest read or write on the host device.
pub const MAX_BYTES: usize = VirtioNetHeader::LEN + MAX_PACKET_LEN;

/// The kernel's `virtio_net_hdr`, which precedes each packet on the host device, and says what
/// segmentation and checksumming are left to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VirtioNetHeader {
    /// The transport checksum is unfinished: its field holds only the pseudo-header's sum.
    pub(super) needs_checksum: bool,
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
    pub const LEN: usize = 10;
    // The values of `gso_type`, named as the kernel's `VIRTIO_NET_HDR_GSO_*`.
    pub(super) const GSO_NONE: u8 = 0;
    pub(super) const GSO_TCPV4: u8 = 1;
    pub(super) const GSO_TCPV6: u8 = 4;
    pub(super) const GSO_UDP_L4: u8 = 5;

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

    pub(super) fn to_bytes(self) -> [u8; Self::LEN] {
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
