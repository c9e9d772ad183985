//! System calls that no crate of ours wraps. This is the only unsafe code.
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

fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

/// # Safety
/// `T` must be the type that the option takes, and any pointer in it must be valid.
unsafe fn set_option<T>(socket: &impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (fd, length) = (socket.as_fd().as_raw_fd(), size_of::<T>() as u32);
    // SAFETY: the kernel reads `length` bytes of `value`; the caller answers for what they hold.
    let result = unsafe { libc::setsockopt(fd, level, name, (&raw const *value).cast(), length) };
    check(result).map(drop)
}
