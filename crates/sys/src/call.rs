//! What the system calls of the other modules have in common.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

/// A request about the device of this name, with every other field zero.
pub fn interface_request(name: &str) -> libc::ifreq {
    // SAFETY: `ifreq` is plain data, for which all zeros are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let room = &mut request.ifr_name[..libc::IFNAMSIZ - 1];
    for (to, from) in room.iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    request
}

/// Turns the negative result of a system call into the error in `errno`.
pub fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

/// Calls `setsockopt`.
///
/// # Safety
/// `T` must be the type that the option takes, and any pointer in it must be valid.
pub unsafe fn set_option<T>(
    socket: &impl AsFd,
    level: i32,
    name: i32,
    value: &T,
) -> io::Result<()> {
    let fd = socket.as_fd().as_raw_fd();
    let length = size_of::<T>() as u32;
    // SAFETY: the kernel reads `length` bytes of `value`; the caller answers for what they hold.
    let result = unsafe { libc::setsockopt(fd, level, name, (&raw const *value).cast(), length) };
    check(result).map(drop)
}
