//! Sends everything that belongs to a flow to the flow's holder, where a prefix has several.
//!
//! The flow hash needs the ports, which some packets do not have in the usual place:
//!
//! - IPv6's extension headers are skipped.
//! - An ICMP error is about a reply, and so takes the hash of the packet that it quotes, with the
//!   two ends exchanged. Linux's ECMP does the same.
//! - A later fragment takes the hash of its datagram's first, and waits for that if it has come
//!   ahead of it.
//!
//! The kernel programs leave these packets to the workers: see `may_hide_its_flow` in `bpf/ip.h`.

use std::collections::VecDeque;

use dpillar_wire::ip::Packet;
use dpillar_wire::{flow_hash, ports};

/// The fragmented datagrams whose hash is remembered.
const MAX_DATAGRAMS: usize = 1024;
/// The fragments that may wait for their first. That is room for two datagrams of 64 KiB.
const MAX_WAITING: usize = 128;
/// The nanoseconds after which a fragment is sent without its first.
const MAX_WAIT: u64 = 100_000_000;

/// One worker's memory of the fragmented datagrams that it has sent to shared prefixes.
#[derive(Default)]
pub struct AnycastFlows {
    /// The key and the flow hash of each recent first fragment, the newest last.
    datagrams: VecDeque<(u32, u32)>,
    /// The key, the time of arrival and the bytes of each fragment that waits, the newest last.
    waiting: VecDeque<(u32, u64, Vec<u8>)>,
}

/// What to do with a packet.
#[derive(Debug, PartialEq, Eq)]
pub enum Dispatch {
    /// Send it with this flow hash, and then these fragments that were waiting for it.
    Send(u32, Vec<Vec<u8>>),
    /// It waits for its first fragment, or for [`AnycastFlows::take_overdue`].
    Wait,
}

impl AnycastFlows {
    pub fn dispatch(&mut self, packet: &Packet, now: u64) -> Dispatch {
        let packet = packet.past_extensions();
        let Some(fragment) = packet.fragment else {
            return Dispatch::Send(hash(&packet), Vec::new());
        };
        // In IPv6 the addresses and the identification alone name a datagram.
        let protocol = if packet.source.is_ipv4() {
            packet.protocol
        } else {
            0
        };
        let id = ((fragment.id >> 16) as u16, fragment.id as u16);
        let key = flow_hash(packet.source, packet.destination, protocol, id);
        if fragment.first {
            let flow = hash(&packet);
            if self.datagrams.len() == MAX_DATAGRAMS {
                self.datagrams.pop_front();
            }
            self.datagrams.push_back((key, flow));
            let mut released = Vec::new();
            self.waiting.retain_mut(|(other, _, bytes)| {
                released.extend((*other == key).then(|| std::mem::take(bytes)));
                *other != key
            });
            Dispatch::Send(flow, released)
        } else if let Some(&(_, flow)) = self.datagrams.iter().rfind(|(other, _)| *other == key) {
            Dispatch::Send(flow, Vec::new())
        } else {
            self.waiting.push_back((key, now, packet.bytes.to_vec()));
            Dispatch::Wait
        }
    }

    /// When the oldest waiting fragment is overdue.
    #[inline]
    pub fn deadline(&self) -> Option<u64> {
        self.waiting.front().map(|(_, since, _)| since + MAX_WAIT)
    }

    /// Gives up a fragment that has waited too long, or that has no room.
    #[inline]
    pub fn take_overdue(&mut self, now: u64) -> Option<Vec<u8>> {
        let is_full = self.waiting.len() > MAX_WAITING;
        let oldest = self
            .waiting
            .pop_front_if(|(_, since, _)| is_full || now >= *since + MAX_WAIT);
        oldest.map(|(_, _, bytes)| bytes)
    }
}

/// The hash of the flow that a packet belongs to, once its extension headers have been skipped.
fn hash(packet: &Packet) -> u32 {
    let quoted = packet
        .quoted()
        .and_then(Packet::parse)
        .map(Packet::past_extensions);
    match quoted.filter(|reply| reply.source == packet.destination) {
        Some(reply) => {
            let (from, to) = ports(&reply);
            flow_hash(reply.destination, reply.source, reply.protocol, (to, from))
        }
        None => flow_hash(
            packet.source,
            packet.destination,
            packet.protocol,
            ports(packet),
        ),
    }
}

#[cfg(test)]
mod tests {
    use dpillar_wire::FlowHasher;
    use dpillar_wire::ip::{
        IPV6_DESTINATION_OPTIONS, IPV6_FRAGMENT, IPV6_HOP_OPTIONS, IPV6_MIN_MTU, IcmpError, UDP,
        samples,
    };

    use super::*;

    const REQUEST: [u8; 8] = [1, 2, 3, 4, 0, 8, 0, 0];
    const REPLY: [u8; 8] = [3, 4, 1, 2, 0, 8, 0, 0];
    const IPV6: [&str; 2] = ["2001:db8::1", "2001:db8:9::9"];

    fn usual(bytes: &[u8]) -> u32 {
        FlowHasher::default().hash(&Packet::parse(bytes).unwrap())
    }

    fn dispatch(flows: &mut AnycastFlows, bytes: &[u8]) -> Dispatch {
        let packet = Packet::parse(bytes).unwrap();
        assert!(packet.may_hide_its_flow());
        flows.dispatch(&packet, 0)
    }

    /// A fragment behind hop-by-hop options. The first also has destination options.
    fn fragment(id: u16, first: bool) -> Vec<u8> {
        let [high, low] = id.to_be_bytes();
        let place = if first { 1 } else { 2 << 3 };
        let headers = [
            [IPV6_FRAGMENT, 0, 1, 4, 0, 0, 0, 0],
            [IPV6_DESTINATION_OPTIONS, 0, 0, place, 0, 0, high, low],
            if first {
                [UDP, 0, 1, 4, 0, 0, 0, 0]
            } else {
                [9; 8]
            },
            REQUEST,
        ];
        samples::packet(IPV6[0], IPV6[1], IPV6_HOP_OPTIONS, headers.as_flattened())
    }

    #[test]
    fn an_error_about_a_reply_follows_the_requests() {
        for [client, service, router] in [
            ["192.0.2.1", "203.0.113.9", "198.51.100.1"],
            [IPV6[0], IPV6[1], "3fff::1"],
        ] {
            let flow = usual(&samples::packet(client, service, UDP, &REQUEST));
            let reply = samples::packet(service, client, UDP, &REPLY);
            let reply = Packet::parse(&reply).unwrap();
            let mut error = [0; IPV6_MIN_MTU];
            let too_big = IcmpError::TooBig { mtu: 1300 };
            let length = reply.write_error(too_big, router.parse().unwrap(), &mut error);
            let sent = dispatch(&mut AnycastFlows::default(), &error[..length.unwrap()]);
            assert_eq!(sent, Dispatch::Send(flow, vec![]));
        }
    }

    #[test]
    fn fragments_follow_their_flow_in_any_order() {
        let flow = usual(&samples::packet(IPV6[0], IPV6[1], UDP, &REQUEST));
        let flows = &mut AnycastFlows::default();
        let mut send = |id, first| dispatch(flows, &fragment(id, first));
        for first in [true, false] {
            for id in 0..1000 {
                assert_eq!(send(id, first), Dispatch::Send(flow, vec![]));
            }
        }
        assert_eq!(send(2000, false), Dispatch::Wait);
        let waited = vec![fragment(2000, false)];
        assert_eq!(send(2000, true), Dispatch::Send(flow, waited));
        for id in 0..=MAX_WAITING as u16 {
            assert_eq!(send(3000 + id, false), Dispatch::Wait);
        }
        assert_eq!(flows.take_overdue(0), Some(fragment(3000, false)));
        assert_eq!(flows.take_overdue(MAX_WAIT - 1), None);
        assert_eq!(flows.take_overdue(MAX_WAIT), Some(fragment(3001, false)));
    }
}
