//! One worker's end of one NIC, and the sending of its queue.

use std::io::IoSlice;

use arrayvec::ArrayVec;

use super::clock;
use super::nic::Backend;
use super::pace::{Pace, Wait};
use super::queue::Queue;
use crate::forwarding::DropReason;
use crate::forwarding::counters::{Counters, DELAY_BOUNDS, Path};
use crate::sys::packet::MAX_BATCH;
use crate::topology::Port;
use crate::wire::ethernet;

pub struct Link {
    pub backend: Box<dyn Backend>,
    pub pace: Pace,
    port: Port,
    timed: bool,
}

impl Link {
    pub fn new(port: Port, backend: Box<dyn Backend>, timed: bool) -> Self {
        Self {
            pace: Pace::new(backend.socket()),
            backend,
            port,
            timed,
        }
    }

    /// Sends until the queue is empty or the NIC will take no more.
    #[inline]
    pub fn flush(&mut self, queue: &mut Queue, counters: &Counters) {
        if queue.is_empty() {
            return;
        }
        let (own, mut now) = (&counters.ports[self.port.index()], clock::now());
        while self.pace.wait == Wait::No && !queue.is_empty() {
            queue.stage(self.pace.batch(self.backend.batch()), now, counters);
            let frames: ArrayVec<_, MAX_BATCH> = queue.staged().map(IoSlice::new).collect();
            let result = self.backend.send(&frames);
            drop(frames);
            let offered = std::mem::replace(&mut now, clock::now());
            if matches!(&result, Err(error) if error.raw_os_error() == Some(libc::ENOBUFS)) {
                own.refusals.add(1);
            }
            match result {
                Ok(count) => {
                    self.pace.sent(count);
                    queue.retire(count, |frame| {
                        own.sent.add(1, frame.length);
                        let link = counters.link(self.port, frame.seat);
                        link.sent[frame.colour as usize].add(1, frame.length);
                        if frame.path == Path::Forwarded {
                            let length = frame.length - ethernet::PAYLOAD_AT;
                            counters.path(Path::Forwarded).add(1, length);
                        }
                        if self.timed {
                            own.wait.observe(&DELAY_BOUNDS, offered - frame.queued, 1);
                            let spent = now - frame.arrived;
                            counters.hop_time.observe(&DELAY_BOUNDS, spent, 1);
                        }
                    });
                }
                Err(error) if self.pace.refused(self.backend.socket(), &error, now) => {}
                Err(_) => queue.retire(1, |_| counters.dropped(DropReason::SendFailed, 1)),
            }
        }
        queue.trim(counters);
        own.depth.set(queue.len() as u64);
        own.transit_depth.set(queue.transit_len() as u64);
    }
}
