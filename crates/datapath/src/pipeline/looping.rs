//! Packets that are held because they are in a micro-loop, so that routing converges before they
//! reach the hop limit: see [`LOOP_HOPS`](dpillar_forwarding::LOOP_HOPS).

use std::collections::VecDeque;

use dpillar_forwarding::LOOP_WAIT;

/// The most packets that can be held.
const CAPACITY: usize = 512;

/// One worker's held packets, each with the time of its release and its metadata `T`. All wait
/// equally long, so the first is released first. Times are by [`crate::clock::now`].
pub struct LoopingPackets<T>(VecDeque<(u64, T, Vec<u8>)>);

impl<T> LoopingPackets<T> {
    pub fn new() -> Self {
        Self(VecDeque::new())
    }

    /// Keeps a copy of a packet. Returns whether there was room for it.
    #[cold]
    pub fn hold(&mut self, metadata: T, packet: &[u8], now: u64) -> bool {
        let has_room = self.0.len() < CAPACITY;
        if has_room {
            let until = now + LOOP_WAIT.as_nanos() as u64;
            self.0.push_back((until, metadata, packet.into()));
        }
        has_room
    }

    /// When the next packet is to be released.
    #[inline]
    pub fn deadline(&self) -> Option<u64> {
        self.0.front().map(|&(until, ..)| until)
    }

    /// Removes a packet whose wait is over, if there is one.
    #[inline]
    pub fn release(&mut self, now: u64) -> Option<(T, Vec<u8>)> {
        let (_, metadata, packet) = self.0.pop_front_if(|(until, ..)| *until <= now)?;
        Some((metadata, packet))
    }
}
