//! Sets a network device's offloads and reads the state of its link, as `ethtool` does.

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

/// Asks drivers for the state of their links, in the network namespace that it was made in.
pub struct LinkProbe(Socket);

/// Acts on a device in the calling thread's network namespace.
pub fn set(device: &str, offload: Offload, on: bool) -> io::Result<()> {
    let request = interface_request(device);
    command(&any_socket()?, request, offload as u32, on.into()).map(drop)
}

/// The speed of a device's link in bits a second, if its driver knows it.
pub fn speed(device: &str) -> io::Result<Option<u64>> {
    const GET_SETTINGS: u32 = 0x01;
    // `struct ethtool_cmd` has 44 bytes. The two halves of the speed, in Mbit/s, begin these words.
    const SPEED_AT: [usize; 2] = [3, 7];
    let mut settings = [0; 11];
    settings[0] = GET_SETTINGS;
    let (socket, mut request) = (any_socket()?, interface_request(device));
    request.ifr_ifru.ifru_data = settings.as_mut_ptr().cast();
    // SAFETY: the kernel reads one `ifreq`, and writes the `ethtool_cmd` that it points to.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    let [low, high] = SPEED_AT.map(|at| {
        let [first, second, ..] = settings[at].to_ne_bytes();
        u32::from(u16::from_ne_bytes([first, second]))
    });
    let known = Some(high << 16 | low).filter(|speed| ![0, 0xffff, u32::MAX].contains(speed));
    Ok(known.map(|megabits| u64::from(megabits) * 1_000_000))
}

impl LinkProbe {
    pub fn new() -> io::Result<Self> {
        any_socket().map(Self)
    }

    /// What `ethtool` shows as "Link detected", for the device of this index.
    pub fn has_link(&self, index: u32) -> io::Result<bool> {
        const GET_LINK: u32 = 0x0a;
        let (fd, mut request) = (self.0.as_raw_fd(), interface_request(""));
        request.ifr_ifru.ifru_ifindex = index as i32;
        // SAFETY: the kernel reads one `ifreq`, and writes it back with the device's name.
        check(unsafe { libc::ioctl(fd, libc::SIOCGIFNAME as _, &raw mut request) })?;
        command(&self.0, request, GET_LINK, 0).map(|link| link != 0)
    }
}

/// Requests about devices can be made on a socket of any kind.
fn any_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::DGRAM, None)
}

/// Runs a command that takes or gives one word.
fn command(socket: &Socket, mut request: libc::ifreq, code: u32, value: u32) -> io::Result<u32> {
    let (fd, mut words) = (socket.as_raw_fd(), [code, value]);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the kernel reads one `ifreq`, and reads or writes the two words of the `ethtool_value`
    // that it points to.
    check(unsafe { libc::ioctl(fd, libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(words[1])
}
