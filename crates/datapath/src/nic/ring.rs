//! The fast back end, `io: ring`: frames are read from a memory-mapped ring (`PACKET_RX_RING`), and
//! sent in batches with `sendmmsg`.
//!
//! A transmit ring is no faster, and is slower for full frames. AF_XDP in copy mode is about a
//! fifth cheaper, but bypasses the qdisc, and with it rate limits and captures. Neither
//! `PACKET_QDISC_BYPASS` nor sending straight from the receive ring gains anything measurable.

use std::io::{self, IoSlice};

use dpillar_sys::packet::{self, MAX_BATCH};
use dpillar_sys::ring::Ring;
use socket2::Socket;

use super::backend::{Backend, Binding};

/// Room for about 1,300 standard frames, which is what arrives while the scheduler runs other
/// threads for a few milliseconds. A smaller ring is no faster, and overflows.
const RING_BYTES: usize = 2 << 20;
/// Above this MTU, frames count as jumbo, and the ring has twice [`RING_BYTES`].
const JUMBO_MTU: u16 = 3000;

/// A packet socket with a receive ring.
pub struct RingBackend {
    ring: Ring,
    socket: Socket,
}

impl RingBackend {
    pub fn new(socket: Socket, binding: Binding) -> io::Result<Self> {
        let size = if binding.mtu > JUMBO_MTU {
            2 * RING_BYTES
        } else {
            RING_BYTES
        };
        let ring = Ring::new(&socket, binding.longest_frame(), size)?;
        packet::bind(&socket, binding.index, binding.ethertype)?;
        Ok(Self { ring, socket })
    }
}

impl Backend for RingBackend {
    fn receive(&mut self, on_frame: &mut dyn FnMut(&[u8], Option<u64>)) -> bool {
        (0..MAX_BATCH).all(|_| {
            self.ring
                .next(|frame, timestamp| on_frame(frame, Some(timestamp)))
        })
    }

    fn send(&mut self, frames: &[IoSlice]) -> io::Result<usize> {
        packet::send_all(&self.socket, frames)
    }

    fn batch_size(&self) -> usize {
        MAX_BATCH
    }

    fn socket(&self) -> &Socket {
        &self.socket
    }
}
