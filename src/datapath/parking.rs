//! Packets that wait for a detour to be found. They wait by flow, so that none overtakes another
//! of its own flow, and no other flow is held up.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::topology::Server;
use crate::wire::Header;

/// Packets that can wait, in all flows together.
const CAPACITY: usize = 512;

/// A destination and a flow hash.
pub type Flow = (Server, u32);

/// `T` is what goes with each packet's bytes.
pub struct Parking<T> {
    flows: FxHashMap<Flow, VecDeque<(T, Vec<u8>)>>,
    packets: usize,
}

pub fn flow_of(header: &Header) -> Flow {
    (header.destination, header.flow)
}

impl<T> Parking<T> {
    pub fn new() -> Self {
        Self {
            flows: FxHashMap::default(),
            packets: 0,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.packets == 0
    }

    #[inline]
    pub fn holds(&self, flow: Flow) -> bool {
        !self.is_empty() && self.flows.contains_key(&flow)
    }

    pub fn flows(&self) -> Vec<Flow> {
        self.flows.keys().copied().collect()
    }

    /// Returns how many of the packets there was room for.
    pub fn park(&mut self, flow: Flow, packets: impl Iterator<Item = (T, Vec<u8>)>) -> usize {
        let before = self.packets;
        for packet in packets.take(CAPACITY - before) {
            self.flows.entry(flow).or_default().push_back(packet);
            self.packets += 1;
        }
        self.packets - before
    }

    /// Takes out a flow's oldest packet if `decide` has an answer for it.
    pub fn release<A>(
        &mut self,
        flow: Flow,
        decide: impl FnOnce(&T) -> Option<A>,
    ) -> Option<(T, Vec<u8>, A)> {
        let waiting = self.flows.get_mut(&flow)?;
        let answer = decide(&waiting.front()?.0)?;
        let (companion, bytes) = waiting.pop_front()?;
        if waiting.is_empty() {
            self.flows.remove(&flow);
        }
        self.packets -= 1;
        Some((companion, bytes, answer))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flow_leaves_in_order_and_uncopied_while_another_waits() {
        let (mut parking, [one, other]) = (Parking::new(), [1, 2].map(|it| (Server(7), it)));
        let first = vec![1];
        let place = first.as_ptr();
        assert_eq!(parking.park(one, [(0, first), (1, vec![2])].into_iter()), 2);
        let flood = std::iter::repeat_n((9, Vec::new()), 2 * CAPACITY);
        assert_eq!(parking.park(other, flood), CAPACITY - 2);
        assert!(parking.release(one, |_| None::<()>).is_none());

        let (number, bytes, ()) = parking.release(one, |_| Some(())).unwrap();
        assert_eq!((number, bytes.as_ptr()), (0, place));
        assert_eq!(parking.release(one, |_| Some(())), Some((1, vec![2], ())));
        assert!(!parking.holds(one) && parking.holds(other));
    }
}
