//! The folded proof: a challenge that travels as folded data does.
//!
//! It is a TCP packet between two neighbours' own IP addresses, which the sender's NIC cuts in two
//! and sums. The first segment fills the link's MTU, and its payload begins with a whole control
//! frame, the challenge. The second, the *tail*, is there only to make the NIC cut.

use std::net::IpAddr;

use bytes::Bytes;

use super::{CHALLENGE, DecodeError};
use crate::fold::{self, FabricAddress, Fields, FoldedView};
use crate::ip::transport::{ACK, HeaderLayout, PSH};
use crate::ip::{self, IPV4_HEADER_LEN, Packet, TCP};
use crate::{FrameView, HeaderError, Kind, ethernet};

/// The payload of the tail, in bytes.
const TAIL_LEN: usize = 32;
const IPV6_HEADER_LEN: usize = 40;
/// Both ports are 9, "discard", the sequence number is 0, and the window is open.
const TCP_HEADER: [u8; 20] = {
    let mut header = [0; 20];
    (header[1], header[3]) = (9, 9);
    (header[12], header[13]) = (5 << 4, ACK | PSH);
    (header[14], header[15]) = (0xff, 0xff);
    header
};
const TCP_SEQUENCE_AT: usize = 4;

/// A folded proof, before it is cut.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FoldedProof {
    /// The whole Ethernet frame, without TCP's checksum.
    pub frame: Bytes,
    /// The payload of the first segment, in bytes.
    pub segment_size: u16,
}

impl FoldedProof {
    /// Wraps an encoded challenge, for a link with this MTU. `None` if the IP addresses are of
    /// different versions.
    pub fn wrap(challenge: &[u8], from: IpAddr, to: IpAddr, ip_mtu: u16) -> Option<Self> {
        let (kind, ip_header_len) = match from {
            IpAddr::V4(_) => (Kind::IPV4, IPV4_HEADER_LEN),
            IpAddr::V6(_) => (Kind::IPV6, IPV6_HEADER_LEN),
        };
        let headers_len = ip_header_len + TCP_HEADER.len();
        let first_len = usize::from(ip_mtu).min(usize::from(u16::MAX) - TAIL_LEN);
        let first_len = first_len.max(headers_len + challenge.len());

        let [receiver, sender] = fabric_addresses(challenge)?;
        let mut frame = fold::header(receiver, sender, kind, Fields::default()).to_vec();
        frame.resize(ethernet::LEN + ip_header_len, 0);
        frame.extend_from_slice(&TCP_HEADER);
        frame.extend_from_slice(challenge);
        frame.resize(ethernet::LEN + first_len + TAIL_LEN, 0);
        ip::write_header(&mut frame[ethernet::LEN..], from, to, TCP)?;
        Some(Self {
            frame: frame.into(),
            segment_size: (first_len - headers_len) as u16,
        })
    }

    /// The encoded challenge in a segment of a proof, or `None` in a tail. The challenge must be
    /// between the same two ports as the segment, but has yet to be decoded and authenticated.
    pub fn challenge_in(segment: &[u8]) -> Result<Option<&[u8]>, DecodeError> {
        let view = FoldedView::parse(segment).map_err(DecodeError::Header)?;
        if view.fields != Fields::default() || view.packet.protocol != TCP {
            return Err(DecodeError::Malformed);
        }
        let Packet {
            bytes, header_len, ..
        } = view.packet;
        let layout = HeaderLayout::of(bytes, true, header_len);
        let layout = layout.ok_or(DecodeError::Header(HeaderError::Truncated))?;
        if ip::be32(bytes, header_len + TCP_SEQUENCE_AT) != 0 {
            return Ok(None);
        }
        let challenge = &bytes[layout.payload_at..];
        let inner = FrameView::parse(challenge).map_err(DecodeError::Header)?;
        let is_for_this_link = fabric_addresses(challenge).is_some_and(|[receiver, sender]| {
            sender == view.sender && segment.starts_with(&receiver.mac().octets())
        });
        if inner.header().kind != CHALLENGE || !is_for_this_link {
            return Err(DecodeError::Malformed);
        }
        Ok(Some(challenge))
    }

    /// The segments that a NIC makes of the proof, without TCP's checksums. It is for tests and the
    /// simulator.
    pub fn segments(&self) -> Option<[Bytes; 2]> {
        let (ethernet, packet) = self.frame.split_at_checked(ethernet::LEN)?;
        let layout = HeaderLayout::of(packet, true, Packet::parse(packet)?.header_len)?;
        let (headers, payload) = packet.split_at(layout.payload_at);
        let (first, tail) = payload.split_at_checked(self.segment_size.into())?;
        let segments = [(0, 0, first), (1, first.len(), tail)];
        Some(segments.map(|(number, offset, payload)| {
            let mut frame = [ethernet, headers, payload].concat();
            let packet = &mut frame[ethernet::LEN..];
            layout.rewrite_for_segment(packet, number, offset, payload.len());
            frame.into()
        }))
    }
}

/// The fabric addresses of the receiver and the sender of a control frame.
fn fabric_addresses(frame: &[u8]) -> Option<[FabricAddress; 2]> {
    let header = frame.first_chunk()?;
    let nics = [ethernet::destination(header), ethernet::source(header)];
    Some(nics.map(|nic| FabricAddress::of(nic, ethernet::ethertype(header))))
}
