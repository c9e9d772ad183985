//! Runs one packet through a worker's pipeline, which is the reference for the programs.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;

use arc_swap::ArcSwap;
use dpillar_forwarding::Fib;
use dpillar_forwarding::counters::{CounterSet, PacketRole};
use dpillar_topology::{Port, Server};
use dpillar_wire::{Colour, ethernet};
use zerocopy::IntoBytes;

use super::observation::{Fate, Input, Observation, Reading};
use super::samples::LONGEST_FRAME;
use crate::host::{HostKind, HostQueue, OFFLOAD_LEN};
use crate::kernel::DetourCache;
use crate::nic::Received;
use crate::offload::VirtioNetHeader;
use crate::pipeline::Pipeline;
use crate::queue::Queue;

pub struct Worker {
    fibs: Arc<ArcSwap<Fib>>,
    pipeline: Pipeline,
    counters: CounterSet,
    /// Stands for the host device.
    host: UnixDatagram,
}

impl Worker {
    pub fn new(fib: Arc<Fib>, detours: Option<Arc<DetourCache>>) -> Self {
        let fibs = Arc::new(ArcSwap::new(fib));
        let mut pipeline = Pipeline::new(fibs.clone(), false, Default::default(), detours, None);
        pipeline.queues = Port::BOTH.map(|port| Some(Queue::new(port, 256)));
        let (host, device) = UnixDatagram::pair().unwrap();
        host.set_nonblocking(true).unwrap();
        // A packet that is delivered in many pieces must not block the test.
        device.set_nonblocking(true).unwrap();
        pipeline.delivery.host = Some(Arc::new(HostQueue {
            file: OwnedFd::from(device).into(),
            kind: HostKind::Tun,
            offloads: true,
        }));
        let counters = CounterSet {
            threads: vec![pipeline.counters.clone()],
            ..CounterSet::default()
        };
        Self {
            fibs,
            pipeline,
            counters,
            host,
        }
    }

    pub fn publish(&mut self, fib: Arc<Fib>, colour: Colour) {
        self.fibs.store(fib);
        self.pipeline.colour = colour;
    }

    pub fn run(&mut self, input: &Input) -> Observation {
        let before = Reading::of(&self.counters);
        let fragmented = self.pipeline.counters.fragmented.get();
        if let Some(port) = input.port {
            let offload = input.offload.shifted(ethernet::LEN as i16);
            let bytes = [offload.as_bytes(), &input.frame].concat();
            self.pipeline.receive(port, Received::plain(&bytes), 0);
        } else {
            self.pipeline
                .originate(Some((input.offload, &input.frame[ethernet::LEN..])));
        }
        while let Some(deadline) = self.pipeline.deadline() {
            self.pipeline.now = deadline;
            self.pipeline.resume();
        }
        let (sent, delivered) = (self.take_sent(), self.take_delivered());
        let is_fragmented = self.pipeline.counters.fragmented.get() > fragmented;
        // What is sent or delivered after a drop is an ICMP error.
        let fate = before
            .new_drop(&self.counters)
            .or(is_fragmented.then_some(Fate::Fragmented));
        let fate = fate.or(sent).or(delivered).expect("a packet has vanished");
        Observation::new(input, fate, &before, &self.counters)
    }

    /// Empties the queues, and counts what was in them as a `WorkerPort` would. Returns the first.
    fn take_sent(&mut self) -> Option<Fate> {
        let (counters, mut sent) = (&self.counters.threads[0], None);
        for (port, queue) in Port::BOTH
            .into_iter()
            .zip(self.pipeline.queues.iter_mut().flatten())
        {
            queue.stage(usize::MAX, 0, counters);
            let first = queue.staged().next();
            sent = sent.or(first.map(|it| Fate::Sent(port, it[VirtioNetHeader::LEN..].into())));
            queue.retire(queue.len(), |it| {
                counters.link(port, it.seat).sent[it.colour as usize].add(it.frames, it.length);
                counters.ports[port].sent.add(it.frames, it.length);
                counters.sources[port]
                    .sent
                    .add(Server(it.source), it.length);
                if it.role == PacketRole::Forwarded {
                    counters.role(it.role).add(it.frames, it.packet_length);
                }
            });
        }
        sent
    }

    /// Reads all that the host has got, and returns the last of it.
    fn take_delivered(&mut self) -> Option<Fate> {
        let mut buffer = vec![0; 2 * LONGEST_FRAME];
        let length = std::iter::from_fn(|| self.host.recv(&mut buffer).ok()).last()?;
        Some(Fate::Delivered(buffer[OFFLOAD_LEN..length].into()))
    }
}
