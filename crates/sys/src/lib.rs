//! The interfaces to Linux, netlink among them, and all of the project's unsafe code.
//!
//! Each module offers a safe API, and each unsafe block says why it is sound. Unsafe code is denied
//! in the other crates, and in `netlink`, which needs none.
//!
//! - `netlink`: devices, addresses, routes and traffic control, and notifications of their changes.
//! - `ethtool`: a device's offloads, speed and statistics.
//! - `packet` and `ring`: packet sockets (`AF_PACKET`), and their memory-mapped receive ring.
//! - `tun`: TUN devices.
//! - `mapping`: BPF arrays that are mapped into this process.
//! - `privileges`: capabilities.
//! - `process`: scheduling, the heap and child processes.
#![allow(unsafe_code)]

mod call;
pub mod ethtool;
pub mod mapping;
#[deny(unsafe_code)]
pub mod netlink;
pub mod packet;
pub mod privileges;
pub mod process;
pub mod ring;
pub mod tun;

use std::io;
use std::os::fd::OwnedFd;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Lets the current runtime wait until `fd` can be read.
pub fn watch(fd: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` stays open, with the same number, until it is dropped.
    unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }.map_err(io::Error::from)
}
