//! The fast back end, `io: ring`: frames are read from a memory-mapped ring (`PACKET_RX_RING`), and
//! sent in batches with `sendmmsg`.
//!
//! A transmit ring is no faster, and is slower for full frames. AF_XDP in copy mode is about a
//! fifth cheaper, but bypasses the qdisc, and with it rate limits and captures. For single
//! frames, neither `PACKET_QDISC_BYPASS` nor sending straight from the receive ring gains anything.

use std::io::{self, IoSlice, Read};

use dpillar_sys::packet::{self, MAX_BATCH};
use dpillar_sys::ring::{Remainder, Ring};
use socket2::Socket;

use super::backend::{MAX_READ, Received, Receiver, Sender};

/// Room for about a thousand frames, which is what arrives while the scheduler runs other threads
/// for a few milliseconds. A smaller ring is no faster, and overflows.
const RING_BYTES: usize = 3 << 19;
/// A slot holds a frame of the standard MTU. A longer one waits in the socket's own queue, and its
/// slot keeps its place in the order.
const LONGEST_IN_SLOT: usize = 1514;

/// A packet socket with a receive ring.
pub struct RingReceiver {
    ring: Ring,
    socket: Socket,
    /// Holds a frame that is too long for a slot.
    long_frame: Vec<u8>,
}

/// A packet socket that sends batches.
pub struct BatchSender(pub Socket);

impl RingReceiver {
    /// `socket` must use offload headers, and is bound here.
    pub fn new(socket: Socket, index: u32, ethertype: u16) -> io::Result<Self> {
        let ring = Ring::new(&socket, LONGEST_IN_SLOT, RING_BYTES)?;
        packet::bind(&socket, index, ethertype)?;
        Ok(Self {
            ring,
            socket,
            long_frame: vec![0; MAX_READ],
        })
    }
}

impl Receiver for RingReceiver {
    fn receive(&mut self, on_frame: &mut dyn FnMut(Received)) -> usize {
        let mut count = 0;
        // A long frame ends its batch, so that it is sent on while it is in the CPU's cache.
        let mut is_over = false;
        while count < MAX_BATCH && !is_over {
            let has_read = self.ring.next(|head, remainder, timestamp| {
                let buffer = &mut self.long_frame;
                let bytes = match remainder {
                    Remainder::None => head,
                    Remainder::Queued => {
                        // An error that is pending on the socket comes first, and only once.
                        let mut read = || (&self.socket).read(buffer);
                        let length = read().or_else(|_| read()).unwrap_or(0);
                        &buffer[..length]
                    }
                    Remainder::Lost(bytes) => {
                        buffer[..head.len()].copy_from_slice(head);
                        &buffer[..MAX_READ.min(head.len() + bytes)]
                    }
                };
                is_over = remainder != Remainder::None;
                on_frame(Received {
                    bytes,
                    timestamp: Some(timestamp),
                    has_overflowed: matches!(remainder, Remainder::Lost(_)),
                });
            });
            if !has_read {
                break;
            }
            count += 1;
        }
        count
    }

    fn socket(&self) -> &Socket {
        &self.socket
    }
}

impl Sender for BatchSender {
    fn send(&mut self, frames: &[IoSlice]) -> io::Result<usize> {
        packet::send_all(&self.0, frames)
    }

    fn batch_size(&self) -> usize {
        MAX_BATCH
    }

    fn socket(&self) -> &Socket {
        &self.0
    }
}
