//! A worker's event loop: wait, read a bounded batch from each NIC and from the host device, and
//! send the resulting frames at once.
//!
//! An idle worker sleeps at once: spinning or napping first gains nothing measurable.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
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
use crate::host::{self, HostQueue};
use crate::pipeline::Pipeline;
use crate::queue::Queue;

/// The most frames that are read from a socket before it is closed. No ring or socket holds so many,
/// but frames may still be arriving.
const MAX_FINAL_FRAMES: u64 = 1 << 16;
/// The frames that are read from one socket or from the host device in one turn, give or take a
/// bundle.
const FRAMES_PER_TURN: u64 = MAX_BATCH as u64;
/// The most that a worker waits for: four sockets on each port, the host device and the channel.
const MAX_SOURCES: usize = 10;

/// The state of one worker thread.
pub struct Worker {
    pipeline: Pipeline,
    /// `None` for a port that has no NIC at present.
    ports: PerPort<Option<WorkerPort>>,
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

/// Something that a worker waits for.
#[derive(Clone, Copy)]
enum Source {
    /// Frames on one of a port's receivers.
    Frames(Port, usize),
    /// Room in a port's send buffer.
    Room(Port),
    Host,
    Updates,
}

impl Worker {
    pub fn new(
        pipeline: Pipeline,
        channel: Arc<WorkerChannel>,
        queue_capacity: usize,
        reads_host: bool,
        timed: bool,
    ) -> Self {
        Self {
            pipeline,
            ports: [None, None],
            queue_capacity,
            reads_host,
            host: None,
            host_buffer: vec![0; host::MAX_READ],
            timestamps: timed.then(TimestampConverter::default),
            channel,
        }
    }

    /// Runs the event loop on the calling thread. One pass through it is called a turn.
    pub fn run(mut self) -> ! {
        let mut scheduling = SchedulingPolicy::for_this_thread();
        loop {
            let ready = self.wait();
            self.pipeline.counters.turns.add(1);
            self.pipeline.now = clock::now();
            self.pipeline.colour = self.channel.colour();
            scheduling.adapt(self.pipeline.now, &self.pipeline.counters);
            self.pipeline.resume();
            for port in Port::BOTH {
                self.resume_sending(port, false);
            }
            for (source, events) in ready {
                match source {
                    Source::Room(port) => self.resume_sending(port, true),
                    Source::Frames(port, receiver) => {
                        self.receive(port, receiver, events, FRAMES_PER_TURN);
                    }
                    Source::Host => self.read_host(),
                    Source::Updates => self.apply_updates(),
                }
            }
            self.flush_queues();
        }
    }

    /// Sleeps until there is something to read, a stalled port can send again, or the channel is
    /// signalled, and no longer than the pipeline's waiting packets allow. Returns what is ready.
    /// Updates come last, since they can close sockets.
    ///
    /// It uses poll and not epoll, because poll costs the kernel nothing when it queues a frame for
    /// a worker that is busy.
    fn wait(&self) -> ArrayVec<(Source, PollFlags), MAX_SOURCES> {
        let mut deadline = self.pipeline.deadline();
        let mut sources = ArrayVec::<_, MAX_SOURCES>::new();
        let mut fds = ArrayVec::<_, MAX_SOURCES>::new();
        let mut watch = |source, fd, events| {
            sources.push(source);
            fds.push(PollFd::new(fd, events));
        };
        for (port, worker_port) in Port::BOTH.into_iter().zip(&self.ports) {
            let Some(WorkerPort {
                channel,
                backpressure,
                ..
            }) = worker_port
            else {
                continue;
            };
            match backpressure.state {
                SendState::Ready => {}
                SendState::BufferFull { .. } => {
                    watch(
                        Source::Room(port),
                        channel.sender.socket().as_fd(),
                        PollFlags::POLLOUT,
                    );
                }
                SendState::BackingOff { until } => {
                    deadline = Some(deadline.map_or(until, |other| other.min(until)));
                }
            }
            for (number, receiver) in channel.receivers.iter().enumerate() {
                watch(
                    Source::Frames(port, number),
                    receiver.socket().as_fd(),
                    PollFlags::POLLIN,
                );
            }
        }
        if let Some(host) = &self.host {
            watch(Source::Host, host.file.as_fd(), PollFlags::POLLIN);
        }
        watch(Source::Updates, self.channel.wakeup_fd(), PollFlags::POLLIN);
        let timeout = deadline.map(|at| Duration::from_nanos(at.saturating_sub(clock::now())));
        // An interrupted wait reports nothing, and the next turn waits again.
        let _ = ppoll(&mut fds, timeout.map(Into::into), None);
        let events = fds
            .iter()
            .map(|fd| fd.revents().unwrap_or(PollFlags::empty()));
        let all = sources.into_iter().zip(events);
        all.filter(|(_, events)| !events.is_empty()).collect()
    }

    /// Lets a stalled port send again if it can.
    #[inline]
    fn resume_sending(&mut self, port: Port, has_room: bool) {
        if let Some(WorkerPort {
            channel,
            backpressure,
            ..
        }) = &mut self.ports[port]
        {
            backpressure.try_resume(channel.sender.socket(), has_room, self.pipeline.now);
        }
    }

    /// Forwards or delivers batches of frames from one of a port's receivers, until none is left or
    /// `limit` frames have been handled.
    fn receive(&mut self, port: Port, receiver: usize, events: PollFlags, limit: u64) {
        let received = |pipeline: &Pipeline| pipeline.counters.ports[port].received.packets.get();
        let enough = received(&self.pipeline) + limit;
        while let Some(worker_port) = &mut self.ports[port]
            && received(&self.pipeline) < enough
        {
            let receiver = &mut worker_port.channel.receivers[receiver];
            if events.contains(PollFlags::POLLERR) {
                // The NIC went down. Until the socket's error is read, every wait ends at once.
                let _ = receiver.socket().take_error();
            }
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
                self.pipeline.receive(port, frame, arrived);
            });
            if count == 0 {
                return;
            }
            self.flush_queues();
        }
    }

    /// Reads from the host device until it is empty or has given a turn's frames, and sends whenever
    /// there are enough for a batch, or a bundle.
    fn read_host(&mut self) {
        let connected = self.ports.iter().flatten();
        let batch_sizes = connected.map(|worker_port| worker_port.channel.sender.batch_size());
        let batch_size = batch_sizes.min().unwrap_or(MAX_BATCH);
        let mut taken = 0;
        let mut unsent = 0;
        while taken < FRAMES_PER_TURN as usize
            && let Some(host) = &self.host
        {
            let read = match host.read(&mut self.host_buffer) {
                Ok(read) => read,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                // The device was deleted. A queue of its replacement will come by the channel.
                Err(error) if matches!(error.raw_os_error(), Some(libc::EBADFD | libc::EFAULT)) => {
                    return drop_in_background(self.host.take());
                }
                // The kernel has dropped a packet that an offload header could not describe.
                Err(_) => None,
            };
            if unsent == 0 {
                self.pipeline.now = clock::now();
            }
            let packets = self.pipeline.originate(read);
            taken += packets;
            unsent += packets;
            if unsent >= batch_size || packets > 1 {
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
            let reader = self.reads_host.then(|| queue.clone());
            drop_in_background(std::mem::replace(&mut self.host, reader));
            drop_in_background(self.pipeline.delivery.host.replace(queue));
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
            self.pipeline.queues[port] = Some(Queue::new(port, self.queue_capacity));
            self.ports[port] = Some(worker_port);
        }
        let port_counters = &self.pipeline.counters.ports[port];
        port_counters.depth.set(0);
        port_counters.transit_depth.set(0);
    }

    /// Handles the frames that a port has already received, closes its sockets, and drops the frames
    /// that were still to be sent there.
    fn close_port(&mut self, port: Port) {
        let receivers = self.ports[port]
            .as_ref()
            .map(|it| it.channel.receivers.len());
        for receiver in 0..receivers.unwrap_or(0) {
            self.receive(port, receiver, PollFlags::POLLIN, MAX_FINAL_FRAMES);
        }
        drop_in_background(self.ports[port].take());
        if let Some(queue) = self.pipeline.queues[port].take() {
            let counters = &self.pipeline.counters;
            counters.dropped(DropReason::SendFailed, queue.len());
        }
    }
}
