//! Notifies systemd (`sd_notify`) of readiness, status and the watchdog, and uses its file
//! descriptor store.
//!
//! The notification socket blocks when systemd is too busy to read it, so notices go through an
//! [`Outbox`].

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use anyhow::Result;
use sd_notify::{NotifyState, notify, notify_with_fds};

use super::outbox::Outbox;

/// The notices that can wait. Readiness is the first notice, so it always finds room, and a status
/// or watchdog notice that is lost is sent again.
const BACKLOG: usize = 16;
/// The name of the host device's spare queue in the file descriptor store. The unit uses it too.
const STORED_QUEUE: &str = "carrier";

/// Sends notices to systemd. It does nothing if the daemon was not started by systemd.
#[derive(Clone)]
pub struct Notifier(Option<Outbox<SystemdNotice>>);

/// A message to systemd.
pub enum SystemdNotice {
    Ready,
    Status(String),
    Watchdog,
    Stopping,
    /// Asks systemd to keep the host device's spare queue open until the service has started again,
    /// or stays stopped.
    Store(File),
    /// The queue that an earlier run has stored is no longer needed.
    Release,
}

impl Notifier {
    pub fn start() -> Result<Self> {
        let listening = std::env::var_os("NOTIFY_SOCKET");
        let outbox = listening.map(|_| Outbox::start("notify", BACKLOG, send));
        outbox.transpose().map(Self)
    }

    /// Queues a notice without blocking. Returns false if the queue was full.
    pub fn send(&self, notice: SystemdNotice) -> bool {
        self.0.as_ref().is_none_or(|outbox| outbox.post(notice))
    }

    pub fn is_listening(&self) -> bool {
        self.0.is_some()
    }

    /// Puts the host device's spare queue in the store, and waits without a time limit until it is
    /// sent.
    pub fn store(&self, queue: File) {
        if let Some(outbox) = &self.0
            && outbox.post(SystemdNotice::Store(queue))
        {
            outbox.flush();
        }
    }
}

fn send(notice: SystemdNotice) {
    let _ = match notice {
        SystemdNotice::Ready => notify(&[NotifyState::Ready]),
        SystemdNotice::Status(line) => notify(&[NotifyState::Status(&line)]),
        SystemdNotice::Watchdog => notify(&[NotifyState::Watchdog]),
        SystemdNotice::Stopping => notify(&[NotifyState::Stopping]),
        SystemdNotice::Store(queue) => {
            let states = [NotifyState::FdStore, NotifyState::FdName(STORED_QUEUE)];
            notify_with_fds(&states, &[queue.as_fd()])
        }
        SystemdNotice::Release => release(),
    };
}

/// Closes both copies of a stored queue: the one in systemd's store, and the one that systemd
/// passed to this process.
fn release() -> io::Result<()> {
    for (number, name) in sd_notify::listen_fds_with_names()? {
        if name == STORED_QUEUE {
            notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(&name)])?;
            nix::unistd::close(number)?;
        }
    }
    Ok(())
}
