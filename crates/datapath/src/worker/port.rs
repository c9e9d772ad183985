//! One worker's side of one port: its socket on the NIC, and the sending of the egress queue.

use std::io::{ErrorKind, IoSlice};

use arrayvec::ArrayVec;
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{Counters, DELAY_BOUNDS, PacketRole};
use dpillar_sys::packet::MAX_BATCH;
use dpillar_topology::Port;

use super::backpressure::{Backpressure, SendState};
use crate::clock;
use crate::nic::Backend;
use crate::queue::{Queue, QueuedFrame};

/// A worker's back end on the NIC that serves a port at present.
pub struct WorkerPort {
    pub backend: Box<dyn Backend>,
    pub backpressure: Backpressure,
    /// The longest frame that the NIC takes, in bytes.
    pub longest_frame: usize,
    port: Port,
    /// Whether to record each frame's delays.
    timed: bool,
}

impl WorkerPort {
    pub fn new(port: Port, backend: Box<dyn Backend>, longest_frame: usize, timed: bool) -> Self {
        Self {
            backpressure: Backpressure::new(backend.socket()),
            backend,
            longest_frame,
            port,
            timed,
        }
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
        while self.backpressure.state == SendState::Ready && !queue.is_empty() {
            let batch_size = self.backpressure.batch_size(self.backend.batch_size());
            queue.stage(batch_size, now, counters);
            let frames: ArrayVec<_, MAX_BATCH> = queue.staged().map(IoSlice::new).collect();
            let result = self.backend.send(&frames);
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
                    self.backpressure.on_sent(count);
                    queue.retire(count, |frame| {
                        self.count_sent(frame, offered, now, counters)
                    });
                }
                Err(error) => {
                    if error.raw_os_error() == Some(libc::ENOBUFS) {
                        port_counters.refusals.add(1);
                    }
                    let socket = self.backend.socket();
                    let will_retry = self.backpressure.on_error(socket, &error, now);
                    if !will_retry {
                        queue.retire(1, |_| counters.dropped(DropReason::SendFailed, 1));
                    }
                }
            }
        }
        queue.trim(counters);
        port_counters.depth.set(queue.len() as u64);
        port_counters.transit_depth.set(queue.transit_len() as u64);
    }

    /// Counts a frame that the NIC has taken, in a call that lasted from `offered` to `sent`.
    #[inline(always)]
    fn count_sent(&self, frame: &QueuedFrame, offered: u64, sent: u64, counters: &Counters) {
        let port_counters = &counters.ports[self.port];
        port_counters.sent.add(1, frame.length);
        let link_counters = counters.link(self.port, frame.seat);
        link_counters.sent[frame.colour as usize].add(1, frame.length);
        if frame.role == PacketRole::Forwarded {
            let packet_length = frame.packet_length.into();
            counters.role(PacketRole::Forwarded).add(1, packet_length);
        }
        if self.timed {
            let in_queue = offered - frame.queued;
            port_counters.wait.observe(&DELAY_BOUNDS, in_queue, 1);
            let in_server = sent - frame.arrived;
            counters.hop_time.observe(&DELAY_BOUNDS, in_server, 1);
        }
    }
}
