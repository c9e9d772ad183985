//! Tells systemd how the daemon is. Its socket blocks when systemd is too busy to read it.

use anyhow::Result;
use sd_notify::NotifyState;

use super::outbox::Outbox;

/// Notices that can wait. Readiness is the first, and a lost status or watchdog notice is repeated.
const BACKLOG: usize = 16;

/// `None` if systemd is not listening.
pub struct Notifier(Option<Outbox<Notice>>);

pub enum Notice {
    Ready,
    Status(String),
    Watchdog,
    Stopping,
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
}

fn send(notice: Notice) {
    let _ = sd_notify::notify(&[match &notice {
        Notice::Ready => NotifyState::Ready,
        Notice::Status(line) => NotifyState::Status(line),
        Notice::Watchdog => NotifyState::Watchdog,
        Notice::Stopping => NotifyState::Stopping,
    }]);
}
