//! The data path: the worker threads that move packets between the two NICs and the host device.
//!
//! A worker runs each packet to completion. Workers share the FIB, which is immutable, and the
//! kernel path's cache of detours if there is one. Unless a packet needs a detour or has been
//! steered, they take no lock for it. A packet goes through these steps:
//!
//! 1. **Wait.** `worker/` has the event loop, which polls both NICs and the host device.
//! 2. **Read.** A frame comes from a NIC's packet socket (`nic/`). A packet from this host comes
//!    from the host device (`host.rs`). Either may stand for many segments (`offload/`).
//! 3. **Decide.** `pipeline/` checks the packet and finds its next hop. If the packet is too long
//!    for that hop, it is fragmented or answered with an ICMP error.
//! 4. **Deliver**, if the packet is for this server: it is written to the host device
//!    (`delivery.rs`), once any earlier ones on another lane have been (`ordering.rs`).
//! 5. **Queue**, otherwise: the packet joins the egress queue of its port (`queue/`): folded if it
//!    can be, and else cut into frames with the long header.
//! 6. **Send.** `outlet/` hands the queue's frames to the NIC, as fast as that takes them.
//!
//! None of these knows where a frame keeps its fields: [`dpillar_wire::fold`] and
//! [`dpillar_wire::encap`] take the headers off in step 3, and put them on in step 5.
//!
//! Other threads drive the workers through [`Datapath`]. `kernel/` is the optional kernel path:
//! eBPF programs that take ordinary packets through the same steps before a worker would see them.

mod background;
mod clock;
mod delivery;
pub mod host;
pub mod kernel;
pub mod nic;
pub mod offload;
mod ordering;
mod outlet;
mod pipeline;
mod queue;
mod worker;

use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwap;
pub use background::drop_in_background;
use dpillar_config::Config;
use dpillar_forwarding::Fib;
use dpillar_forwarding::counters::Counters;
use dpillar_topology::Port;
use dpillar_wire::Colour;
use host::HostQueue;
use kernel::Steering;
use nic::DataChannel;
use ordering::Ordering;
use pipeline::Pipeline;
use worker::{PortUpdate, Worker, WorkerChannel};

/// The other threads' handle on the workers, which run until the process ends.
pub struct Datapath {
    /// The way to each worker, and what each has counted.
    channels: Vec<Arc<WorkerChannel>>,
    counters: Vec<Arc<Counters>>,
    /// The FIB in force. Workers pick up a new one with an atomic read.
    fib: Arc<ArcSwap<Fib>>,
}

impl Datapath {
    /// Starts the workers, as yet without NICs or a host device. If there is a kernel path, the
    /// workers tell its programs of the detours that they find, and of large flows.
    pub fn start(
        config: &Config,
        workers: usize,
        fib: Arc<Fib>,
        kernel: Option<&Steering>,
    ) -> Result<Self> {
        let fib = Arc::new(ArcSwap::new(fib));
        // Workers measure delays only if metrics are served.
        let timed = config.metrics.is_some();
        let mut channels = Vec::new();
        let mut counters = Vec::new();
        let ordering = Ordering::default();
        for number in 0..workers {
            let channel = Arc::new(WorkerChannel::new()?);
            let detours = kernel.map(|it| it.detours.clone());
            let flows = kernel.filter(|_| number == 0).map(Steering::flow_table);
            let pipeline = Pipeline::new(fib.clone(), timed, ordering.clone(), detours, flows);
            channels.push(channel.clone());
            counters.push(pipeline.counters.clone());
            let worker = Worker::new(pipeline, channel, config.datapath.queue, number == 0, timed)?;
            worker::spawn(worker, number, config.datapath.pin.get(number).copied())?;
        }
        Ok(Self {
            channels,
            counters,
            fib,
        })
    }

    pub fn workers(&self) -> usize {
        self.channels.len()
    }

    pub fn worker_counters(&self) -> impl Iterator<Item = &Arc<Counters>> {
        self.counters.iter()
    }

    /// The FIB in force.
    pub fn fib(&self) -> Arc<Fib> {
        self.fib.load_full()
    }

    /// Makes the workers forward by `fib`, from their next packet on.
    pub fn publish(&self, fib: &Arc<Fib>) {
        if !Arc::ptr_eq(&self.fib.load(), fib) {
            self.fib.store(fib.clone());
        }
    }

    /// Sets the colour that the workers mark data frames with, for the measurement of loss.
    pub fn set_colour(&self, colour: Colour) {
        for channel in &self.channels {
            channel.set_colour(colour);
        }
    }

    /// Tells the workers whether the kernel path's frames wait in a NIC's qdisc.
    pub fn set_qdisc_backlog(&self, port: Port, has_backlog: bool) {
        for channel in &self.channels {
            channel.set_qdisc_backlog(port, has_backlog);
        }
    }

    /// Gives each worker its sockets on a port, in place of any that it had.
    pub fn connect(&self, port: Port, sockets: Vec<DataChannel>) {
        for (channel, sockets) in self.channels.iter().zip(sockets) {
            channel.update_port(port, PortUpdate::Connect(sockets));
        }
    }

    /// Makes each worker close its sockets on a port, and drop the frames queued there.
    pub fn disconnect(&self, port: Port) {
        for channel in &self.channels {
            channel.update_port(port, PortUpdate::Disconnect);
        }
    }

    /// Gives the workers the host device's queue, in place of any that they had.
    pub fn connect_host(&self, queue: HostQueue) {
        let queue = Arc::new(queue);
        for channel in &self.channels {
            channel.update_host(queue.clone());
        }
    }

    /// Makes each worker run one turn of its loop, so that an idle worker can be told from a stuck
    /// one. Returns their counts of turns before that, for [`Self::is_any_worker_stuck`].
    pub fn wake(&self) -> Vec<u64> {
        let turns = self.worker_counters().map(|it| it.turns.get()).collect();
        for channel in &self.channels {
            channel.wake();
        }
        turns
    }

    /// Whether a worker has not run its loop since [`Self::wake`] returned these `turns`.
    pub fn is_any_worker_stuck(&self, turns: &[u64]) -> bool {
        let mut workers = self.worker_counters().zip(turns);
        workers.any(|(worker, &before)| worker.turns.get() == before)
    }
}
