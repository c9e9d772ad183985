//! Packets that wait while a detour is searched for, much as packets wait for ARP.
//!
//! Each flow has a FIFO of its own, so that no packet overtakes another of its flow, and no other
//! flow is held up.

use std::collections::VecDeque;

use dpillar_topology::Server;
use rustc_hash::FxHashMap;

/// The most packets that can wait, in all flows together.
const CAPACITY: usize = 512;

/// What identifies a flow to a forwarder: its destination and its flow hash.
type FlowKey = (Server, u32);

/// One worker's waiting packets. `T` is the metadata that is kept with each packet's bytes.
pub struct PendingPackets<T> {
    /// A flow is in the map only while it has packets.
    flows: FxHashMap<FlowKey, VecDeque<(T, Vec<u8>)>>,
    /// The number of packets in all flows.
    len: usize,
}

impl<T> PendingPackets<T> {
    pub fn new() -> Self {
        Self {
            flows: FxHashMap::default(),
            len: 0,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether any packet of this flow is waiting.
    #[inline]
    pub fn has_flow(&self, flow: FlowKey) -> bool {
        !self.is_empty() && self.flows.contains_key(&flow)
    }

    pub fn flows(&self) -> Vec<FlowKey> {
        self.flows.keys().copied().collect()
    }

    /// Appends packets to a flow. Returns how many of them there was room for.
    pub fn push(&mut self, flow: FlowKey, packets: impl Iterator<Item = (T, Vec<u8>)>) -> usize {
        let before = self.len;
        for packet in packets.take(CAPACITY - before) {
            self.flows.entry(flow).or_default().push_back(packet);
            self.len += 1;
        }
        self.len - before
    }

    /// The metadata of a flow's oldest packet.
    pub fn peek(&self, flow: FlowKey) -> Option<&T> {
        let (metadata, _) = self.flows.get(&flow)?.front()?;
        Some(metadata)
    }

    /// Removes a flow's oldest packet, and returns its bytes.
    pub fn pop(&mut self, flow: FlowKey) -> Option<Vec<u8>> {
        let waiting = self.flows.get_mut(&flow)?;
        let (_, bytes) = waiting.pop_front()?;
        if waiting.is_empty() {
            self.flows.remove(&flow);
        }
        self.len -= 1;
        Some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flow_leaves_in_order_and_uncopied_while_another_waits() {
        let mut pending = PendingPackets::new();
        let destination = Server(7);
        let [one, other] = [1, 2].map(|hash| (destination, hash));
        let first = vec![1];
        let address = first.as_ptr();
        assert_eq!(pending.push(one, [(0, first), (1, vec![2])].into_iter()), 2);
        let flood = std::iter::repeat_n((9, Vec::new()), 2 * CAPACITY);
        assert_eq!(pending.push(other, flood), CAPACITY - 2);

        assert_eq!(pending.peek(one), Some(&0));
        let bytes = pending.pop(one).unwrap();
        assert_eq!(bytes.as_ptr(), address);
        assert_eq!(pending.peek(one), Some(&1));
        assert_eq!(pending.pop(one), Some(vec![2]));
        assert!(!pending.has_flow(one) && pending.has_flow(other));
    }
}
