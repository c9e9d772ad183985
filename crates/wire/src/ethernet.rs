//! The Ethernet header, with which every frame begins.

use crate::header::HEADER_LEN;

pub type Mac = pnet::util::MacAddr;

/// The length of an Ethernet header, in bytes.
pub const LEN: usize = 14;
/// The offset of a frame's payload, which follows both headers. Tests use it to take a frame apart;
/// other code asks a [`FrameView`](crate::FrameView).
pub const PAYLOAD_AT: usize = LEN + HEADER_LEN;

// The offsets of the fields.
const DESTINATION_AT: usize = 0;
const SOURCE_AT: usize = 6;
const ETHERTYPE_AT: usize = 12;

#[inline]
pub fn header(to: Mac, from: Mac, ethertype: u16) -> [u8; LEN] {
    let mut raw = [0; LEN];
    raw[DESTINATION_AT..SOURCE_AT].copy_from_slice(&to.octets());
    raw[SOURCE_AT..ETHERTYPE_AT].copy_from_slice(&from.octets());
    raw[ETHERTYPE_AT..].copy_from_slice(&ethertype.to_be_bytes());
    raw
}

#[inline]
pub fn destination(header: &[u8; LEN]) -> Mac {
    address_at(header, DESTINATION_AT)
}

#[inline]
pub fn source(header: &[u8; LEN]) -> Mac {
    address_at(header, SOURCE_AT)
}

#[inline]
pub fn ethertype(header: &[u8; LEN]) -> u16 {
    u16::from_be_bytes([header[ETHERTYPE_AT], header[ETHERTYPE_AT + 1]])
}

/// Splits a frame of any EtherType into its destination, its source and what follows the header.
#[inline]
pub fn parse(frame: &[u8]) -> Option<(Mac, Mac, &[u8])> {
    let (header, rest) = frame.split_first_chunk()?;
    Some((destination(header), source(header), rest))
}

#[inline(always)]
fn address_at(header: &[u8; LEN], at: usize) -> Mac {
    let octet = |number| header[at + number];
    Mac::new(octet(0), octet(1), octet(2), octet(3), octet(4), octet(5))
}
