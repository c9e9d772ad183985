//! The `ioctl` requests that set up a multi-queue TUN or TAP device. Each open file is one queue.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::anyhow;

use crate::call::{check, interface_request};

pub const PATH: &str = "/dev/net/tun";

/// Checksum offload and TCP segmentation offload, for [`set_offloads`].
pub const TCP_OFFLOADS: u32 = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;
/// UDP segmentation offload, which Linux has since 6.2.
pub const UDP_OFFLOADS: u32 = libc::TUN_F_USO4 | libc::TUN_F_USO6;

/// Segmentation offload for tunnels over UDP, with and without their checksum, since Linux 6.17.
pub const TUNNEL_OFFLOADS: u32 = 0x80 | 0x100;

/// Opens a non-blocking handle that belongs to no device yet.
pub fn open() -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true);
    options.custom_flags(libc::O_NONBLOCK).open(PATH)
}

/// Makes `file` a queue of the device `name`, which is made if need be. Every packet then has an
/// offload header in front of it.
pub fn attach(file: &File, name: &str, is_tap: bool) -> io::Result<()> {
    let kind = if is_tap { libc::IFF_TAP } else { libc::IFF_TUN };
    let flags = kind | libc::IFF_NO_PI | libc::IFF_VNET_HDR | libc::IFF_MULTI_QUEUE;
    request_with_flags(file, libc::TUNSETIFF, name, flags)
}

/// Stops the kernel from handing packets to this queue. It can still be written to.
pub fn detach(file: &File) -> io::Result<()> {
    request_with_flags(file, libc::TUNSETQUEUE, "", libc::IFF_DETACH_QUEUE)
}

/// A persistent device, with its addresses, outlives its last queue.
pub fn set_persistent(file: &File, persistent: bool) -> io::Result<()> {
    request_with_value(file, libc::TUNSETPERSIST, persistent.into())
}

/// Makes this process's user the device's owner. Anyone who can open [`PATH`] may attach a queue to
/// a device that has no owner, and so read and forge its packets. With an owner, only that user or
/// a process with CAP_NET_ADMIN may.
pub fn take_ownership(file: &File) -> io::Result<()> {
    request_with_value(file, libc::TUNSETOWNER, nix::unistd::geteuid().as_raw())
}

/// False once the queue's device has been deleted.
pub fn has_device(file: &File) -> bool {
    let asked = request_with_flags(file, libc::TUNGETIFF, "", 0);
    !asked.is_err_and(|error| error.raw_os_error() == Some(libc::EBADFD))
}

/// Sets the length of the offload header in front of each packet.
pub fn set_header_len(file: &File, bytes: usize) -> io::Result<()> {
    let bytes = bytes as libc::c_int;
    // SAFETY: the request reads one integer.
    check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETVNETHDRSZ, &raw const bytes) })
        .map(drop)
}

/// Tells the kernel which offloads the reader of the device handles.
pub fn set_offloads(file: &File, offloads: u32) -> io::Result<()> {
    request_with_value(file, libc::TUNSETOFFLOAD, offloads)
}

fn request_with_value(file: &File, code: libc::Ioctl, value: u32) -> io::Result<()> {
    // SAFETY: each request that comes here takes its argument by value.
    check(unsafe { libc::ioctl(file.as_raw_fd(), code, value as usize) }).map(drop)
}

fn request_with_flags(file: &File, code: libc::Ioctl, name: &str, flags: i32) -> io::Result<()> {
    let mut request = interface_request(name);
    request.ifr_ifru.ifru_flags = flags as i16;
    // SAFETY: each request that comes here reads and writes one `ifreq`.
    check(unsafe { libc::ioctl(file.as_raw_fd(), code, &raw mut request) }).map(drop)
}

/// Names the cause and the cure of a failure to open the TUN device.
pub fn explain(error: io::Error, name: &str) -> anyhow::Error {
    let cure = match (error.kind(), error.raw_os_error()) {
        (ErrorKind::NotFound, _) | (_, Some(libc::ENODEV | libc::ENXIO)) => {
            format!("{PATH} is missing: run `modprobe tun`, or give a container `--device {PATH}`")
        }
        (ErrorKind::PermissionDenied, _) => format!(
            "{PATH} may not be used: give it its usual mode with `chmod 666 {PATH}`, or give a container `--device {PATH}`"
        ),
        (ErrorKind::InvalidInput | ErrorKind::ResourceBusy, _) => {
            "another kind of device has that name: remove it, or change host.name".into()
        }
        _ => return anyhow!("cannot make the device {name}: {error}"),
    };
    anyhow!("cannot make the device {name}: {cure} ({error})")
}
