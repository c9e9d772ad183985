//! Joins packets of one flow that arrive together, for one write to the host.
//!
//! A packet joins a group only if splitting the group would give that packet back. The kernel
//! trusts a merged write's checksum, so each packet's is verified here.

use arrayvec::ArrayVec;

use super::{ACK, ECE, Layout, MAX_BYTES, Offload, PSH};
use crate::wire::ip::{self, Packet, be16, put16};

/// Flows that can be merged at one time. A further one ends the group of another.
const GROUPS: usize = 8;
/// The most UDP segments that every kernel with the offload takes.
const MAX_SEGMENTS: usize = 64;
/// IPv6's header and TCP's longest.
const MAX_HEADERS: usize = 100;

/// What the host device takes in one piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merging {
    Off,
    Tcp,
    TcpAndUdp,
}

pub struct Merger {
    pub merging: Merging,
    groups: [Group; GROUPS],
    victim: usize,
}

/// One or more packets, as one write.
#[derive(Default)]
pub struct Group {
    /// When each packet arrived.
    pub arrivals: ArrayVec<u64, MAX_SEGMENTS>,
    pub hops: u8,
    /// The packets' lengths, added up.
    pub length: usize,
    /// With the offload header in front.
    pub bytes: Vec<u8>,
    flow: u32,
    layout: Layout,
    size: usize,
}

impl Merger {
    pub fn new(merging: Merging) -> Self {
        let group = |_| Group {
            bytes: Vec::with_capacity(MAX_BYTES),
            ..Group::default()
        };
        Self {
            merging,
            groups: std::array::from_fn(group),
            victim: 0,
        }
    }

    /// Takes a packet, and passes any groups that are complete to `write`, in their flow's order.
    #[inline]
    pub fn add(
        &mut self,
        packet: &Packet,
        (flow, hops, arrival): (u32, u8, u64),
        mut write: impl FnMut(&Group),
    ) {
        let layout = self.mergeable(packet);
        let group = self.group_for(flow);
        let joins = (group.flow, group.hops) == (flow, hops)
            && layout.is_some_and(|layout| group.continues_with(packet, layout));
        if joins {
            group.extend(packet);
        } else {
            group.finish(&mut write);
            group.bytes.extend_from_slice(&[0; Offload::LEN]);
            group.bytes.extend_from_slice(packet.bytes);
            (group.flow, group.hops, group.layout) = (flow, hops, layout.unwrap_or_default());
            group.size = packet.bytes.len() - group.layout.payload_at;
        }
        group.arrivals.push(arrival);
        group.length += packet.bytes.len();
        let open = layout.is_some_and(|layout| {
            let pushed = layout.tcp && packet.bytes[layout.flags_at()] & PSH != 0;
            let room = group.bytes.len() - Offload::LEN + group.size <= usize::from(u16::MAX);
            let full_size = packet.bytes.len() - layout.payload_at == group.size;
            room && full_size && !pushed && !group.arrivals.is_full()
        });
        if !open {
            group.finish(&mut write);
        }
    }

    /// Passes on every group. Nothing waits for a packet that has yet to arrive.
    #[inline]
    pub fn flush(&mut self, mut write: impl FnMut(&Group)) {
        for group in &mut self.groups {
            group.finish(&mut write);
        }
    }

    #[inline]
    fn group_for(&mut self, flow: u32) -> &mut Group {
        let groups = || self.groups.iter();
        let own = groups().position(|group| group.flow == flow && !group.arrivals.is_empty());
        let found = own.or_else(|| groups().position(|group| group.arrivals.is_empty()));
        let at = found.unwrap_or_else(|| {
            self.victim = (self.victim + 1) % GROUPS;
            self.victim
        });
        &mut self.groups[at]
    }

    #[inline]
    fn mergeable(&self, packet: &Packet) -> Option<Layout> {
        let tcp = match (packet.protocol, self.merging) {
            (ip::TCP, Merging::Tcp | Merging::TcpAndUdp) => true,
            (ip::UDP, Merging::TcpAndUdp) => false,
            _ => return None,
        };
        let plain_len = if packet.source.is_ipv4() { 20 } else { 40 };
        if packet.header_len != plain_len || packet.fragment.is_some() {
            return None;
        }
        let layout = Layout::of(packet.bytes, tcp, plain_len)?;
        let ordinary = match tcp {
            true => packet.bytes[layout.flags_at()] & !(PSH | ECE) == ACK,
            false => be16(packet.bytes, layout.checksum_at()) != 0,
        };
        (ordinary && layout.payload_at < packet.bytes.len()).then_some(layout)
    }
}

impl Group {
    #[inline]
    fn continues_with(&self, packet: &Packet, layout: Layout) -> bool {
        let count = self.arrivals.len();
        // A packet that stays alone is left for the kernel to check.
        let first_is_sound =
            || Packet::parse(&self.bytes[Offload::LEN..]).is_some_and(|first| self.fits(&first, 0));
        count > 0
            && layout == self.layout
            && packet.bytes.len() - layout.payload_at <= self.size
            && self.fits(packet, count)
            && (count > 1 || first_is_sound())
    }

    /// Whether `packet` is what a split would make of segment `number`.
    #[inline]
    fn fits(&self, packet: &Packet, number: usize) -> bool {
        let (layout, mut expected) = (self.layout, [0; MAX_HEADERS]);
        let (actual, payload) = packet.bytes.split_at(layout.payload_at);
        let expected = &mut expected[..actual.len()];
        expected.copy_from_slice(&self.bytes[Offload::LEN..][..actual.len()]);
        layout.advance(expected, number, number * self.size, payload.len());
        let at = layout.checksum_at();
        put16(expected, at, be16(actual, at));
        if layout.tcp {
            expected[layout.flags_at()] |= actual[layout.flags_at()] & PSH;
        }
        let transport = packet.transport();
        expected == actual
            && ip::fold(packet.pseudo_sum(transport.len()) + ip::sum(transport)) == 0xffff
    }

    #[inline]
    fn extend(&mut self, packet: &Packet) {
        let layout = self.layout;
        self.bytes
            .extend_from_slice(&packet.bytes[layout.payload_at..]);
        if layout.tcp {
            self.bytes[Offload::LEN + layout.flags_at()] |= packet.bytes[layout.flags_at()] & PSH;
        }
    }

    #[inline]
    fn finish(&mut self, write: &mut impl FnMut(&Self)) {
        match self.arrivals.len() {
            0 => return,
            1 => {}
            _ => self.describe(),
        }
        write(self);
        self.arrivals.clear();
        self.bytes.clear();
        self.length = 0;
    }

    /// Makes the headers those of one large packet.
    fn describe(&mut self) {
        let (layout, (header, bytes)) = (self.layout, self.bytes.split_at_mut(Offload::LEN));
        let length = bytes.len();
        layout.advance(bytes, 0, 0, length - layout.payload_at);
        let pseudo = Packet::parse(bytes).map(|all| all.pseudo_sum(length - layout.transport_at));
        put16(bytes, layout.checksum_at(), ip::fold(pseudo.unwrap_or(0)));
        let offload = Offload {
            unfinished: true,
            kind: match (layout.tcp, bytes[0] >> 4) {
                (true, 4) => Offload::TCP_IPV4,
                (true, _) => Offload::TCP_IPV6,
                (false, _) => Offload::UDP,
            },
            header_len: layout.payload_at as u16,
            segment_size: self.size as u16,
            checksum_start: layout.transport_at as u16,
            checksum_offset: (layout.checksum_at() - layout.transport_at) as u16,
        };
        header.copy_from_slice(&offload.to_bytes());
    }
}
