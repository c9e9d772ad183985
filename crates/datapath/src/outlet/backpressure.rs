//! Backpressure from a NIC: when a worker may send to it, and how much at a time.
//!
//! Frames that the kernel holds are out of reach of fair queueing and of the metrics. So the
//! socket's send buffer is kept just large enough that the NIC does not run dry, and any backlog
//! builds in the worker's own queue. Linux's byte queue limits (BQL) do the same for a driver's
//! ring.

use std::io::{self, ErrorKind};

use dpillar_sys::packet;
use nix::sched::sched_getcpu;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

// Sizes of the send buffer, in bytes before the kernel doubles them.
const MIN_BUFFER: usize = 4 << 10;
const INITIAL_BUFFER: usize = 16 << 10;
const MAX_BUFFER: usize = 2 << 20;
/// A full buffer is too large if it takes more nanoseconds than this to become writable again,
/// which it does when it is half empty.
const MAX_DRAIN_TIME: u64 = 1_000_000;
/// A full qdisc does not signal when it has room again, so it is retried after this many
/// nanoseconds.
const RETRY_AFTER: u64 = 1_000_000;
/// A frame that the qdisc refuses more often than this in a row may never go, and is dropped.
const MAX_REFUSALS: u8 = 4;
/// The rate of sending is measured over windows of this many nanoseconds.
const RATE_WINDOW: u64 = 10_000_000;
/// A bundle holds no more than the link has lately carried in this many nanoseconds, as in TCP's own
/// sizing of what it hands to a NIC. From about 1 Gbit/s on, that is all of 64 KiB.
const BUNDLE_TIME: u64 = 500_000;
/// After a move to another CPU, the socket is asked this often whether its frames have left, and
/// for this long at most. Both are in nanoseconds.
const MOVE_POLL: u64 = 50_000;
const MAX_MOVE_WAIT: u64 = 5_000_000;

/// The sending state of one socket, and the size of its send buffer.
pub struct Backpressure {
    pub state: SendState,
    buffer_size: usize,
    /// The number of `ENOBUFS` errors since a frame was last sent.
    refusals: u8,
    /// The number of frames sent between the last two stalls.
    previous_run: usize,
    /// The number of frames sent since the last stall.
    current_run: usize,
    /// The number of the present window of the rate, and the bytes sent in it and in the one before.
    window: (u64, [usize; 2]),
    /// The CPU from which frames were last sent, and when.
    last_sent: (Option<usize>, u64),
}

/// Whether a socket may be given frames. Times are by [`crate::clock::now`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendState {
    Ready,
    /// The send buffer is full. Sending resumes when the socket is writable.
    BufferFull {
        since: u64,
    },
    /// The qdisc or the NIC has refused a frame, or earlier frames must leave first. Sending resumes
    /// at a set time.
    BackingOff {
        until: u64,
    },
}

impl Backpressure {
    pub fn new(socket: &Socket) -> Self {
        let mut backpressure = Self {
            state: SendState::Ready,
            buffer_size: 0,
            refusals: 0,
            previous_run: usize::MAX,
            current_run: 0,
            window: (0, [0; 2]),
            last_sent: (None, 0),
        };
        backpressure.resize_buffer(socket, INITIAL_BUFFER);
        backpressure
    }

    /// How many frames to take from the queue at once: a quarter of what the NIC has lately taken
    /// between stalls, up to `limit`. Frames that the NIC leaves stay ahead of all others, outside
    /// fair queueing, so a slow NIC is offered few.
    #[inline]
    pub fn batch_size(&self, limit: usize) -> usize {
        (self.previous_run.max(self.current_run) / 4).clamp(1, limit)
    }

    /// The most bytes that a bundle is to have. On a slow link a long one would hold up other flows,
    /// and a shaper would cut it up and take the pieces off the socket's account.
    #[inline]
    pub fn bundle_limit(&self) -> usize {
        let (_, [current, previous]) = self.window;
        current.max(previous) / (RATE_WINDOW / BUNDLE_TIME) as usize
    }

    /// Holds frames back while the thread has moved to another CPU, and earlier ones are still in the
    /// kernel. Each CPU can have its own queue of the NIC, so they could be overtaken. TCP changes
    /// queues by the same rule.
    #[inline]
    pub fn keep_order(&mut self, socket: &Socket, now: u64) {
        if self.state != SendState::Ready {
            return;
        }
        let (cpu, (last_cpu, then)) = (sched_getcpu().ok(), self.last_sent);
        if cpu != last_cpu && now < then + MAX_MOVE_WAIT && packet::has_unsent(socket) {
            let until = now + MOVE_POLL;
            self.state = SendState::BackingOff { until };
        } else {
            self.last_sent = (cpu, now);
        }
    }

    #[inline]
    pub fn on_sent(&mut self, frames: usize, bytes: usize, now: u64) {
        self.current_run = self.current_run.saturating_add(frames);
        self.refusals = 0;
        let (window, (last, [current, previous])) = (now / RATE_WINDOW, self.window);
        self.window = match window - last {
            0 => (window, [current + bytes, previous]),
            1 => (window, [bytes, current]),
            _ => (window, [bytes, 0]),
        };
    }

    /// Handles an error from sending. Returns whether the frame is worth trying again.
    pub fn on_error(&mut self, socket: &Socket, error: &io::Error, now: u64) -> bool {
        if error.kind() == ErrorKind::WouldBlock {
            self.state = SendState::BufferFull { since: now };
        } else if error.raw_os_error() == Some(libc::ENOBUFS) && self.refusals < MAX_REFUSALS {
            // A buffer that is smaller than the qdisc fills first, and unlike the qdisc it signals
            // when it has room again.
            self.resize_buffer(socket, self.buffer_size / 2);
            let until = now + RETRY_AFTER;
            self.state = SendState::BackingOff { until };
            self.refusals += 1;
        } else {
            return error.kind() == ErrorKind::Interrupted;
        }
        self.previous_run = self.current_run;
        self.current_run = 0;
        true
    }

    /// Ends a stall if it is over, and adapts the send buffer to how it went.
    pub fn try_resume(&mut self, socket: &Socket, writable: bool, now: u64) {
        match self.state {
            SendState::BufferFull { since } if writable => {
                let ran_dry = !packet::has_unsent(socket);
                if ran_dry {
                    self.resize_buffer(socket, self.buffer_size + self.buffer_size / 4);
                } else if now - since > MAX_DRAIN_TIME {
                    self.resize_buffer(socket, self.buffer_size - self.buffer_size / 4);
                }
                self.state = SendState::Ready;
            }
            SendState::BackingOff { until } if now >= until => self.state = SendState::Ready,
            _ => {}
        }
    }

    fn resize_buffer(&mut self, socket: &Socket, bytes: usize) {
        let bytes = bytes.clamp(MIN_BUFFER, MAX_BUFFER);
        // Passing the system's ceiling needs a privilege that a container may lack.
        if bytes != self.buffer_size && setsockopt(socket, sockopt::SndBufForce, &bytes).is_err() {
            let _ = socket.set_send_buffer_size(bytes);
        }
        self.buffer_size = bytes;
    }
}
