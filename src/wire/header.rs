//! The 18 bytes that follow the Ethernet header of every frame.

use crate::topology::Server;

/// The first of the two EtherTypes that IEEE 802 sets aside for local experiments.
pub const DEFAULT_ETHERTYPE: u16 = 0x88b5;
pub const HEADER_LEN: usize = 18;
pub const VERSION: u8 = 1;
/// A frame that has taken more hops than this is dropped.
pub const MAX_HOPS: u8 = 64;
/// As a destination: every server on this switch.
pub const BROADCAST: Server = Server(u32::MAX);

/// What a frame carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kind(pub u8);

impl Kind {
    pub const IPV4: Self = Self(1);
    pub const IPV6: Self = Self(2);
    pub(crate) const FIRST_CONTROL: Self = Self(16);

    /// Whether the frame is for the daemons themselves.
    pub fn is_control(self) -> bool {
        self.0 >= Self::FIRST_CONTROL.0
    }
}

/// The fields of the header. Its flags concern one hop only, and are no part of this: they are
/// written as zero and ignored when read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    pub kind: Kind,
    /// 1 from the source, and one more from each forwarder.
    pub hops: u8,
    /// Bytes of payload. A switch may have padded the frame beyond them.
    pub length: u16,
    pub flow: u32,
    pub source: Server,
    pub destination: Server,
}

/// Why bytes are no frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    #[error("the frame is shorter than its header says")]
    Truncated,
    #[error("the frame has the unknown version {0}")]
    Version(u8),
}

impl Header {
    pub(crate) const KIND_AT: usize = 1;
    pub(crate) const FLAGS_AT: usize = 2;
    pub(crate) const HOPS_AT: usize = 3;
    pub(crate) const FLOW_AT: usize = 6;

    /// The header as a source sends it.
    #[inline]
    pub fn new(kind: Kind, source: Server, destination: Server, flow: u32, length: u16) -> Self {
        Self {
            kind,
            hops: 1,
            length,
            flow,
            source,
            destination,
        }
    }

    /// Reads what follows an Ethernet header. Returns the payload too, without any padding.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), HeaderError> {
        let (raw, rest) = bytes
            .split_first_chunk::<HEADER_LEN>()
            .ok_or(HeaderError::Truncated)?;
        if raw[0] != VERSION {
            return Err(HeaderError::Version(raw[0]));
        }
        let word = |at: usize| u32::from_be_bytes([raw[at], raw[at + 1], raw[at + 2], raw[at + 3]]);
        let header = Self {
            kind: Kind(raw[Self::KIND_AT]),
            hops: raw[Self::HOPS_AT],
            length: u16::from_be_bytes([raw[4], raw[5]]),
            flow: word(Self::FLOW_AT),
            source: Server(word(10)),
            destination: Server(word(14)),
        };
        let payload = rest
            .get(..header.length.into())
            .ok_or(HeaderError::Truncated)?;
        Ok((header, payload))
    }

    #[inline]
    pub fn to_bytes(&self) -> [u8; HEADER_LEN] {
        let mut raw = [0; HEADER_LEN];
        raw[..4].copy_from_slice(&[VERSION, self.kind.0, 0, self.hops]);
        raw[4..6].copy_from_slice(&self.length.to_be_bytes());
        raw[6..10].copy_from_slice(&self.flow.to_be_bytes());
        raw[10..14].copy_from_slice(&self.source.0.to_be_bytes());
        raw[14..].copy_from_slice(&self.destination.0.to_be_bytes());
        raw
    }
}

pub type Mac = pnet::util::MacAddr;

/// The Ethernet header in front of ours.
pub mod ethernet {
    use super::Mac;

    pub const LEN: usize = 14;
    /// Both headers: where a frame's payload starts.
    pub const PAYLOAD_AT: usize = LEN + super::HEADER_LEN;

    /// Splits a frame into its destination, its source and what follows the EtherType.
    #[inline]
    pub fn parse(frame: &[u8]) -> Option<(Mac, Mac, &[u8])> {
        let (to, rest) = frame.split_first_chunk::<6>()?;
        let (from, rest) = rest.split_first_chunk::<6>()?;
        Some(((*to).into(), (*from).into(), rest.get(2..)?))
    }

    #[inline]
    pub fn header(to: Mac, from: Mac, ethertype: u16) -> [u8; LEN] {
        let mut raw = [0; LEN];
        raw[..6].copy_from_slice(&to.octets());
        raw[6..12].copy_from_slice(&from.octets());
        raw[12..].copy_from_slice(&ethertype.to_be_bytes());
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
    fn flags_are_ignored_but_versions_and_lengths_are_not() {
        let mut frame = FRAME;
        frame[2] = 0xff;
        assert_eq!(Header::parse(&frame), Header::parse(&FRAME));
        for length in 0..21 {
            assert_eq!(Header::parse(&frame[..length]), Err(HeaderError::Truncated));
        }
        frame[0] = 2;
        assert_eq!(Header::parse(&frame), Err(HeaderError::Version(2)));
    }
}
