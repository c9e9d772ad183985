//! The control thread's sockets for the proofs that folded frames cross a link. A proof goes
//! through the same offloads as data does.

use std::io::{self, ErrorKind, IoSlice};

use dpillar_sys::packet;
use dpillar_wire::fold::{self, FabricAddress, FoldedView};
use dpillar_wire::ip::{self, IPV4_HEADER_LEN};
use dpillar_wire::{Kind, ethernet};
use socket2::Socket;
use zerocopy::IntoBytes;

use super::backend::{Received, Receiver, Sender};
use super::plain::PnetBackend;
use crate::offload::{Segments, VirtioNetHeader};

/// The sockets for proofs on one NIC. While they are open, the NIC accepts its fabric address.
pub struct ProofChannel {
    /// IPv4's, and then IPv6's.
    backends: [PnetBackend; 2],
    /// Whether the kernel's packet sockets know of bundles of UDP. If not, they would drop the
    /// datagrams that GRO merges.
    pub has_udp_offload: bool,
}

impl ProofChannel {
    pub(super) fn new(
        backends: [PnetBackend; 2],
        index: u32,
        address: FabricAddress,
    ) -> io::Result<Self> {
        packet::accept_address(&backends[0].socket, index, address.mac().octets())?;
        let mut channel = Self {
            backends,
            has_udp_offload: true,
        };
        let trial = channel.send(&datagrams_to_self(address), 1);
        channel.has_udp_offload = !trial.is_err_and(|it| it.kind() == ErrorKind::InvalidInput);
        Ok(channel)
    }

    pub fn sockets(&self) -> [&Socket; 2] {
        self.backends.each_ref().map(|backend| &backend.socket)
    }

    /// Sends a folded frame of TCP or UDP, and leaves it to the NIC to cut its payload into pieces
    /// of `segment_size` bytes and to sum them.
    pub fn send(&mut self, frame: &[u8], segment_size: u16) -> io::Result<usize> {
        let mut bytes = [&[0; VirtioNetHeader::LEN], frame].concat();
        let packet = bytes.get_mut(VirtioNetHeader::LEN + ethernet::LEN..);
        let packet = packet.ok_or(ErrorKind::InvalidData)?;
        let offload = VirtioNetHeader::delegate(packet, segment_size.into());
        let offload = offload.ok_or(ErrorKind::InvalidData)?;
        let backend = &mut self.backends[usize::from(packet[0] >> 4 == 6)];
        let offload = offload.shifted(ethernet::LEN as i16);
        bytes[..VirtioNetHeader::LEN].copy_from_slice(offload.as_bytes());
        backend.send(&[IoSlice::new(&bytes)])
    }

    /// Reads a frame from each socket that has one, and passes each of its segments to `on_frame`,
    /// or `None` for one that is damaged. Returns whether there was any frame.
    pub fn receive(&mut self, mut on_frame: impl FnMut(Option<&[u8]>)) -> bool {
        let mut cut_up = |received: Received| {
            let parsed = VirtioNetHeader::parse(received.bytes).and_then(|(offload, frame)| {
                let packet = FoldedView::parse(frame).ok()?.packet;
                let offload = offload.shifted(-(ethernet::LEN as i16));
                Some((&frame[..ethernet::LEN], Segments::new(offload, &packet)?))
            });
            let Some((link_header, segments)) = parsed else {
                return on_frame(None);
            };
            for packet in segments.packets() {
                let is_sound = ip::Packet::parse(&packet).is_some_and(|it| it.has_valid_checksum());
                on_frame(Some(&[link_header, &packet].concat()[..]).filter(|_| is_sound));
            }
        };
        let counts = self.backends.each_mut().map(|it| it.receive(&mut cut_up));
        counts != [0, 0]
    }
}

/// A frame with two bytes of UDP from a port to itself, which its switch passes to nobody.
fn datagrams_to_self(address: FabricAddress) -> Vec<u8> {
    let mut packet = [0; IPV4_HEADER_LEN + 10];
    let nobody = std::net::Ipv4Addr::UNSPECIFIED.into();
    ip::write_header(&mut packet, nobody, nobody, ip::UDP);
    let header = fold::header(address, address, Kind::IPV4, fold::Fields::default());
    [&header[..], &packet].concat()
}
