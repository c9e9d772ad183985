//! The threads that move packets. They share nothing but a read-only view of the fabric, and take
//! no lock and allocate nothing for a packet.

mod clock;
mod fragment;
pub mod host;
pub mod kernel;
mod link;
mod manners;
pub mod nic;
pub mod offload;
mod pace;
mod parking;
mod pipeline;
mod queue;
mod worker;

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use caps::Capability;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd::Pid;

use host::HostQueue;
use kernel::DetourCache;
use link::Link;
use nic::{Backends, Binding};
use pipeline::Pipeline;
use worker::Worker;

use crate::config::Config;
use crate::forwarding::Fib;
use crate::forwarding::counters::Counters;
use crate::sys::privileges;
use crate::sys::process::Priority;
use crate::topology::Port;
use crate::wire::control::Colour;

/// The handle on the workers, which run until the process ends.
pub struct Datapath {
    workers: Vec<(Arc<Mailbox>, Arc<Counters>)>,
    fib: Arc<ArcSwap<Fib>>,
    capacity: usize,
    timed: bool,
}

/// Changes for one worker. A newer one replaces any that it has yet to collect.
struct Mailbox {
    mail: Mutex<Mail>,
    bell: EventFd,
    /// A [`Colour`]. A worker reads it in each turn, and need not be woken for it.
    colour: AtomicU8,
}

#[derive(Default)]
struct Mail {
    links: [Option<Option<Connection>>; 2],
    host: Option<HostQueue>,
}

/// A worker's end of a NIC, and what its queue must hold.
struct Connection {
    link: Link,
    capacity: usize,
    longest_frame: usize,
}

impl Datapath {
    /// `detours` is where the workers enter what they find, if there is a kernel path.
    pub fn start(
        config: &Config,
        fib: Arc<Fib>,
        detours: Option<Arc<DetourCache>>,
    ) -> Result<Self> {
        let (fib, timed) = (Arc::new(ArcSwap::new(fib)), config.metrics.is_some());
        let start = |number: usize| {
            let mailbox = Arc::new(Mailbox {
                mail: Mutex::default(),
                colour: AtomicU8::default(),
                bell: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
            });
            let counters = Arc::new(Counters::default());
            let pipeline = Pipeline::new(fib.clone(), counters.clone(), timed, detours.clone());
            let worker = Worker::new(pipeline, mailbox.clone(), counters.clone(), timed);
            let cpu = config.datapath.pin.get(number).copied();
            let (report, outcome) = std::sync::mpsc::channel();
            let thread = std::thread::Builder::new().name(format!("worker-{number}"));
            thread.spawn(move || {
                Priority::hasten(manners::NICE);
                // Sizing a socket's buffer beyond the system's ceiling needs it.
                let kept = privileges::keep_only(&[Capability::CAP_NET_ADMIN]);
                let _ = report.send(kept.and_then(|()| cpu.map_or(Ok(()), pin)));
                worker.run()
            })?;
            outcome.recv()?.map(|()| (mailbox, counters))
        };
        let workers = (0..config.datapath.workers).map(start);
        Ok(Self {
            workers: workers.collect::<Result<_>>()?,
            fib,
            capacity: config.datapath.queue,
            timed,
        })
    }

    pub fn counter_set(&self) -> impl Iterator<Item = &Arc<Counters>> {
        self.workers.iter().map(|(_, counters)| counters)
    }

    pub fn publish(&self, fib: &Arc<Fib>) {
        if !Arc::ptr_eq(&self.fib.load(), fib) {
            self.fib.store(fib.clone());
        }
    }

    pub fn set_colour(&self, colour: Colour) {
        for (mailbox, _) in &self.workers {
            mailbox.colour.store(colour as u8, Relaxed);
        }
    }

    /// Gives each worker its back end on a port, in place of any that it had.
    pub fn connect(&self, port: Port, binding: Binding, backends: Backends) {
        for ((mailbox, _), backend) in self.workers.iter().zip(backends) {
            let connection = Connection {
                link: Link::new(port, backend, self.timed),
                capacity: self.capacity,
                longest_frame: binding.longest_frame(),
            };
            mailbox.post(|mail| mail.links[port.index()] = Some(Some(connection)));
        }
    }

    pub fn disconnect(&self, port: Port) {
        for (mailbox, _) in &self.workers {
            mailbox.post(|mail| mail.links[port.index()] = Some(None));
        }
    }

    pub fn connect_host(&self, queues: Vec<HostQueue>) {
        for ((mailbox, _), queue) in self.workers.iter().zip(queues) {
            mailbox.post(|mail| mail.host = Some(queue));
        }
    }

    /// Makes each worker that is not stuck take a turn.
    pub fn wake(&self) {
        for (mailbox, _) in &self.workers {
            mailbox.post(|_| ());
        }
    }
}

impl Mailbox {
    fn post(&self, change: impl FnOnce(&mut Mail)) {
        change(&mut self.lock());
        let _ = self.bell.write(1);
    }

    fn colour(&self) -> Colour {
        Colour::of_flags(self.colour.load(Relaxed))
    }

    fn collect(&self) -> Mail {
        let _ = self.bell.read();
        std::mem::take(&mut self.lock())
    }

    fn lock(&self) -> MutexGuard<'_, Mail> {
        self.mail.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Closes something on a thread of its own. Closing a packet socket takes tens of milliseconds, and
/// closing a TUN queue waits for the kernel's RTNL lock.
pub fn discard<T: Send + 'static>(holder: Option<T>) {
    if holder.is_some() {
        let _ = std::thread::Builder::new().spawn(move || drop(holder));
    }
}

fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    let pinned = set.set(cpu);
    let pinned = pinned.and_then(|()| sched_setaffinity(Pid::from_raw(0), &set));
    pinned.with_context(|| format!("datapath.pin names CPU {cpu}, which this process cannot use"))
}
