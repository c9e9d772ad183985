//! Publishes the control thread's route table to the other threads, without making it wait for
//! them.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use arc_swap::ArcSwap;
use dpillar_forwarding::RouteTable;
use nix::sys::eventfd::{EfdFlags, EventFd};

/// The latest route table. The feed's descriptor, an eventfd, becomes readable when the table is
/// replaced.
pub struct RouteFeed {
    table: ArcSwap<RouteTable>,
    wakeup: EventFd,
}

impl RouteFeed {
    pub fn new(table: Arc<RouteTable>) -> io::Result<Self> {
        Ok(Self {
            table: ArcSwap::new(table),
            wakeup: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        })
    }

    /// Replaces the table and wakes the waiting thread, unless this table is already published.
    pub fn publish(&self, table: &Arc<RouteTable>) {
        if !Arc::ptr_eq(&self.table.load(), table) {
            self.table.store(table.clone());
            let _ = self.wakeup.write(1);
        }
    }

    pub fn table(&self) -> Arc<RouteTable> {
        self.table.load_full()
    }

    /// Resets the descriptor. The thread that waits on it calls this before it reads the table.
    pub fn acknowledge(&self) {
        let _ = self.wakeup.read();
    }
}

impl AsFd for RouteFeed {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeup.as_fd()
    }
}
