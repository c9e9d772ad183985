//! The 18-byte header that follows the Ethernet header of every frame. The kernel programs have the
//! same layout in `bpf/encap.h`.

use dpillar_topology::Server;

use crate::lanes::Steering;

/// The EtherType of frames unless another is configured. It is the first of the two that IEEE 802
/// sets aside for local experiments.
pub const DEFAULT_ETHERTYPE: u16 = 0x88b5;
/// The length of a [`Header`] on the wire, in bytes.
pub const HEADER_LEN: usize = 18;
/// The version of the wire format, which is the header's first byte.
pub const VERSION: u8 = 1;
/// The hop limit: a frame that has taken more hops than this is dropped.
pub const MAX_HOPS: u8 = 64;
/// The destination that means every server on the sender's switch.
pub const BROADCAST: Server = Server(u32::MAX);

/// The type of a frame's payload: 1 is IPv4, 2 is IPv6, 3 is a message about lanes, and 16 and up are
/// control messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kind(pub u8);

impl Kind {
    /// The payload is one IPv4 packet.
    pub const IPV4: Self = Self(1);
    /// The payload is one IPv6 packet.
    pub const IPV6: Self = Self(2);
    /// The payload is a message between the two ends of a large flow. It travels as data does.
    pub const LANES: Self = Self(3);
    /// The lowest type of a control message.
    pub const FIRST_CONTROL: Self = Self(16);

    /// Whether the payload is a message of the control plane.
    pub fn is_control(self) -> bool {
        self.0 >= Self::FIRST_CONTROL.0
    }
}

/// The header of a frame. Numbers are big-endian.
///
/// | offset | bytes | field |
/// |---|---|---|
/// | 0 | 1 | [`VERSION`] |
/// | 1 | 1 | `kind` |
/// | 2 | 1 | Flags, with `steering` in bits 1 to 5 |
/// | 3 | 1 | `hops` |
/// | 4 | 2 | `length` |
/// | 6 | 4 | `flow` |
/// | 10 | 4 | `source` |
/// | 14 | 4 | `destination` |
///
/// The other flags concern one hop only, so this type leaves them out: it writes them as zero, and
/// ignores them when it reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// The type of the payload.
    pub kind: Kind,
    /// The hops taken, this one included: the source sends 1, and each forwarder adds 1.
    pub hops: u8,
    /// The length of the payload in bytes. Any bytes beyond it are padding.
    pub length: u16,
    /// The flow hash, which the source computes from the packet's addresses, protocol and ports.
    /// Frames with the same ends and the same hash take the same path.
    pub flow: u32,
    /// The server that first sent the frame.
    pub source: Server,
    /// The server that the frame is for, or [`BROADCAST`].
    pub destination: Server,
    /// The lane that the source has chosen, with `adaptive` routing.
    pub steering: Steering,
}

/// Why [`Header::parse`] failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    /// The bytes end before the header does, or before the payload that it announces.
    #[error("the frame is shorter than its header says")]
    Truncated,
    /// The frame has this version, and not [`VERSION`].
    #[error("the frame has the unknown version {0}")]
    Version(u8),
}

/// The one-bit mark that a data frame has on one hop. A server changes it twice a second, so that
/// both ends can count the frames of the other colour while none is in flight (RFC 9341).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Colour {
    #[default]
    Even,
    Odd,
}

impl Colour {
    /// The colour in the flags of a data frame's header, or of the counts of such frames.
    #[inline]
    pub fn of_flags(flags: u8) -> Self {
        if flags & Self::Odd as u8 == 0 {
            Self::Even
        } else {
            Self::Odd
        }
    }

    pub fn other(self) -> Self {
        match self {
            Self::Even => Self::Odd,
            Self::Odd => Self::Even,
        }
    }
}

impl Header {
    // The offsets of the fields, in bytes from the start of this header.
    const VERSION_AT: usize = 0;
    pub(crate) const KIND_AT: usize = 1;
    pub(crate) const FLAGS_AT: usize = 2;
    const HOPS_AT: usize = 3;
    const LENGTH_AT: usize = 4;
    pub(crate) const FLOW_AT: usize = 6;
    const SOURCE_AT: usize = 10;
    const DESTINATION_AT: usize = 14;

    /// The header as a source sends it, with `hops` set to 1.
    #[inline]
    pub fn new(kind: Kind, source: Server, destination: Server, flow: u32, length: u16) -> Self {
        Self {
            kind,
            hops: 1,
            length,
            flow,
            source,
            destination,
            steering: Steering::default(),
        }
    }

    /// Parses the bytes that follow an Ethernet header. Returns the header, and the payload without
    /// any padding.
    ///
    /// The servers in the header are not checked against any fabric.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), HeaderError> {
        let (raw, rest) = bytes
            .split_first_chunk::<HEADER_LEN>()
            .ok_or(HeaderError::Truncated)?;
        if raw[Self::VERSION_AT] != VERSION {
            return Err(HeaderError::Version(raw[Self::VERSION_AT]));
        }
        let word = |at: usize| u32::from_be_bytes([raw[at], raw[at + 1], raw[at + 2], raw[at + 3]]);
        let header = Self {
            kind: Kind(raw[Self::KIND_AT]),
            hops: raw[Self::HOPS_AT],
            length: u16::from_be_bytes([raw[Self::LENGTH_AT], raw[Self::LENGTH_AT + 1]]),
            flow: word(Self::FLOW_AT),
            source: Server(word(Self::SOURCE_AT)),
            destination: Server(word(Self::DESTINATION_AT)),
            steering: Steering::from_bits(raw[Self::FLAGS_AT] >> 1),
        };
        let payload = rest
            .get(..header.length.into())
            .ok_or(HeaderError::Truncated)?;
        Ok((header, payload))
    }

    /// The header as it is sent.
    #[inline]
    pub fn to_bytes(&self) -> [u8; HEADER_LEN] {
        let mut raw = [0; HEADER_LEN];
        raw[Self::VERSION_AT] = VERSION;
        raw[Self::KIND_AT] = self.kind.0;
        raw[Self::FLAGS_AT] = self.steering.to_bits() << 1;
        raw[Self::HOPS_AT] = self.hops;
        raw[Self::LENGTH_AT..][..2].copy_from_slice(&self.length.to_be_bytes());
        raw[Self::FLOW_AT..][..4].copy_from_slice(&self.flow.to_be_bytes());
        raw[Self::SOURCE_AT..][..4].copy_from_slice(&self.source.0.to_be_bytes());
        raw[Self::DESTINATION_AT..][..4].copy_from_slice(&self.destination.0.to_be_bytes());
        raw
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: [u8; 23] = [
        1, 2, 0, 1, 0, 3, 0xde, 0xad, 0xbe, 0xef, 0, 0, 0, 10, 0, 0, 1, 2, b'a', b'b', b'c', 0, 0,
    ];

    #[test]
    fn the_layout_is_fixed_and_padding_is_removed() {
        let header = Header::new(Kind::IPV6, Server(10), Server(258), 0xdead_beef, 3);
        assert_eq!(header.to_bytes(), FRAME[..HEADER_LEN]);
        assert_eq!(Header::parse(&FRAME), Ok((header, &b"abc"[..])));
    }

    #[test]
    fn steering_lies_above_the_colour() {
        let mut frame = FRAME;
        frame[2] = 0b10_1010;
        let (header, _) = Header::parse(&frame).unwrap();
        assert_eq!(
            (header.steering.lane.number(), header.steering.is_ordered),
            (5, true)
        );
        assert_eq!(header.to_bytes(), frame[..HEADER_LEN]);
    }

    #[test]
    fn other_flags_are_ignored_but_versions_and_lengths_are_not() {
        let mut frame = FRAME;
        frame[2] = 0xc1;
        assert_eq!(Header::parse(&frame), Header::parse(&FRAME));
        for length in 0..21 {
            assert_eq!(Header::parse(&frame[..length]), Err(HeaderError::Truncated));
        }
        frame[0] = 2;
        assert_eq!(Header::parse(&frame), Err(HeaderError::Version(2)));
    }
}
