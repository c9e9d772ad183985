//! Tells systemd how the daemon is. Its socket blocks when systemd is too busy to read it.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use anyhow::Result;
use sd_notify::{NotifyState, notify, notify_with_fds};

use super::outbox::Outbox;

/// Notices that can wait. Readiness is the first, and a lost status or watchdog notice is repeated.
const BACKLOG: usize = 16;
/// The name of the host device's spare queue in the file descriptor store. The unit uses it too.
const STORED_QUEUE: &str = "carrier";

/// `None` if systemd is not listening.
#[derive(Clone)]
pub struct Notifier(Option<Outbox<Notice>>);

pub enum Notice {
    Ready,
    Status(String),
    Watchdog,
    Stopping,
    /// systemd is to keep this queue open until the service has started again, or stays stopped.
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

    /// Returns false if the notice was lost.
    pub fn tell(&self, notice: Notice) -> bool {
        self.0.as_ref().is_none_or(|it| it.post(notice).is_ok())
    }

    pub fn is_listening(&self) -> bool {
        self.0.is_some()
    }

    /// Returns once systemd has been sent the queue, however long that takes.
    pub fn store(&self, queue: File) {
        if let Some(outbox) = &self.0
            && outbox.post(Notice::Store(queue)).is_ok()
        {
            outbox.flush();
        }
    }
}

fn send(notice: Notice) {
    let _ = match notice {
        Notice::Ready => notify(&[NotifyState::Ready]),
        Notice::Status(line) => notify(&[NotifyState::Status(&line)]),
        Notice::Watchdog => notify(&[NotifyState::Watchdog]),
        Notice::Stopping => notify(&[NotifyState::Stopping]),
        Notice::Store(queue) => {
            let states = [NotifyState::FdStore, NotifyState::FdName(STORED_QUEUE)];
            notify_with_fds(&states, &[queue.as_fd()])
        }
        Notice::Release => release(),
    };
}

/// systemd has its own copy of what was stored, and has passed another to this process.
fn release() -> io::Result<()> {
    for (number, name) in sd_notify::listen_fds_with_names()? {
        if name == STORED_QUEUE {
            notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(&name)])?;
            nix::unistd::close(number)?;
        }
    }
    Ok(())
}
