//! Hands the control thread's route table to the other threads, without making it wait for them.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use arc_swap::ArcSwap;
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::forwarding::RouteTable;

/// Its descriptor becomes readable when there is a new table.
pub struct RouteFeed {
    table: ArcSwap<RouteTable>,
    bell: EventFd,
}

impl RouteFeed {
    pub fn new(table: Arc<RouteTable>) -> io::Result<Self> {
        Ok(Self {
            table: ArcSwap::new(table),
            bell: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        })
    }

    pub fn publish(&self, table: &Arc<RouteTable>) {
        if !Arc::ptr_eq(&self.table.load(), table) {
            self.table.store(table.clone());
            let _ = self.bell.write(1);
        }
    }

    pub fn table(&self) -> Arc<RouteTable> {
        self.table.load_full()
    }

    /// For the thread that waits on the descriptor, before it reads the table.
    pub fn acknowledge(&self) {
        let _ = self.bell.read();
    }
}

impl AsFd for RouteFeed {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
