//! Turns a network device's offloads on and off, as `ethtool -K` does.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use super::{check, interface_request};

/// The numbers are the commands of `linux/ethtool.h`.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Offload {
    /// Without it a device can do no segmentation offload either.
    TransmitChecksums = 0x17,
    Gro = 0x2c,
}

/// Acts on a device in the calling thread's network namespace.
pub fn set(device: &str, offload: Offload, on: bool) -> io::Result<()> {
    let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    let mut command = [offload as u32, on.into()];
    let mut request = interface_request(device);
    request.ifr_ifru.ifru_data = command.as_mut_ptr().cast();
    // SAFETY: the kernel reads one `ifreq`, and the two words of `ethtool_value` that it points to.
    let result =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    check(result).map(drop)
}
