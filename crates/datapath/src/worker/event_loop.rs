//! A worker's event loop: wait, read a bounded batch from each NIC and from the host device, and
//! send the resulting frames at once.
//!
//! An idle worker sleeps at once: spinning or napping first gains nothing measurable.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use dpillar_forwarding::DropReason;
use dpillar_sys::packet::MAX_BATCH;
use dpillar_topology::{PerPort, Port};
use nix::poll::{PollFd, PollFlags, ppoll};

use super::backpressure::SendState;
use super::channel::{PortUpdate, WorkerChannel};
use super::port::WorkerPort;
use super::scheduling::SchedulingPolicy;
use crate::background::drop_in_background;
use crate::clock::{self, TimestampConverter};
use crate::offload;
use crate::pipeline::Pipeline;
use crate::queue::Queue;

/// The most batches that are read from a socket before it is closed. No ring or socket holds so
/// many, but frames may still be arriving.
const MAX_FINAL_BATCHES: usize = 4096;

/// The state of one worker thread.
pub struct Worker {
    pipeline: Pipeline,
    /// `None` for a port that has no NIC at present.
    ports: PerPort<Option<WorkerPort>>,
    /// The egress queue of a port that has lost its NIC, whose memory is kept for the next NIC.
    idle_queues: PerPort<Option<Queue>>,
    /// The capacity of each egress queue, in frames.
    queue_capacity: usize,
    /// The queue of the host device that this worker reads.
    host: Option<File>,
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
        timed: bool,
    ) -> Self {
        Self {
            pipeline,
            ports: [None, None],
            idle_queues: [None, None],
            queue_capacity,
            host: None,
            host_buffer: vec![0; offload::MAX_BYTES],
            timestamps: timed.then(TimestampConverter::default),
            channel,
        }
    }

    /// Runs the event loop on the calling thread. One pass through it is called a turn.
    pub fn run(mut self) -> ! {
        let mut scheduling = SchedulingPolicy::for_this_thread();
        loop {
            let [left, right, host, channel] = self.wait();
            self.pipeline.counters.turns.add(1);
            self.pipeline.now = clock::now();
            self.pipeline.colour = self.channel.colour();
            scheduling.adapt(self.pipeline.now, &self.pipeline.counters);
            self.pipeline.resume();
            self.handle_port_events(Port::Left, left);
            self.handle_port_events(Port::Right, right);
            if !host.is_empty() {
                self.read_host();
            }
            self.flush_queues();
            if !channel.is_empty() {
                self.apply_updates();
            }
        }
    }

    /// Sleeps until there is something to read, a stalled port can send again, or the channel is
    /// signalled, and no longer than the pipeline's waiting packets allow. Returns the events of
    /// the left port, the right port, the host device and the channel.
    ///
    /// It uses poll and not epoll, because poll costs the kernel nothing when it queues a frame for
    /// a worker that is busy.
    fn wait(&self) -> [PollFlags; 4] {
        let deadline = self.pipeline.deadline();
        let mut timeout = deadline.map(|at| at.saturating_sub(clock::now()));
        let wakeup = self.channel.wakeup_fd();
        // An absent device keeps its place in the array, with an entry that asks for no event.
        let placeholder = || PollFd::new(wakeup, PollFlags::empty());
        let [left, right] = self.ports.each_ref().map(|worker_port| {
            let Some(worker_port) = worker_port else {
                return placeholder();
            };
            let mut interest = PollFlags::POLLIN;
            match worker_port.backpressure.state {
                SendState::Ready => {}
                SendState::BufferFull { .. } => interest |= PollFlags::POLLOUT,
                SendState::BackingOff { until } => {
                    let remaining = until.saturating_sub(clock::now());
                    timeout = Some(timeout.map_or(remaining, |other| other.min(remaining)));
                }
            }
            PollFd::new(worker_port.backend.socket().as_fd(), interest)
        });
        let host = match &self.host {
            Some(file) => PollFd::new(file.as_fd(), PollFlags::POLLIN),
            None => placeholder(),
        };
        let mut fds = [left, right, host, PollFd::new(wakeup, PollFlags::POLLIN)];
        let timeout = timeout.map(|nanoseconds| Duration::from_nanos(nanoseconds).into());
        // An interrupted wait reports nothing, and the next turn waits again.
        let _ = ppoll(&mut fds, timeout, None);
        fds.map(|fd| fd.revents().unwrap_or(PollFlags::empty()))
    }

    /// Lets a stalled port send again if it can, and reads up to [`MAX_BATCH`] frames from it.
    fn handle_port_events(&mut self, port: Port, events: PollFlags) {
        let Some(worker_port) = &mut self.ports[port] else {
            return;
        };
        let socket = worker_port.backend.socket();
        if events.contains(PollFlags::POLLERR) {
            // The NIC went down. Until the socket's error is read, every wait ends at once.
            let _ = socket.take_error();
        }
        let writable = events.contains(PollFlags::POLLOUT);
        worker_port
            .backpressure
            .try_resume(socket, writable, self.pipeline.now);
        if events.contains(PollFlags::POLLIN) {
            let batches = MAX_BATCH / worker_port.backend.batch_size();
            self.receive_batches(port, batches);
        }
    }

    /// Forwards or delivers batches of frames from a port until none is left, or `limit` have been
    /// handled.
    fn receive_batches(&mut self, port: Port, limit: usize) {
        for _ in 0..limit {
            let Some(worker_port) = &mut self.ports[port] else {
                return;
            };
            let now = clock::now();
            self.pipeline.now = now;
            if let Some(timestamps) = &mut self.timestamps {
                timestamps.synchronise(now);
            }
            let more_may_wait = worker_port.backend.receive(&mut |frame, timestamp| {
                let arrived = match (&self.timestamps, timestamp) {
                    (Some(timestamps), Some(timestamp)) => timestamps.to_monotonic(timestamp, now),
                    _ => now,
                };
                self.pipeline.receive(port, frame, arrived);
            });
            self.flush_queues();
            self.pipeline.delivery.flush();
            if !more_may_wait {
                return;
            }
        }
    }

    /// Reads from the host device until it is empty or has given [`MAX_BATCH`] packets, and sends
    /// whenever there are enough for a back end's batch.
    fn read_host(&mut self) {
        let connected = self.ports.iter().flatten();
        let batch_sizes = connected.map(|worker_port| worker_port.backend.batch_size());
        let batch_size = batch_sizes.min().unwrap_or(MAX_BATCH);
        let mut taken = 0;
        let mut unsent = 0;
        while taken < MAX_BATCH
            && let Some(host) = &mut self.host
        {
            match host.read(&mut self.host_buffer) {
                Ok(length) => {
                    if unsent == 0 {
                        self.pipeline.now = clock::now();
                    }
                    let packets = self.pipeline.originate(&self.host_buffer[..length]);
                    taken += packets;
                    unsent += packets;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                // The device was deleted. A queue of its replacement will come by the channel.
                Err(error) if matches!(error.raw_os_error(), Some(libc::EBADFD | libc::EFAULT)) => {
                    drop_in_background(self.host.take())
                }
                // The kernel has dropped a packet that an offload header could not describe. An
                // empty read counts it as malformed.
                Err(_) => taken += self.pipeline.originate(&[]),
            }
            if unsent >= batch_size {
                self.flush_queues();
                unsent = 0;
            }
        }
    }

    /// Sends as much of each egress queue as its NIC will take.
    fn flush_queues(&mut self) {
        for pair in self.ports.iter_mut().zip(&mut self.pipeline.queues) {
            if let (Some(worker_port), Some(queue)) = pair {
                worker_port.flush(queue, &self.pipeline.counters);
            }
        }
    }

    /// Switches to the devices that other threads have sent by the channel.
    fn apply_updates(&mut self) {
        let updates = self.channel.take_updates();
        if let Some(queue) = updates.host {
            drop_in_background(self.host.replace(queue.reader));
            drop_in_background(self.pipeline.delivery.connect(queue.writer, queue.merging));
        }
        for (port, update) in Port::BOTH.into_iter().zip(updates.ports) {
            if let Some(update) = update {
                self.update_port(port, update);
            }
        }
    }

    fn update_port(&mut self, port: Port, update: PortUpdate) {
        self.close_port(port);
        if let PortUpdate::Connect(worker_port) = update {
            let idle_queue = self.idle_queues[port].take();
            let mut queue = idle_queue.unwrap_or_else(|| Queue::new(port, self.queue_capacity, 0));
            queue.set_longest_frame(worker_port.longest_frame);
            self.pipeline.queues[port] = Some(queue);
            self.ports[port] = Some(worker_port);
        }
        let port_counters = &self.pipeline.counters.ports[port];
        port_counters.depth.set(0);
        port_counters.transit_depth.set(0);
    }

    /// Handles the frames that a port has already received, closes its back end, and drops the
    /// frames that were still to be sent there.
    fn close_port(&mut self, port: Port) {
        self.receive_batches(port, MAX_FINAL_BATCHES);
        drop_in_background(self.ports[port].take());
        if let Some(mut queue) = self.pipeline.queues[port].take() {
            self.pipeline
                .counters
                .dropped(DropReason::SendFailed, queue.clear());
            self.idle_queues[port] = Some(queue);
        }
    }
}
