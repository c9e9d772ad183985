//! Which packets can be folded, and the header that a folded frame stands for. The two directions
//! must agree: a packet is folded only if unfolding would find its real source and destination.

use std::net::IpAddr;

use dpillar_topology::Server;
use dpillar_wire::fold::{self, Fields, FoldedView, Tags};
use dpillar_wire::ip::{Packet, UDP};
use dpillar_wire::{Colour, Header, ethernet};

use super::{DropReason, Fib, Folding, Sender};

impl Fib {
    /// The Ethernet header that stands for `header` on one link, or `None` if the packet needs the
    /// long header.
    #[inline]
    pub fn fold(
        &self,
        link: Folding,
        header: &Header,
        packet: &Packet,
        colour: Colour,
    ) -> Option<[u8; ethernet::LEN]> {
        // Only the IP header tells a folded packet's version, and where its padding begins.
        let is_faithful =
            packet.kind() == header.kind && packet.stated_length() == packet.bytes.len();
        let is_taken = link.udp || packet.protocol != UDP;
        if !is_faithful || !is_taken || !(1..=fold::MAX_HOPS).contains(&header.hops) {
            return None;
        }
        let tags = Tags {
            source: self.tag(link, header.source, packet.source)?,
            destination: self.tag(link, header.destination, packet.destination)?,
        };
        let fields = Fields {
            hops: header.hops,
            colour,
            tags,
            steering: header.steering,
        };
        Some(fold::header(link.to, link.from, header.kind, fields))
    }

    /// The header that a folded frame from `sender` stands for, without its length. `flow` is the
    /// packet's flow hash.
    ///
    /// While news of a route spreads, a tag can name none of the holders that this server knows.
    /// It then makes its own choice, as an IP router would.
    #[inline]
    pub fn unfold(
        &self,
        sender: Sender,
        frame: &FoldedView,
        flow: u32,
    ) -> Result<Header, DropReason> {
        let FoldedView { fields, packet, .. } = frame;
        let server = |address, tag| {
            let own_choice = || self.routes.destination(address, flow);
            self.routes.tagged(address, tag).or_else(own_choice)
        };
        let source = match fields.hops {
            0 => return Err(DropReason::Malformed),
            1 => Some(sender.server).filter(|&server| self.routes.may_send(server, packet)),
            _ => server(packet.source, fields.tags.source),
        };
        let source = source.ok_or(DropReason::BadSource)?;
        let destination = server(packet.destination, fields.tags.destination);
        let destination = destination.ok_or(DropReason::BadDestination)?;
        let mut header = Header::new(packet.kind(), source, destination, flow, 0);
        header.hops = fields.hops;
        header.steering = fields.steering;
        Ok(header)
    }

    /// The tag with which the far end of a link would take `address` for `server`'s.
    #[inline(always)]
    fn tag(&self, link: Folding, server: Server, address: IpAddr) -> Option<u8> {
        match self.routes.addressing().server(address) {
            Some(owner) => (owner == server).then_some(0),
            None if link.routed => self.routes.tag_of(server, address),
            None => None,
        }
    }
}
