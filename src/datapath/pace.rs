//! When and how much to hand to a NIC.
//!
//! What the kernel holds is out of reach of fair queueing and of the metrics. So the socket's
//! buffer is kept just large enough that the link does not run dry, and the backlog builds in
//! our own queue.

use std::io::{self, ErrorKind};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

use crate::sys::packet;

/// The socket's buffer, in bytes before the kernel doubles them.
const LEAST_BUFFER: usize = 4 << 10;
const FIRST_BUFFER: usize = 16 << 10;
const MOST_BUFFER: usize = 2 << 20;
/// A full buffer that takes longer than this to half empty is too large. In nanoseconds.
const LONG_WAIT: u64 = 1_000_000;
/// A full qdisc sends no word when it has room again, so it is tried after this time.
const RETRY_AFTER: u64 = 1_000_000;
/// A frame that is refused this often in a row may be one that will never go.
const MAX_REFUSALS: u8 = 4;

pub struct Pace {
    pub wait: Wait,
    buffer: usize,
    refusals: u8,
    /// Frames taken between the last two refusals, and since.
    runs: [usize; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    No,
    ForRoom { since: u64 },
    Until(u64),
}

impl Pace {
    pub fn new(socket: &Socket) -> Self {
        let mut pace = Self {
            wait: Wait::No,
            buffer: 0,
            refusals: 0,
            runs: [usize::MAX, 0],
        };
        pace.resize(socket, FIRST_BUFFER);
        pace
    }

    /// How many frames to pick at once. Those that are refused stay ahead of all others, so a slow
    /// link is given few.
    #[inline]
    pub fn batch(&self, most: usize) -> usize {
        (self.runs[0].max(self.runs[1]) / 4).clamp(1, most)
    }

    #[inline]
    pub fn sent(&mut self, frames: usize) {
        (self.runs[1], self.refusals) = (self.runs[1].saturating_add(frames), 0);
    }

    /// Returns whether the frame is worth trying again.
    pub fn refused(&mut self, socket: &Socket, error: &io::Error, now: u64) -> bool {
        if error.kind() == ErrorKind::WouldBlock {
            self.wait = Wait::ForRoom { since: now };
        } else if error.raw_os_error() == Some(libc::ENOBUFS) && self.refusals < MAX_REFUSALS {
            // With a buffer smaller than the qdisc, the socket is full first, and says when not.
            self.resize(socket, self.buffer / 2);
            (self.wait, self.refusals) = (Wait::Until(now + RETRY_AFTER), self.refusals + 1);
        } else {
            return error.kind() == ErrorKind::Interrupted;
        }
        self.runs = [self.runs[1], 0];
        true
    }

    /// Ends the wait if it is over.
    pub fn resume(&mut self, socket: &Socket, writable: bool, now: u64) {
        match self.wait {
            Wait::ForRoom { since } if writable => {
                if !packet::has_unsent(socket) {
                    self.resize(socket, self.buffer + self.buffer / 4);
                } else if now - since > LONG_WAIT {
                    self.resize(socket, self.buffer - self.buffer / 4);
                }
            }
            Wait::Until(then) if now >= then => {}
            _ => return,
        }
        self.wait = Wait::No;
    }

    fn resize(&mut self, socket: &Socket, bytes: usize) {
        let bytes = bytes.clamp(LEAST_BUFFER, MOST_BUFFER);
        if bytes != self.buffer && setsockopt(socket, sockopt::SndBufForce, &bytes).is_err() {
            let _ = socket.set_send_buffer_size(bytes);
        }
        self.buffer = bytes;
    }
}
