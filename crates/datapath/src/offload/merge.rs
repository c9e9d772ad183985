//! Receive coalescing (GRO): merges packets of one flow that arrive together, for one write to the
//! host.
//!
//! A packet joins a group only if segmenting the group would give that packet back. The kernel does
//! not verify the checksum of a merged write, so each packet's is verified here.
//!
//! The worker merges inline. A thread for merging would gain TCP 15% at MTU 9000 and nothing at
//! 1500, and every packet would wait for its wake-up.

use arrayvec::ArrayVec;
use dpillar_wire::ip::transport::{ACK, ECE, HeaderLayout, PSH};
use dpillar_wire::ip::{self, Packet};
use zerocopy::IntoBytes;

use super::virtio::{MAX_BYTES, VirtioNetHeader};

/// The number of flows that can be merged at one time. A further flow evicts another's group.
const MAX_GROUPS: usize = 8;
/// The most packets in a group: as many UDP segments as every kernel with that offload takes.
const MAX_SEGMENTS: usize = 64;
/// The length of IPv6's header and TCP's longest header together.
const MAX_HEADERS_LEN: usize = 100;

/// Which protocols' packets the host device accepts merged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MergeMode {
    Off,
    Tcp,
    TcpAndUdp,
}

/// Collects the packets of one batch into groups, by flow.
pub struct Merger {
    pub merging: MergeMode,
    groups: [MergeGroup; MAX_GROUPS],
    /// The index of the group that was evicted last. Groups are evicted in rotation.
    last_evicted: usize,
}

/// One or more consecutive packets of a flow, as one write to the host device. A group without
/// `arrivals` is unused.
#[derive(Default)]
pub struct MergeGroup {
    /// When each packet arrived.
    pub arrivals: ArrayVec<u64, MAX_SEGMENTS>,
    /// The number of hops that each of the packets took.
    pub hops: u8,
    /// The sum of the packets' lengths before merging.
    pub length: usize,
    /// What to write: the offload header, the first packet, and the payloads of the others.
    pub bytes: Vec<u8>,
    flow: u32,
    layout: HeaderLayout,
    /// The length of the first packet's payload. Only the last packet's may be shorter.
    segment_size: usize,
}

impl Merger {
    pub fn new(merging: MergeMode) -> Self {
        let group = |_| MergeGroup {
            bytes: Vec::with_capacity(MAX_BYTES),
            ..MergeGroup::default()
        };
        Self {
            merging,
            groups: std::array::from_fn(group),
            last_evicted: 0,
        }
    }

    /// Takes a packet, with its flow hash, its number of hops and its time of arrival. Passes any
    /// groups that are complete to `write`, in their flow's order.
    #[inline]
    pub fn add(
        &mut self,
        packet: &Packet,
        (flow, hops, arrival): (u32, u8, u64),
        mut write: impl FnMut(&MergeGroup),
    ) {
        let layout = self.layout_if_mergeable(packet);
        let group = self.group_for(flow);
        let joins = group.flow == flow
            && group.hops == hops
            && layout.is_some_and(|layout| group.continues_with(packet, layout));
        if joins {
            group.extend(packet);
        } else {
            group.finish(&mut write);
            group.start(packet, flow, hops, layout.unwrap_or_default());
        }
        group.arrivals.push(arrival);
        group.length += packet.bytes.len();
        if layout.is_none() || !group.can_grow_after(packet) {
            group.finish(&mut write);
        }
    }

    /// Passes every group to `write`, so that no packet waits for one that has yet to arrive.
    #[inline]
    pub fn flush(&mut self, mut write: impl FnMut(&MergeGroup)) {
        for group in &mut self.groups {
            group.finish(&mut write);
        }
    }

    /// The flow's own group, or else an unused one, or else another flow's, which is to be evicted.
    #[inline]
    fn group_for(&mut self, flow: u32) -> &mut MergeGroup {
        let groups = || self.groups.iter();
        let own = groups().position(|group| group.flow == flow && !group.arrivals.is_empty());
        let found = own.or_else(|| groups().position(|group| group.arrivals.is_empty()));
        let at = found.unwrap_or_else(|| {
            self.last_evicted = (self.last_evicted + 1) % MAX_GROUPS;
            self.last_evicted
        });
        &mut self.groups[at]
    }

    /// The layout of a packet that could be merged. It must have a payload, and no IP options or
    /// extension headers, and be no fragment. TCP must have ACK and no flag but PSH or ECE beside
    /// it, and UDP must have a checksum.
    #[inline]
    fn layout_if_mergeable(&self, packet: &Packet) -> Option<HeaderLayout> {
        let tcp = match (packet.protocol, self.merging) {
            (ip::TCP, MergeMode::Tcp | MergeMode::TcpAndUdp) => true,
            (ip::UDP, MergeMode::TcpAndUdp) => false,
            _ => return None,
        };
        if !packet.has_plain_header() {
            return None;
        }
        let layout = HeaderLayout::of(packet.bytes, tcp, packet.header_len)?;
        let ordinary = if tcp {
            layout.tcp_flags(packet.bytes) & !(PSH | ECE) == ACK
        } else {
            layout.checksum(packet.bytes) != 0
        };
        (ordinary && layout.payload_at < packet.bytes.len()).then_some(layout)
    }
}

impl MergeGroup {
    /// Makes `packet` the first of an empty group.
    #[inline(always)]
    fn start(&mut self, packet: &Packet, flow: u32, hops: u8, layout: HeaderLayout) {
        self.bytes.extend_from_slice(&[0; VirtioNetHeader::LEN]);
        self.bytes.extend_from_slice(packet.bytes);
        self.flow = flow;
        self.hops = hops;
        self.layout = layout;
        self.segment_size = packet.bytes.len() - layout.payload_at;
    }

    /// Whether another packet could follow `last`, which has just been added. A short segment or
    /// TCP's PSH flag ends a group, and so does a lack of room.
    #[inline(always)]
    fn can_grow_after(&self, last: &Packet) -> bool {
        let layout = self.layout;
        let pushed = layout.tcp && layout.tcp_flags(last.bytes) & PSH != 0;
        let has_room =
            self.bytes.len() - VirtioNetHeader::LEN + self.segment_size <= usize::from(u16::MAX);
        let is_full_size = last.bytes.len() - layout.payload_at == self.segment_size;
        has_room && is_full_size && !pushed && !self.arrivals.is_full()
    }

    /// Whether `packet` can be the group's next segment.
    #[inline]
    fn continues_with(&self, packet: &Packet, layout: HeaderLayout) -> bool {
        let count = self.arrivals.len();
        // The first packet is verified only when a second joins it. The kernel verifies a packet
        // that stays alone.
        let first_is_valid = || {
            Packet::parse(&self.bytes[VirtioNetHeader::LEN..])
                .is_some_and(|first| self.matches_segment(&first, 0))
        };
        count > 0
            && layout == self.layout
            && packet.bytes.len() - layout.payload_at <= self.segment_size
            && self.matches_segment(packet, count)
            && (count > 1 || first_is_valid())
    }

    /// Whether `packet` has the headers that segmentation would give segment `number`, and a valid
    /// checksum.
    #[inline]
    fn matches_segment(&self, packet: &Packet, number: usize) -> bool {
        let layout = self.layout;
        let mut expected = [0; MAX_HEADERS_LEN];
        let (actual, payload) = packet.bytes.split_at(layout.payload_at);
        let expected = &mut expected[..actual.len()];
        expected.copy_from_slice(&self.bytes[VirtioNetHeader::LEN..][..actual.len()]);
        layout.rewrite_for_segment(expected, number, number * self.segment_size, payload.len());
        layout.set_checksum(expected, layout.checksum(actual));
        if layout.tcp {
            *layout.tcp_flags_mut(expected) |= layout.tcp_flags(actual) & PSH;
        }
        let transport = packet.transport();
        expected == actual
            && ip::fold(packet.pseudo_sum(transport.len()) + ip::sum(transport)) == 0xffff
    }

    /// Appends a packet's payload, and takes over its PSH flag.
    #[inline]
    fn extend(&mut self, packet: &Packet) {
        let layout = self.layout;
        self.bytes
            .extend_from_slice(&packet.bytes[layout.payload_at..]);
        if layout.tcp {
            *layout.tcp_flags_mut(&mut self.bytes[VirtioNetHeader::LEN..]) |=
                layout.tcp_flags(packet.bytes) & PSH;
        }
    }

    /// Passes the group to `write`, unless it is unused, and empties it.
    #[inline]
    fn finish(&mut self, write: &mut impl FnMut(&Self)) {
        match self.arrivals.len() {
            0 => return,
            1 => {}
            _ => self.write_merged_headers(),
        }
        write(self);
        self.arrivals.clear();
        self.bytes.clear();
        self.length = 0;
    }

    /// Makes the first packet's headers those of one large packet, and fills in the offload header.
    fn write_merged_headers(&mut self) {
        let layout = self.layout;
        let (header, bytes) = self.bytes.split_at_mut(VirtioNetHeader::LEN);
        let length = bytes.len();
        layout.rewrite_for_segment(bytes, 0, 0, length - layout.payload_at);
        let merged = Packet::parse(bytes);
        let is_ipv4 = merged.is_some_and(|packet| packet.source.is_ipv4());
        let pseudo_sum = merged.map_or(0, |packet| packet.pseudo_sum(length - layout.transport_at));
        layout.set_checksum(bytes, ip::fold(pseudo_sum));
        let offload = VirtioNetHeader {
            flags: VirtioNetHeader::NEEDS_CHECKSUM,
            gso_type: match (layout.tcp, is_ipv4) {
                (true, true) => VirtioNetHeader::GSO_TCPV4,
                (true, false) => VirtioNetHeader::GSO_TCPV6,
                (false, _) => VirtioNetHeader::GSO_UDP_L4,
            },
            header_len: layout.payload_at as u16,
            segment_size: self.segment_size as u16,
            checksum_start: layout.transport_at as u16,
            checksum_offset: (layout.checksum_at() - layout.transport_at) as u16,
        };
        header.copy_from_slice(offload.as_bytes());
    }
}
