//! A worker's loop: wait, take a bounded batch from each source, and send at once what came of it.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};

use super::clock::Stamps;
use super::link::Link;
use super::manners::Manners;
use super::pace::Wait;
use super::pipeline::Pipeline;
use super::queue::Queue;
use super::{Connection, Mailbox, clock, discard, offload};
use crate::forwarding::DropReason;
use crate::forwarding::counters::Counters;
use crate::sys::packet::MAX_BATCH;
use crate::topology::Port;

pub struct Worker {
    pipeline: Pipeline,
    links: [Option<Link>; 2],
    /// The queue of each port that has no NIC at present, kept for the next one.
    idle_queues: [Option<Queue>; 2],
    host: Option<File>,
    /// For one read from the host.
    buffer: Vec<u8>,
    stamps: Option<Stamps>,
    mailbox: Arc<Mailbox>,
    counters: Arc<Counters>,
}

/// What each source has to report.
struct Events {
    links: [PollFlags; 2],
    host: PollFlags,
    mail: PollFlags,
}

impl Worker {
    pub fn new(
        pipeline: Pipeline,
        mailbox: Arc<Mailbox>,
        counters: Arc<Counters>,
        timed: bool,
    ) -> Self {
        Self {
            pipeline,
            links: [None, None],
            idle_queues: [None, None],
            host: None,
            buffer: vec![0; offload::MAX_BYTES],
            stamps: timed.then(Stamps::default),
            mailbox,
            counters,
        }
    }

    pub fn run(mut self) -> ! {
        let mut manners = Manners::new();
        loop {
            let events = self.wait();
            self.counters.turns.add(1);
            self.pipeline.now = clock::now();
            self.pipeline.colour = self.mailbox.colour();
            manners.adapt(self.pipeline.now, &self.counters);
            self.pipeline.search();
            for port in Port::BOTH {
                self.serve(port, events.links[port.index()]);
            }
            if !events.host.is_empty() {
                self.read_host();
            }
            self.flush();
            if !events.mail.is_empty() {
                self.open_mail();
            }
        }
    }

    /// Unlike epoll, poll costs whoever queues a frame nothing while this thread is busy.
    fn wait(&self) -> Events {
        let mut timeout = self.pipeline.is_searching().then_some(0);
        let bell = self.mailbox.bell.as_fd();
        let absent = || PollFd::new(bell, PollFlags::empty());
        let [left, right] = self.links.each_ref().map(|link| {
            let Some(link) = link else { return absent() };
            let mut interest = PollFlags::POLLIN;
            match link.pace.wait {
                Wait::No => {}
                Wait::ForRoom { .. } => interest |= PollFlags::POLLOUT,
                Wait::Until(then) => {
                    let left = then.saturating_sub(clock::now());
                    timeout = Some(timeout.map_or(left, |other: u64| other.min(left)));
                }
            }
            PollFd::new(link.backend.socket().as_fd(), interest)
        });
        let host = self.host.as_ref();
        let host = host.map_or_else(absent, |file| PollFd::new(file.as_fd(), PollFlags::POLLIN));
        let mut fds = [left, right, host, PollFd::new(bell, PollFlags::POLLIN)];
        let timeout = timeout.map(|nanoseconds| Duration::from_nanos(nanoseconds).into());
        // An interrupted wait reports nothing, and the next turn waits again.
        let _ = ppoll(&mut fds, timeout, None);
        let [left, right, host, mail] = fds.map(|fd| fd.revents().unwrap_or(PollFlags::empty()));
        let links = [left, right];
        Events { links, host, mail }
    }

    fn serve(&mut self, port: Port, events: PollFlags) {
        let Some(link) = &mut self.links[port.index()] else {
            return;
        };
        let socket = link.backend.socket();
        if events.contains(PollFlags::POLLERR) {
            // The NIC went down. Until this is read, every wait ends at once.
            let _ = socket.take_error();
        }
        let writable = events.contains(PollFlags::POLLOUT);
        link.pace.resume(socket, writable, self.pipeline.now);
        if events.contains(PollFlags::POLLIN) {
            for _ in 0..MAX_BATCH / link.backend.batch() {
                if !self.receive(port) {
                    break;
                }
            }
        }
    }

    /// Handles one batch. Returns whether there may be more.
    fn receive(&mut self, port: Port) -> bool {
        let (Some(link), now) = (&mut self.links[port.index()], clock::now()) else {
            return false;
        };
        self.pipeline.now = now;
        if let Some(stamps) = &mut self.stamps {
            stamps.synchronise(now);
        }
        let more = link.backend.receive(&mut |frame, stamp| {
            let known = self.stamps.as_ref().zip(stamp);
            let arrived = known.map_or(now, |(stamps, stamp)| stamps.arrival(stamp, now));
            self.pipeline.receive(port, frame, arrived);
        });
        self.flush();
        self.pipeline.delivery.flush();
        more
    }

    fn read_host(&mut self) {
        let batches = self.links.iter().flatten().map(|link| link.backend.batch());
        let batch = batches.min().unwrap_or(MAX_BATCH);
        let (mut taken, mut unsent) = (0, 0);
        while taken < MAX_BATCH
            && let Some(host) = &mut self.host
        {
            match host.read(&mut self.buffer) {
                Ok(length) => {
                    if unsent == 0 {
                        self.pipeline.now = clock::now();
                    }
                    let count = self.pipeline.originate(&self.buffer[..length]);
                    (taken, unsent) = (taken + count, unsent + count);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                // The device was deleted, and a new one will be in the mail.
                Err(error) if matches!(error.raw_os_error(), Some(libc::EBADFD | libc::EFAULT)) => {
                    discard(self.host.take())
                }
                // The kernel has dropped one packet that it could not describe.
                Err(_) => taken += self.pipeline.originate(&[]),
            }
            if unsent >= batch {
                self.flush();
                unsent = 0;
            }
        }
    }

    fn flush(&mut self) {
        for pair in self.links.iter_mut().zip(&mut self.pipeline.queues) {
            if let (Some(link), Some(queue)) = pair {
                link.flush(queue, &self.counters);
            }
        }
    }

    fn open_mail(&mut self) {
        let mail = self.mailbox.collect();
        if let Some(queue) = mail.host {
            discard(self.host.replace(queue.reader));
            discard(self.pipeline.delivery.connect(queue.writer, queue.merging));
        }
        for (port, change) in Port::BOTH.into_iter().zip(mail.links) {
            if let Some(new) = change {
                self.replace(port, new);
            }
        }
    }

    fn replace(&mut self, port: Port, new: Option<Connection>) {
        /// More than any ring or socket holds.
        const LEFTOVERS: usize = 4096;
        let _ = (0..LEFTOVERS).all(|_| self.receive(port));
        let at = port.index();
        discard(self.links[at].take());
        if let Some(mut queue) = self.pipeline.queues[at].take() {
            self.counters.dropped(DropReason::SendFailed, queue.clear());
            self.idle_queues[at] = Some(queue);
        }
        if let Some(new) = new {
            let queue = self.idle_queues[at].take();
            let mut queue = queue.unwrap_or_else(|| Queue::new(port, new.capacity, 0));
            queue.set_longest_frame(new.longest_frame);
            self.pipeline.queues[at] = Some(queue);
            self.links[at] = Some(new.link);
        }
        let own = &self.counters.ports[port.index()];
        own.depth.set(0);
        own.transit_depth.set(0);
    }
}
