//! The tuned back end: frames are read from shared memory, and sent many to a system call.

use std::io::{self, IoSlice};

use socket2::Socket;

use super::{Backend, Binding};
use crate::sys::packet::{self, MAX_BATCH};
use crate::sys::ring::Ring;

/// About 1,300 standard frames: what arrives while the scheduler runs others for a few
/// milliseconds. Jumbo frames get twice the bytes.
const RING_BYTES: usize = 2 << 20;

pub struct Mapped {
    ring: Ring,
    socket: Socket,
}

impl Mapped {
    pub fn new(socket: Socket, binding: Binding) -> io::Result<Self> {
        let size = RING_BYTES << u8::from(binding.mtu > 3000);
        let ring = Ring::new(&socket, binding.longest_frame(), size)?;
        packet::bind(&socket, binding.index, binding.ethertype)?;
        Ok(Self { ring, socket })
    }
}

impl Backend for Mapped {
    fn receive(&mut self, take: &mut dyn FnMut(&[u8], Option<u64>)) -> bool {
        (0..MAX_BATCH).all(|_| self.ring.next(|frame, at| take(frame, Some(at))))
    }

    fn send(&mut self, frames: &[IoSlice]) -> io::Result<usize> {
        packet::send_all(&self.socket, frames)
    }

    fn batch(&self) -> usize {
        MAX_BATCH
    }

    fn socket(&self) -> &Socket {
        &self.socket
    }
}
