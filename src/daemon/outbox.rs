//! A bounded queue in front of something outside the daemon that may block, such as the log's reader.
//!
//! A thread of its own does the blocking. Whoever posts never waits.

use std::io;
use std::sync::mpsc::{self, SyncSender};

use crate::sys::privileges;

pub struct Outbox<T>(SyncSender<Item<T>>);

enum Item<T> {
    Message(T),
    /// Dropping this sender tells that all before it have been dealt with.
    Marker(#[expect(dead_code, reason = "it is held only to be dropped")] SyncSender<()>),
}

impl<T: Send + 'static> Outbox<T> {
    /// Starts a thread of this name, which keeps no capability.
    pub fn start(
        name: &str,
        capacity: usize,
        mut deliver: impl FnMut(T) + Send + 'static,
    ) -> anyhow::Result<Self> {
        let (sender, items) = mpsc::sync_channel(capacity);
        let (report, outcome) = mpsc::channel();
        std::thread::Builder::new()
            .name(name.into())
            .spawn(move || {
                let _ = report.send(privileges::keep_only(&[]));
                for item in items {
                    if let Item::Message(message) = item {
                        deliver(message);
                    }
                }
            })?;
        outcome.recv()?.map(|()| Self(sender))
    }

    /// Fails if the queue is full.
    pub fn post(&self, message: T) -> io::Result<()> {
        let posted = self.0.try_send(Item::Message(message));
        posted.map_err(|_| io::ErrorKind::WouldBlock.into())
    }

    /// Waits, without a limit, until everything posted so far has been dealt with.
    pub fn flush(&self) {
        let (marker, dropped) = mpsc::sync_channel(0);
        let _ = self.0.send(Item::Marker(marker));
        let _ = dropped.recv();
    }
}

impl<T> Clone for Outbox<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
