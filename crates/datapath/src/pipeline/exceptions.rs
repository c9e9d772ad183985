//! What a worker does with a packet that cannot simply be sent on: it fragments it, answers it with
//! an ICMP error, or keeps it until its detour is known.

use std::time::Duration;

use dpillar_forwarding::counters::PacketRole;
use dpillar_forwarding::{Decision, DropReason};
use dpillar_topology::Server;
use dpillar_wire::ip::{IPV6_MIN_MTU, IcmpError, Packet, fragment};

use super::{PacketMetadata, Pipeline};
use crate::offload::Segments;

impl Pipeline {
    /// Sends IPv4 packets that are too long for their next hop as fragments of at most `mtu` bytes.
    #[cold]
    pub(super) fn send_fragments(
        &mut self,
        decision: Decision,
        mtu: u16,
        metadata: PacketMetadata,
        segments: Segments,
    ) {
        for packet in segments.packets() {
            let Some(fragments) = fragment::split(&packet, mtu.into()) else {
                self.counters.dropped(DropReason::Malformed, 1);
                continue;
            };
            // The added packets and bytes count as originated here, so that the fabric's counters
            // still add up.
            let added_bytes = fragments.iter().map(Vec::len).sum::<usize>() - packet.len();
            let originated = self.counters.role(PacketRole::Originated);
            originated.add(fragments.len() - 1, added_bytes);
            self.counters.fragmented.add((fragments.len() > 1).into());
            for fragment in &fragments {
                self.send(decision, metadata, Segments::whole(fragment));
            }
        }
    }

    /// Sends ICMP "unreachable" about a dropped packet, unless the cause is likely to pass before
    /// the sender tries again: the error would make its connection fail. That is so while this
    /// server is starting, and while the destination is in a graceful restart. `destination` is
    /// `None` if no route matched the packet.
    #[cold]
    pub(super) fn report_unreachable(
        &mut self,
        sender: Server,
        destination: Option<Server>,
        packet: &[u8],
    ) {
        let fib = self.forwarder.fib();
        let is_transient = destination.map_or(fib.is_starting, |server| fib.expects_back(server));
        if !is_transient {
            self.send_icmp_error(sender, packet, IcmpError::Unreachable);
        }
    }

    /// Sends an ICMP error about a dropped packet, within the rate limit. The error goes to the
    /// server that sent the packet, and is not routed by the packet's source address, which could
    /// lead to another holder of the same prefix.
    #[cold]
    pub(super) fn send_icmp_error(&mut self, sender: Server, dropped: &[u8], error: IcmpError) {
        let Some(packet) = Packet::parse(dropped) else {
            return;
        };
        let limit = match error {
            IcmpError::Unreachable => &mut self.unreachable_limit,
            IcmpError::TooBig { .. } => &mut self.too_big_limit,
        };
        if !limit.allow(Duration::from_nanos(self.now)) {
            return;
        }
        let fib = self.forwarder.fib();
        let from = if sender == fib.identity() {
            // The host discards a packet that comes in from its own address, so the error is made
            // to come from the packet's destination.
            Some(packet.destination)
        } else {
            let mut own_addresses = fib.routes.addressing().addresses(fib.identity());
            own_addresses.find(|address| address.is_ipv4() == packet.source.is_ipv4())
        };
        let mut buffer = [0; IPV6_MIN_MTU];
        let length = from.and_then(|from| packet.write_error(error, from, &mut buffer));
        let Some(reply) = length.and_then(|length| Packet::parse(&buffer[..length])) else {
            return;
        };
        self.counters.icmp_errors.add(1);
        if sender == fib.identity() {
            self.delivery.inject(reply.bytes);
        } else {
            let flow = self.hasher.hash(&reply);
            self.send_local(sender, flow, &reply, Segments::whole(reply.bytes));
        }
    }

    /// Keeps copies of the segments until their detour is known, and drops those that find no room.
    #[cold]
    pub(super) fn defer(&mut self, metadata: PacketMetadata, segments: Segments) {
        let packets = segments.packets().map(|packet| (metadata, packet));
        let flow = (metadata.header.destination, metadata.header.flow);
        let kept = self.pending.push(flow, packets);
        self.counters
            .dropped(DropReason::SearchBacklog, segments.count() - kept);
    }

    /// When [`Self::resume`] next has work, by [`clock::now`]. While packets are waiting for a
    /// detour, that is at once.
    #[inline]
    pub fn deadline(&self) -> Option<u64> {
        if self.pending.is_empty() {
            let deadlines = [
                self.looping.deadline(),
                self.anycast.deadline(),
                self.ordering.deadline,
                self.flows_deadline(),
            ];
            deadlines.into_iter().flatten().min()
        } else {
            Some(self.now)
        }
    }

    /// Spends a bounded effort on the searches for detours, and retries the pending packets if that
    /// could have decided any. Also sends on the looping packets and the fragments that have waited
    /// long enough, and runs the timers of large flows. The worker calls it once in each turn.
    #[inline]
    pub fn resume(&mut self) {
        self.refresh_fib();
        self.send_overdue_fragments();
        self.resume_flows();
        self.forwarder.run_searches();
        let progress = self.forwarder.search_progress();
        if !self.pending.is_empty() && progress != self.progress_at_retry {
            self.progress_at_retry = progress;
            self.retry_pending();
        }
        while let Some((metadata, packet)) = self.looping.release(self.now) {
            self.decide_and_send(metadata, Segments::whole(&packet));
        }
    }

    /// Delivers the packets that have waited too long for earlier ones. The worker calls it after its
    /// reads, since those may lie in a socket if the worker has been held up.
    #[inline]
    pub fn end_overdue_waits(&mut self, turn_began: u64) {
        if self.ordering.deadline.is_some_and(|at| at <= turn_began) {
            let reports = self.ordering.expire(&mut self.delivery, turn_began);
            self.send_reports(reports);
        }
    }

    /// Sends each flow's pending packets in order, up to the first that is still undecided.
    #[cold]
    fn retry_pending(&mut self) {
        for flow in self.pending.flows() {
            while let Some(&metadata) = self.pending.peek(flow) {
                let decision = self.decide(&metadata.header);
                if decision == Decision::Pending {
                    break;
                }
                if let Some(packet) = self.pending.pop(flow) {
                    self.send(decision, metadata, Segments::whole(&packet));
                }
            }
        }
    }
}
