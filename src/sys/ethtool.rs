//! Sets a network device's offloads and reads the state of its link, as `ethtool` does.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use super::{check, interface_request};

/// An offload that can be switched. Each value is the command of `linux/ethtool.h` that sets it.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum OffloadFeature {
    /// Checksum offload for sending. Without it a device can do no segmentation offload either.
    TransmitChecksums = 0x17,
    Gro = 0x2c,
}

/// Switches an offload of a device in the calling thread's network namespace.
pub fn set(device: &str, offload: OffloadFeature, on: bool) -> io::Result<()> {
    let request = interface_request(device);
    command(&any_socket()?, request, offload as u32, on.into()).map(drop)
}

/// The speed of a device's link in bits a second, if its driver knows it.
pub fn speed(device: &str) -> io::Result<Option<u64>> {
    const GET_SETTINGS: u32 = 0x01;
    // `struct ethtool_cmd` has 11 words. The low and the high half of the speed, in Mbit/s, are the
    // first two bytes of these two.
    const SPEED_AT: [usize; 2] = [3, 7];
    // Drivers report an unknown speed as any of these.
    const UNKNOWN: [u32; 3] = [0, 0xffff, u32::MAX];
    let mut settings = [0; 11];
    settings[0] = GET_SETTINGS;
    let socket = any_socket()?;
    let mut request = interface_request(device);
    request.ifr_ifru.ifru_data = settings.as_mut_ptr().cast();
    // SAFETY: the kernel reads one `ifreq`, and writes the `ethtool_cmd` that it points to.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    let [low, high] = SPEED_AT.map(|at| {
        let [first, second, ..] = settings[at].to_ne_bytes();
        u32::from(u16::from_ne_bytes([first, second]))
    });
    let megabits = high << 16 | low;
    if UNKNOWN.contains(&megabits) {
        return Ok(None);
    }
    Ok(Some(u64::from(megabits) * 1_000_000))
}

/// Requests about devices can be made on a socket of any kind.
fn any_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::DGRAM, None)
}

/// Runs a command that takes or gives one word.
fn command(socket: &Socket, mut request: libc::ifreq, code: u32, value: u32) -> io::Result<u32> {
    let fd = socket.as_raw_fd();
    let mut words = [code, value];
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the kernel reads one `ifreq`, and reads or writes the two words of the
    // `ethtool_value` that it points to.
    check(unsafe { libc::ioctl(fd, libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(words[1])
}
