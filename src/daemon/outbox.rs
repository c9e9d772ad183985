//! A bounded queue in front of something outside the daemon that may block, such as the log's
//! reader.
//!
//! A dedicated thread delivers the messages. A sender never waits: if the queue is full, its
//! message is lost.

use std::sync::mpsc::{self, SyncSender};

use dpillar_sys::privileges;

/// The sending end of the queue.
pub struct Outbox<T>(SyncSender<OutboxItem<T>>);

enum OutboxItem<T> {
    Message(T),
    /// The delivering thread drops this sender when it gets to it, which ends an [`Outbox::flush`].
    Marker(#[expect(dead_code, reason = "it is held only to be dropped")] SyncSender<()>),
}

impl<T: Send + 'static> Outbox<T> {
    /// Starts a thread called `name`, without capabilities, that passes each message to `deliver`.
    pub fn start(
        name: &str,
        capacity: usize,
        mut deliver: impl FnMut(T) + Send + 'static,
    ) -> anyhow::Result<Self> {
        let (sender, items) = mpsc::sync_channel(capacity);
        let (report, outcome) = mpsc::sync_channel(1);
        std::thread::Builder::new()
            .name(name.into())
            .spawn(move || {
                let _ = report.send(privileges::keep_only(&[]));
                for item in items {
                    if let OutboxItem::Message(message) = item {
                        deliver(message);
                    }
                }
            })?;
        outcome.recv()?.map(|()| Self(sender))
    }

    /// Returns false if the queue is full.
    pub fn post(&self, message: T) -> bool {
        self.0.try_send(OutboxItem::Message(message)).is_ok()
    }

    /// Waits, without a time limit, until every message posted so far has been delivered.
    pub fn flush(&self) {
        let (marker, dropped) = mpsc::sync_channel(0);
        let _ = self.0.send(OutboxItem::Marker(marker));
        let _ = dropped.recv();
    }
}

impl<T> Clone for Outbox<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
