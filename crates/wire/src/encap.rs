//! Encapsulation: the one place where a payload gets the long header, and where a frame loses it.
//!
//! ```text
//! | Ethernet header, 14 bytes | `Header`, 18 bytes | payload | padding, if any |
//! ```
//!
//! [`FrameView`] checks a received frame once, and then lends out its parts. [`Encapsulation`]
//! writes the headers of a frame that is to be sent. A forwarder does both, since it copies each
//! payload from the NIC's ring to an egress queue. The eBPF programs' counterpart of this file is
//! `bpf/encap.h`.

use crate::ethernet::{self, Mac, PAYLOAD_AT};
use crate::fold;
use crate::header::{Colour, Header, HeaderError};

const FLAGS_AT: usize = ethernet::LEN + Header::FLAGS_AT;

/// A borrowed frame that is known to be of this version, and to hold all that its header announces.
#[derive(Clone, Copy, Debug)]
pub struct FrameView<'a> {
    /// The whole frame, with any padding.
    bytes: &'a [u8],
    ethernet: &'a [u8; ethernet::LEN],
    header: Header,
    payload: &'a [u8],
}

/// All that goes in front of one payload, on one hop.
#[derive(Clone, Copy, Debug)]
pub struct Encapsulation<'a> {
    /// The hop's Ethernet header, from [`ethernet::header`].
    pub ethernet: &'a [u8; ethernet::LEN],
    /// The fabric's header, whose `length` is the payload's.
    pub header: Header,
    /// The mark by which a link's loss is measured. A control frame has the default.
    pub colour: Colour,
}

/// Where the fields lie that the kernel sorts frames by. A socket filter runs before there is a
/// [`FrameView`], and can only load from an offset.
pub mod filter_fields {
    use super::{Header, ethernet};

    /// The byte that holds [`Header::kind`], counted from the start of the frame.
    pub const KIND: usize = ethernet::LEN + Header::KIND_AT;
    /// The word that holds [`Header::flow`], counted from the start of the frame.
    pub const FLOW: usize = ethernet::LEN + Header::FLOW_AT;
    /// The same word, for a program that is not shown the Ethernet header.
    pub const FLOW_BEHIND_ETHERNET: usize = Header::FLOW_AT;
}

impl<'a> FrameView<'a> {
    /// Checks a whole Ethernet frame, except for its EtherType, by which its socket has chosen it.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, HeaderError> {
        let (ethernet, rest) = bytes.split_first_chunk().ok_or(HeaderError::Truncated)?;
        let (header, payload) = Header::parse(rest)?;
        Ok(Self {
            bytes,
            ethernet,
            header,
            payload,
        })
    }

    /// The Ethernet destination: the NIC at the end of this hop, or broadcast.
    #[inline]
    pub fn receiver(&self) -> Mac {
        ethernet::destination(self.ethernet)
    }

    /// The Ethernet source: the NIC that sent the frame on this hop.
    #[inline]
    pub fn sender(&self) -> Mac {
        ethernet::source(self.ethernet)
    }

    #[inline]
    pub fn header(&self) -> Header {
        self.header
    }

    /// The colour that a data frame has on this hop.
    #[inline]
    pub fn colour(&self) -> Colour {
        Colour::of_flags(self.bytes[FLAGS_AT])
    }

    /// The IP packet or the control message, without headers or padding.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        self.payload
    }

    /// The frame up to the end of its payload.
    #[inline]
    pub fn unpadded(&self) -> &'a [u8] {
        &self.bytes[..frame_len(self.payload.len())]
    }
}

impl Encapsulation<'_> {
    /// The length of the frame: the headers and the payload.
    #[inline]
    pub fn frame_len(&self) -> usize {
        frame_len(self.header.length.into())
    }

    /// Writes the headers at the start of `frame`. Returns the rest of it, for the payload.
    ///
    /// # Panics
    /// If `frame` has no room for the headers.
    #[inline]
    pub fn write<'f>(&self, frame: &'f mut [u8]) -> &'f mut [u8] {
        let (headers, payload) = frame.split_at_mut(PAYLOAD_AT);
        headers[..ethernet::LEN].copy_from_slice(self.ethernet);
        headers[ethernet::LEN..].copy_from_slice(&self.header.to_bytes());
        headers[FLAGS_AT] |= self.colour as u8;
        payload
    }
}

/// The length of a frame whose payload has this length.
#[inline]
pub const fn frame_len(payload_len: usize) -> usize {
    PAYLOAD_AT + payload_len
}

/// The payload of a frame of either kind, for changing it in place. `None` if it has none.
pub fn payload_mut(frame: &mut [u8]) -> Option<&mut [u8]> {
    if fold::is_folded(frame) {
        return frame.get_mut(ethernet::LEN..);
    }
    let length = FrameView::parse(frame).ok()?.payload.len();
    Some(&mut frame[PAYLOAD_AT..][..length])
}

#[cfg(test)]
mod tests {
    use dpillar_topology::Server;

    use super::*;
    use crate::header::Kind;

    const TO: Mac = pnet::util::MacAddr(2, 0, 0, 0, 0, 1);
    const FROM: Mac = pnet::util::MacAddr(2, 3, 4, 5, 6, 7);
    const FRAME: &[u8] = b"\x02\0\0\0\0\x01\x02\x03\x04\x05\x06\x07\x88\xb5\
        \x01\x02\x01\x01\0\x03\xde\xad\xbe\xef\0\0\0\x0a\0\0\x01\x02abc";

    fn header() -> Header {
        Header::new(Kind::IPV6, Server(10), Server(258), 0xdead_beef, 3)
    }

    #[test]
    fn a_payload_gets_both_headers_and_its_colour() {
        let encapsulation = Encapsulation {
            ethernet: &ethernet::header(TO, FROM, 0x88b5),
            header: header(),
            colour: Colour::Odd,
        };
        let mut frame = vec![0xff; encapsulation.frame_len()];
        encapsulation.write(&mut frame).copy_from_slice(b"abc");
        assert_eq!(frame, FRAME);
    }

    #[test]
    fn a_view_shows_each_part_and_no_padding() {
        let mut padded = [FRAME, &[0; 25]].concat();
        let view = FrameView::parse(&padded).unwrap();
        assert_eq!((view.receiver(), view.sender()), (TO, FROM));
        assert_eq!((view.header(), view.colour()), (header(), Colour::Odd));
        assert_eq!((view.payload(), view.unpadded()), (&b"abc"[..], FRAME));
        assert_eq!(payload_mut(&mut padded).unwrap(), b"abc");
    }

    #[test]
    fn a_frame_that_is_cut_short_has_no_view() {
        for length in 0..FRAME.len() {
            let error = FrameView::parse(&FRAME[..length]).unwrap_err();
            assert_eq!(error, HeaderError::Truncated);
            assert_eq!(payload_mut(&mut FRAME[..length].to_vec()), None);
        }
    }
}
