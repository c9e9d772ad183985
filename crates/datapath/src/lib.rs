//! The data path: the worker threads that move packets between the two NICs and the host device.
//!
//! A worker runs each packet to completion. Workers share the FIB, which is immutable, and the
//! kernel path's cache of detours if there is one. Unless a packet needs a detour, they take no
//! lock and allocate nothing for it. A packet goes through these steps:
//!
//! 1. **Wait.** `worker/` has the event loop, which polls both NICs and the host device.
//! 2. **Read.** A frame comes from a NIC's packet socket (`nic/`). A packet from this host comes
//!    from the host device (`host.rs`), and may have to be segmented (`offload/split.rs`).
//! 3. **Decide.** `pipeline/` checks the packet and finds its next hop. If the packet is too long
//!    for that hop, it is fragmented or answered with an ICMP error.
//! 4. **Deliver**, if the packet is for this server: it is merged with others of its flow
//!    (`offload/merge.rs`) and written to the host device (`delivery.rs`).
//! 5. **Queue**, otherwise: the frame joins the egress queue of its port (`queue/`).
//! 6. **Send.** `worker/` hands the queue's frames to the NIC, as fast as that takes them.
//!
//! None of these knows where a frame keeps its fields: [`dpillar_wire::encap`] takes the headers
//! off in step 3, and puts them on in step 5.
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
use kernel::DetourCache;
use nic::{Backends, Binding};
use pipeline::Pipeline;
use worker::{PortUpdate, Worker, WorkerChannel, WorkerPort};

/// The part of the configuration that the workers are started with.
#[derive(Clone, Debug)]
pub struct WorkerSettings {
    pub count: usize,
    /// The CPU that each worker is pinned to. If it is empty, no worker is pinned.
    pub pin: Vec<usize>,
    /// The capacity of each egress queue, in frames.
    pub queue_capacity: usize,
    /// Whether workers measure delays, which they do only if metrics are served.
    pub timed: bool,
}

/// The other threads' handle on the workers, which run until the process ends.
pub struct Datapath {
    workers: Vec<WorkerHandle>,
    /// The FIB in force. Workers pick up a new one with an atomic read.
    fib: Arc<ArcSwap<Fib>>,
    settings: WorkerSettings,
}

/// What one worker shares with the other threads.
struct WorkerHandle {
    channel: Arc<WorkerChannel>,
    counters: Arc<Counters>,
}

impl From<&Config> for WorkerSettings {
    fn from(config: &Config) -> Self {
        Self {
            count: config.datapath.workers,
            pin: config.datapath.pin.clone(),
            queue_capacity: config.datapath.queue,
            timed: config.metrics.is_some(),
        }
    }
}

impl Datapath {
    /// Starts the workers, as yet without NICs or a host device. If there is a kernel path,
    /// `detours` is its cache, in which the workers enter the detours that they find.
    pub fn start(
        settings: impl Into<WorkerSettings>,
        fib: Arc<Fib>,
        detours: Option<Arc<DetourCache>>,
    ) -> Result<Self> {
        let fib = Arc::new(ArcSwap::new(fib));
        let settings: WorkerSettings = settings.into();
        let timed = settings.timed;
        let mut workers = Vec::new();
        for number in 0..settings.count {
            let channel = Arc::new(WorkerChannel::new()?);
            let counters = Arc::new(Counters::default());
            let pipeline = Pipeline::new(fib.clone(), counters.clone(), timed, detours.clone());
            let worker = Worker::new(pipeline, channel.clone(), counters.clone(), timed);
            worker::spawn(worker, number, settings.pin.get(number).copied())?;
            workers.push(WorkerHandle { channel, counters });
        }
        Ok(Self {
            workers,
            fib,
            settings,
        })
    }

    /// The counters of each worker.
    pub fn worker_counters(&self) -> impl Iterator<Item = &Arc<Counters>> {
        self.workers.iter().map(|worker| &worker.counters)
    }

    /// Makes the workers forward by `fib`, from their next packet on.
    pub fn publish(&self, fib: &Arc<Fib>) {
        if !Arc::ptr_eq(&self.fib.load(), fib) {
            self.fib.store(fib.clone());
        }
    }

    /// Sets the colour that the workers mark data frames with, for the measurement of loss.
    pub fn set_colour(&self, colour: Colour) {
        for worker in &self.workers {
            worker.channel.set_colour(colour);
        }
    }

    /// Gives each worker its back end on a port, in place of any that it had.
    pub fn connect(&self, port: Port, binding: Binding, backends: Backends) {
        for (worker, backend) in self.workers.iter().zip(backends) {
            let update = PortUpdate::Connect {
                worker_port: WorkerPort::new(port, backend, self.settings.timed),
                queue_capacity: self.settings.queue_capacity,
                longest_frame: binding.longest_frame(),
            };
            worker.channel.update_port(port, update);
        }
    }

    /// Makes each worker close its back end on a port, and drop the frames queued there.
    pub fn disconnect(&self, port: Port) {
        for worker in &self.workers {
            worker.channel.update_port(port, PortUpdate::Disconnect);
        }
    }

    /// Gives each worker its queue of the host device, in place of any that it had.
    pub fn connect_host(&self, queues: Vec<HostQueue>) {
        for (worker, queue) in self.workers.iter().zip(queues) {
            worker.channel.update_host(queue);
        }
    }

    /// Makes each worker run one turn of its loop, so that an idle worker can be told from a stuck
    /// one. Returns their counts of turns before that, for [`Self::is_any_worker_stuck`].
    pub fn wake(&self) -> Vec<u64> {
        let turns = self.worker_counters().map(|it| it.turns.get()).collect();
        for worker in &self.workers {
            worker.channel.wake();
        }
        turns
    }

    /// Whether a worker has not run its loop since [`Self::wake`] returned these `turns`.
    pub fn is_any_worker_stuck(&self, turns: &[u64]) -> bool {
        let mut workers = self.worker_counters().zip(turns);
        workers.any(|(worker, &before)| worker.turns.get() == before)
    }
}
