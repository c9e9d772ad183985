//! The interfaces to Linux, netlink among them, and all of the crate's unsafe code.
//!
//! Each module offers a safe API, and each unsafe block says why it is sound. Unsafe code is denied
//! in the rest of the crate, and in `netlink`, which needs none.
//!
//! - `netlink`: devices, addresses, routes and traffic control, and notifications of their changes.
//! - `ethtool`: a device's offloads, speed and link state.
//! - `packet` and `ring`: packet sockets (`AF_PACKET`), and their memory-mapped receive ring.
//! - `tun`: TUN devices.
//! - `mapping`: BPF arrays that are mapped into this process.
//! - `privileges`: capabilities.
//! - `process`: scheduling, the heap and child processes.
#![allow(unsafe_code)]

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
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Lets the current runtime wait until `fd` can be read.
pub fn watch(fd: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` stays open, with the same number, until it is dropped.
    unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }.map_err(io::Error::from)
}

/// A request about the device of this name, with every other field zero.
fn interface_request(name: &str) -> libc::ifreq {
    // SAFETY: `ifreq` is plain data, for which all zeros are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let room = &mut request.ifr_name[..libc::IFNAMSIZ - 1];
    for (to, from) in room.iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    request
}

/// Turns the negative result of a system call into the error in `errno`.
fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

/// Calls `setsockopt`.
///
/// # Safety
/// `T` must be the type that the option takes, and any pointer in it must be valid.
unsafe fn set_option<T>(socket: &impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let fd = socket.as_fd().as_raw_fd();
    let length = size_of::<T>() as u32;
    // SAFETY: the kernel reads `length` bytes of `value`; the caller answers for what they hold.
    let result = unsafe { libc::setsockopt(fd, level, name, (&raw const *value).cast(), length) };
    check(result).map(drop)
}
