//! One worker's side of one port: its sockets on the NIC, and the sending of the egress queue.

use std::io::{ErrorKind, IoSlice};

use arrayvec::ArrayVec;
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{Counters, DELAY_BOUNDS, PacketRole};
use dpillar_sys::packet::MAX_BATCH;
use dpillar_topology::Port;

use super::backpressure::{Backpressure, SendState};
use crate::clock;
use crate::nic::DataChannel;
use crate::queue::{Queue, QueuedFrame};

/// A worker's sockets on the NIC that serves a port at present.
pub struct WorkerPort {
    pub channel: DataChannel,
    pub backpressure: Backpressure,
    port: Port,
    /// Whether to record each frame's delays.
    timed: bool,
}

impl WorkerPort {
    pub fn new(port: Port, channel: DataChannel, timed: bool) -> Self {
        Self {
            backpressure: Backpressure::new(channel.sender.socket()),
            channel,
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
        self.backpressure
            .keep_order(self.channel.sender.socket(), now);
        while self.backpressure.state == SendState::Ready && !queue.is_empty() {
            let batch_size = self
                .backpressure
                .batch_size(self.channel.sender.batch_size());
            queue.stage(batch_size, now, counters);
            let frames: ArrayVec<_, MAX_BATCH> = queue.staged().map(IoSlice::new).collect();
            let result = self.channel.sender.send(&frames);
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
                    queue.bundle_limit = self.backpressure.bundle_limit();
                }
                Err(error) => {
                    if error.raw_os_error() == Some(libc::ENOBUFS) {
                        port_counters.refusals.add(1);
                    }
                    let socket = self.channel.sender.socket();
                    let will_retry = self.backpressure.on_error(socket, &error, now);
                    if !will_retry {
                        queue.retire(1, |it| counters.dropped(DropReason::SendFailed, it.frames));
                    }
                }
            }
        }
        queue.trim(counters);
        port_counters.depth.set(queue.len() as u64);
        port_counters.transit_depth.set(queue.transit_len() as u64);
    }

    /// Counts a frame or bundle that the NIC has taken, in a call that lasted from `offered` to `sent`.
    #[inline(always)]
    fn count_sent(&self, frame: &QueuedFrame, offered: u64, sent: u64, counters: &Counters) {
        let port_counters = &counters.ports[self.port];
        port_counters.sent.add(frame.frames, frame.length);
        let link_counters = counters.link(self.port, frame.seat);
        link_counters.sent[frame.colour as usize].add(frame.frames, frame.length);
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
