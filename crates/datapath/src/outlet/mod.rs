//! One worker's way out at one port: it hands the egress queue's frames to the NIC, as fast as that
//! takes them. `backpressure.rs` says when, and how much at a time.

mod backpressure;

use std::io::{self, ErrorKind, IoSlice};

use arrayvec::ArrayVec;
use backpressure::Backpressure;
pub use backpressure::SendState;
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{Counters, DELAY_BOUNDS, PacketRole};
use dpillar_sys::packet::MAX_BATCH;
use dpillar_topology::{Port, Server};

use crate::clock;
use crate::nic::Sender;
use crate::queue::{Queue, QueuedFrame};

/// A worker's sending socket on the NIC that serves a port at present.
pub struct Outlet {
    pub sender: Box<dyn Sender>,
    pub backpressure: Backpressure,
    port: Port,
    /// Whether to record each frame's delays.
    timed: bool,
}

impl Outlet {
    pub fn new(port: Port, sender: Box<dyn Sender>, timed: bool) -> Self {
        Self {
            backpressure: Backpressure::new(sender.socket()),
            sender,
            port,
            timed,
        }
    }

    /// Sends a bundle from the `parts` in which it lies, which spares copying it to a queue that is
    /// empty. Returns false if it must be queued after all.
    #[inline]
    pub fn send_at_once(
        &mut self,
        parts: &[IoSlice],
        entry: &QueuedFrame,
        counters: &Counters,
    ) -> bool {
        let (socket, offered) = (self.sender.socket(), entry.queued);
        self.backpressure.keep_order(socket, offered);
        // The plain back end sends only whole buffers.
        if self.backpressure.state != SendState::Ready || self.sender.batch_size() == 1 {
            return false;
        }
        let result = socket.send_vectored(parts);
        let now = clock::now();
        match &result {
            Ok(_) => {
                self.backpressure.on_sent(1, entry.length, now);
                self.count_sent(entry, offered, now, counters);
            }
            Err(error) => _ = self.on_error(error, now, counters),
        }
        result.is_ok()
    }

    /// Sends until the queue is empty or the NIC will take no more, and then drops what exceeds the
    /// queue's capacity.
    #[inline]
    pub fn flush(&mut self, queue: &mut Queue, counters: &Counters) {
        if queue.is_empty() {
            return;
        }
        let port_counters = &counters.ports[self.port];
        let mut now = clock::now();
        let mut was_cut_short = false;
        self.backpressure.keep_order(self.sender.socket(), now);
        while self.backpressure.state == SendState::Ready && !queue.is_empty() {
            let batch_size = self.backpressure.batch_size(self.sender.batch_size());
            queue.stage(batch_size, now, counters);
            let frames: ArrayVec<_, MAX_BATCH> = queue.staged().map(IoSlice::new).collect();
            let result = self.sender.send(&frames);
            // A batch is cut short by a refusal or by a full buffer, and only the next try tells.
            let is_buffer_full =
                matches!(&result, Err(error) if error.kind() == ErrorKind::WouldBlock);
            if was_cut_short && !is_buffer_full {
                port_counters.hidden_refusals.add(1);
            }
            was_cut_short = matches!(result, Ok(count) if count < frames.len());
            drop(frames);
            let offered = now;
            now = clock::now();
            match result {
                Ok(count) => {
                    let mut bytes = 0;
                    queue.retire(count, |frame| {
                        bytes += frame.length;
                        self.count_sent(frame, offered, now, counters)
                    });
                    self.backpressure.on_sent(count, bytes, now);
                }
                Err(error) if self.on_error(&error, now, counters) => {}
                Err(_) => queue.retire(1, |it| counters.dropped(DropReason::SendFailed, it.frames)),
            }
        }
        queue.trim(counters);
        port_counters.depth.set(queue.len() as u64);
        port_counters.transit_depth.set(queue.transit_len() as u64);
    }

    /// Handles an error from sending. Returns whether the frame is worth trying again.
    fn on_error(&mut self, error: &io::Error, now: u64, counters: &Counters) -> bool {
        if error.raw_os_error() == Some(libc::ENOBUFS) {
            counters.ports[self.port].refusals.add(1);
        }
        self.backpressure.on_error(self.sender.socket(), error, now)
    }

    /// Counts a frame or bundle that the NIC has taken, in a call that lasted from `offered` to `sent`.
    #[inline(always)]
    fn count_sent(&self, frame: &QueuedFrame, offered: u64, sent: u64, counters: &Counters) {
        let port_counters = &counters.ports[self.port];
        port_counters.sent.add(frame.frames, frame.length);
        let link_counters = counters.link(self.port, frame.seat);
        link_counters.sent[frame.colour as usize].add(frame.frames, frame.length);
        let sources = &counters.sources[self.port];
        sources.sent.add(Server(frame.source), frame.length);
        if frame.role == PacketRole::Forwarded {
            let forwarded = counters.role(PacketRole::Forwarded);
            forwarded.add(frame.frames, frame.packet_length);
        }
        if self.timed {
            let in_queue = offered - frame.queued;
            port_counters
                .wait
                .observe(&DELAY_BOUNDS, in_queue, frame.frames);
            let in_server = sent - frame.arrived;
            counters
                .hop_time
                .observe(&DELAY_BOUNDS, in_server, frame.frames);
        }
    }
}
