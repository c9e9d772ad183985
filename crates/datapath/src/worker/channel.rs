//! The channel by which other threads reconfigure a running worker.
//!
//! A sender stores an update under a mutex and signals an eventfd, which the worker polls with its
//! sockets. The worker takes the mutex only after that signal, and so never for a packet.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dpillar_topology::{PerPort, Port};
use dpillar_wire::Colour;
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::host::HostQueue;
use crate::nic::DataChannel;

/// Carries updates to one worker. A newer update replaces any for the same device that the worker
/// has yet to take.
pub struct WorkerChannel {
    updates: Mutex<DeviceUpdates>,
    wakeup: EventFd,
    /// A [`Colour`]. The worker reads it in each turn, and need not be woken for it.
    colour: AtomicU8,
    /// The same for whether each NIC's qdisc has a backlog.
    qdisc_backlogs: PerPort<AtomicBool>,
}

/// The changes to its devices that a worker has yet to apply. `None` leaves a device as it is.
#[derive(Default)]
pub struct DeviceUpdates {
    pub ports: PerPort<Option<PortUpdate>>,
    pub host: Option<Arc<HostQueue>>,
}

/// A change of the NIC that serves a port.
pub enum PortUpdate {
    Connect(DataChannel),
    Disconnect,
}

impl WorkerChannel {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            updates: Mutex::default(),
            wakeup: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
            colour: AtomicU8::default(),
            qdisc_backlogs: Default::default(),
        })
    }

    pub fn update_port(&self, port: Port, update: PortUpdate) {
        self.lock().ports[port] = Some(update);
        self.wake();
    }

    pub fn update_host(&self, queue: Arc<HostQueue>) {
        self.lock().host = Some(queue);
        self.wake();
    }

    pub fn set_colour(&self, colour: Colour) {
        self.colour.store(colour as u8, Relaxed);
    }

    pub fn set_qdisc_backlog(&self, port: Port, has_backlog: bool) {
        self.qdisc_backlogs[port].store(has_backlog, Relaxed);
    }

    /// Ends the worker's present or next wait.
    pub fn wake(&self) {
        let _ = self.wakeup.write(1);
    }

    /// The descriptor for the worker to poll. It is readable from a [`Self::wake`] until the next
    /// [`Self::take_updates`].
    #[inline]
    pub fn wakeup_fd(&self) -> BorrowedFd<'_> {
        self.wakeup.as_fd()
    }

    #[inline]
    pub fn colour(&self) -> Colour {
        Colour::of_flags(self.colour.load(Relaxed))
    }

    #[inline]
    pub fn qdisc_backlogs(&self) -> PerPort<bool> {
        self.qdisc_backlogs.each_ref().map(|it| it.load(Relaxed))
    }

    pub fn take_updates(&self) -> DeviceUpdates {
        // The signal is cleared first, so that an update that comes in between is not missed.
        let _ = self.wakeup.read();
        std::mem::take(&mut self.lock())
    }

    fn lock(&self) -> MutexGuard<'_, DeviceUpdates> {
        self.updates.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
