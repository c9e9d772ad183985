//! The data path: the worker threads that move packets between the two NICs and the host device.
//!
//! A worker runs each packet to completion. Workers share the FIB, which is immutable, and the
//! kernel path's cache of detours if there is one. Unless a packet needs a detour, they take no
//! lock and allocate nothing for it. A packet goes through these steps:
//!
//! 1. **Wait.** `worker.rs` has the event loop, which polls both NICs and the host device.
//! 2. **Read.** A frame comes from a NIC's packet socket (`nic/`). A packet from this host comes
//!    from the host device (`host.rs`), and may have to be segmented (`offload/split.rs`).
//! 3. **Decide.** `pipeline.rs` checks the packet and finds its next hop. The packet waits in
//!    `pending.rs` while a detour is searched for, and in `looping.rs` if it is in a loop. If it is
//!    too long for the hop, it is fragmented (`fragment.rs`) or answered with an ICMP error.
//!    `anycast.rs` finds the holder for a packet that does not show its flow's ports.
//! 4. **Deliver**, if the packet is for this server: it is merged with others of its flow
//!    (`offload/merge.rs`) and written to the host device (`host.rs`).
//! 5. **Queue**, otherwise: the frame joins the egress queue of its port (`queue/`).
//! 6. **Send.** `worker_port.rs` hands the queue's frames to the NIC, as fast as `backpressure.rs`
//!    allows.
//!
//! Other threads drive the workers through [`Datapath`], which reaches each one by the channel in
//! `worker_channel.rs`. `scheduling.rs` chooses a worker's scheduling policy, and `clock.rs` reads
//! the time. `kernel/` is the optional kernel path: eBPF programs that take ordinary packets
//! through the same steps before a worker would see them.

mod anycast;
mod backpressure;
mod clock;
pub mod host;
pub mod kernel;
mod looping;
pub mod nic;
pub mod offload;
mod pending;
mod pipeline;
mod queue;
mod scheduling;
mod worker;
mod worker_channel;
mod worker_port;

use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use caps::Capability;
use dpillar_config::Config;
use dpillar_forwarding::Fib;
use dpillar_forwarding::counters::Counters;
use dpillar_sys::privileges;
use dpillar_sys::process::ThreadPriority;
use dpillar_topology::Port;
use dpillar_wire::control::Colour;
use host::HostQueue;
use kernel::DetourCache;
use nic::{Backends, Binding};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use pipeline::Pipeline;
use worker::Worker;
use worker_channel::{PortUpdate, WorkerChannel};
use worker_port::WorkerPort;

/// The other threads' handle on the workers, which run until the process ends.
pub struct Datapath {
    workers: Vec<WorkerHandle>,
    /// The FIB in force. Workers pick up a new one with an atomic read.
    fib: Arc<ArcSwap<Fib>>,
    /// The capacity of each egress queue, in frames.
    queue_capacity: usize,
    /// Whether workers measure delays, which they do only if metrics are served.
    timed: bool,
}

/// What one worker shares with the other threads.
struct WorkerHandle {
    channel: Arc<WorkerChannel>,
    counters: Arc<Counters>,
}

impl Datapath {
    /// Starts the workers, as yet without NICs or a host device. If there is a kernel path,
    /// `detours` is its cache, in which the workers enter the detours that they find.
    pub fn start(
        config: &Config,
        fib: Arc<Fib>,
        detours: Option<Arc<DetourCache>>,
    ) -> Result<Self> {
        let fib = Arc::new(ArcSwap::new(fib));
        let timed = config.metrics.is_some();
        let mut workers = Vec::new();
        for number in 0..config.datapath.workers {
            let channel = Arc::new(WorkerChannel::new()?);
            let counters = Arc::new(Counters::default());
            let pipeline = Pipeline::new(fib.clone(), counters.clone(), timed, detours.clone());
            let worker = Worker::new(pipeline, channel.clone(), counters.clone(), timed);
            spawn_worker(worker, number, config.datapath.pin.get(number).copied())?;
            workers.push(WorkerHandle { channel, counters });
        }
        Ok(Self {
            workers,
            fib,
            queue_capacity: config.datapath.queue,
            timed,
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
                worker_port: WorkerPort::new(port, backend, self.timed),
                queue_capacity: self.queue_capacity,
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

/// Drops a value on a thread of its own, so that the caller does not block. Closing a packet socket
/// takes tens of milliseconds, and closing a TUN queue waits for the kernel's RTNL lock.
pub fn drop_in_background<T: Send + 'static>(value: Option<T>) {
    if value.is_some() {
        let _ = std::thread::Builder::new().spawn(move || drop(value));
    }
}

/// Runs a worker on a new thread. Returns once the thread has given up its privileges and, if `cpu`
/// is given, has pinned itself.
fn spawn_worker(worker: Worker, number: usize, cpu: Option<usize>) -> Result<()> {
    let (report_setup, setup_result) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().name(format!("worker-{number}"));
    thread.spawn(move || {
        ThreadPriority::raise_current(scheduling::NICE);
        // CAP_NET_ADMIN lets the worker size a send buffer beyond the system's ceiling.
        let restricted = privileges::keep_only(&[Capability::CAP_NET_ADMIN]);
        let _ = report_setup.send(restricted.and_then(|()| cpu.map_or(Ok(()), pin_to_cpu)));
        worker.run()
    })?;
    setup_result.recv()?
}

/// Restricts the calling thread to one CPU.
fn pin_to_cpu(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .with_context(|| format!("datapath.pin names CPU {cpu}, which this process cannot use"))
}
