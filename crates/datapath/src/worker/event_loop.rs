//! A worker's event loop: wait, read a bounded batch from each NIC and from the host device, and
//! send the resulting frames at once.
//!
//! An idle worker sleeps at once: spinning or napping first gains nothing measurable.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use dpillar_forwarding::DropReason;
use dpillar_sys::packet::MAX_BATCH;
use dpillar_topology::{PerPort, Port};

use super::channel::{PortUpdate, WorkerChannel};
use super::readiness::{Readiness, Source};
use super::scheduling::SchedulingPolicy;
use crate::background::drop_in_background;
use crate::clock::{self, TimestampConverter};
use crate::host::{self, HostQueue};
use crate::nic::Receiver;
use crate::outlet::{Outlet, SendState};
use crate::pipeline::Pipeline;
use crate::queue::Queue;

/// The most frames that are read from a socket before it is closed. No ring or socket holds so many,
/// but frames may still be arriving.
const MAX_FINAL_FRAMES: usize = 1 << 16;
/// The most that is read from one socket or from the host device in one turn: a batch of frames, or
/// eight bundles.
const READS_PER_TURN: usize = MAX_BATCH;
const BUNDLE_WEIGHT: usize = 8;

/// The state of one worker thread.
pub struct Worker {
    pipeline: Pipeline,
    readiness: Readiness,
    /// Empty for a port that has no NIC at present.
    receivers: PerPort<Vec<Box<dyn Receiver>>>,
    /// The capacity of each egress queue, in frames.
    queue_capacity: usize,
    /// Whether this is the worker that reads the host device.
    reads_host: bool,
    /// The host device, while this worker reads it.
    host: Option<Arc<HostQueue>>,
    /// Holds one read from the host device.
    host_buffer: Vec<u8>,
    /// `None` if delays are not measured.
    timestamps: Option<TimestampConverter>,
    channel: Arc<WorkerChannel>,
}

impl Worker {
    pub fn new(
        pipeline: Pipeline,
        channel: Arc<WorkerChannel>,
        queue_capacity: usize,
        reads_host: bool,
        timed: bool,
    ) -> io::Result<Self> {
        let readiness = Readiness::new()?;
        readiness.watch(channel.wakeup_fd(), Source::Updates);
        Ok(Self {
            pipeline,
            readiness,
            receivers: Default::default(),
            queue_capacity,
            reads_host,
            host: None,
            host_buffer: vec![0; host::MAX_READ],
            timestamps: timed.then(TimestampConverter::default),
            channel,
        })
    }

    /// Runs the event loop on the calling thread. One pass through it is called a turn.
    pub fn run(mut self) -> ! {
        let mut scheduling = SchedulingPolicy::for_this_thread();
        loop {
            let ready = self.wait();
            self.pipeline.counters.turns.add(1);
            let began = clock::now();
            self.pipeline.now = began;
            self.pipeline.colour = self.channel.colour();
            self.pipeline.qdisc_backlogs = self.channel.qdisc_backlogs();
            scheduling.adapt(self.pipeline.now, &self.pipeline.counters);
            self.pipeline.resume();
            for port in Port::BOTH {
                self.resume_sending(port, false);
            }
            for source in ready {
                match source {
                    Source::Room(port) => self.resume_sending(port, true),
                    // Until the socket's error is read, every wait ends at once.
                    Source::Error(port, at) => drop(self.receivers[port][at].socket().take_error()),
                    Source::Frames(port, receiver) => self.receive(port, receiver, READS_PER_TURN),
                    Source::Host => self.read_host(),
                    Source::Updates => self.apply_updates(),
                }
            }
            self.pipeline.end_overdue_waits(began);
            self.pipeline.flush();
        }
    }

    /// Sleeps until there is something to read, a stalled port can send again, or the channel is
    /// signalled, and no longer than the pipeline's waiting packets allow. Returns what is ready.
    fn wait(&self) -> impl Iterator<Item = Source> + use<> {
        let mut deadline = self.pipeline.deadline();
        let stalled = self.pipeline.outlets.each_ref().map(|outlet| {
            let outlet = outlet.as_ref()?;
            match outlet.backpressure.state {
                SendState::Ready => {}
                SendState::BufferFull { .. } => return Some(outlet.sender.socket().as_fd()),
                SendState::BackingOff { until } => {
                    deadline = Some(deadline.map_or(until, |other| other.min(until)));
                }
            }
            None
        });
        let timeout = deadline.map(|at| Duration::from_nanos(at.saturating_sub(clock::now())));
        self.readiness.wait(stalled, timeout).into_iter()
    }

    /// Lets a stalled port send again if it can.
    #[inline]
    fn resume_sending(&mut self, port: Port, has_room: bool) {
        if let Some(Outlet {
            sender,
            backpressure,
            ..
        }) = &mut self.pipeline.outlets[port]
        {
            backpressure.try_resume(sender.socket(), has_room, self.pipeline.now);
        }
    }

    /// Forwards or delivers batches of frames from one of a port's receivers, until none is left or
    /// `limit` is reached.
    fn receive(&mut self, port: Port, receiver: usize, limit: usize) {
        let receiver = &mut self.receivers[port][receiver];
        let mut taken = 0;
        while taken < limit {
            let now = clock::now();
            self.pipeline.now = now;
            if let Some(timestamps) = &mut self.timestamps {
                timestamps.synchronise(now);
            }
            let count = receiver.receive(&mut |frame| {
                let arrived = match (&self.timestamps, frame.timestamp) {
                    (Some(timestamps), Some(timestamp)) => timestamps.to_monotonic(timestamp, now),
                    _ => now,
                };
                taken += weight(self.pipeline.receive(port, frame, arrived));
            });
            if count == 0 {
                return;
            }
            self.pipeline.flush();
        }
    }

    /// Reads from the host device until it is empty or has had its turn, and sends whenever there is
    /// enough for a batch, or a bundle.
    fn read_host(&mut self) {
        let outlets = self.pipeline.outlets.iter().flatten();
        let batch_size = outlets.map(|outlet| outlet.sender.batch_size()).min();
        let mut taken = 0;
        let mut unsent = 0;
        while taken < READS_PER_TURN
            && let Some(host) = &self.host
        {
            let read = match host.read(&mut self.host_buffer) {
                Ok(read) => read,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                // The device was deleted. A queue of its replacement will come by the channel.
                Err(error) if matches!(error.raw_os_error(), Some(libc::EBADFD | libc::EFAULT)) => {
                    return self.set_host(None);
                }
                // The kernel has dropped a packet that an offload header could not describe.
                Err(_) => None,
            };
            if unsent == 0 {
                self.pipeline.now = clock::now();
            }
            let packets = self.pipeline.originate(read);
            taken += weight(packets);
            unsent += packets;
            if unsent >= batch_size.unwrap_or(MAX_BATCH) || packets > 1 {
                self.pipeline.flush();
                unsent = 0;
            }
        }
    }

    /// Switches to the devices that other threads have sent by the channel.
    fn apply_updates(&mut self) {
        let updates = self.channel.take_updates();
        if let Some(queue) = updates.host {
            self.set_host(self.reads_host.then(|| queue.clone()));
            drop_in_background(self.pipeline.delivery.host.replace(queue));
        }
        for (port, update) in Port::BOTH.into_iter().zip(updates.ports) {
            if let Some(update) = update {
                self.update_port(port, update);
            }
        }
    }

    fn set_host(&mut self, queue: Option<Arc<HostQueue>>) {
        if let Some(old) = &self.host {
            self.readiness.unwatch(&old.file);
        }
        if let Some(new) = &queue {
            self.readiness.watch(&new.file, Source::Host);
        }
        drop_in_background(std::mem::replace(&mut self.host, queue));
    }

    fn update_port(&mut self, port: Port, update: PortUpdate) {
        self.close_port(port);
        if let PortUpdate::Connect(sockets) = update {
            for (number, receiver) in sockets.receivers.iter().enumerate() {
                self.readiness
                    .watch(receiver.socket(), Source::Frames(port, number));
            }
            self.receivers[port] = sockets.receivers;
            let timed = self.timestamps.is_some();
            self.pipeline.outlets[port] = Some(Outlet::new(port, sockets.sender, timed));
            self.pipeline.queues[port] = Some(Queue::new(port, self.queue_capacity));
        }
        let port_counters = &self.pipeline.counters.ports[port];
        port_counters.depth.set(0);
        port_counters.transit_depth.set(0);
    }

    /// Handles the frames that a port has already received, closes its sockets, and drops the frames
    /// that were still to be sent there.
    fn close_port(&mut self, port: Port) {
        for receiver in 0..self.receivers[port].len() {
            self.receive(port, receiver, MAX_FINAL_FRAMES);
            self.readiness
                .unwatch(self.receivers[port][receiver].socket());
        }
        let receivers = std::mem::take(&mut self.receivers[port]);
        let outlet = self.pipeline.outlets[port].take();
        drop_in_background(outlet.map(|outlet| (outlet, receivers)));
        if let Some(queue) = self.pipeline.queues[port].take() {
            let counters = &self.pipeline.counters;
            counters.dropped(DropReason::SendFailed, queue.len());
        }
    }
}

/// How much of a turn a read of so many frames takes.
#[inline]
fn weight(frames: usize) -> usize {
    frames.min(BUNDLE_WEIGHT)
}
