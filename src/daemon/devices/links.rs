//! What more than one part of the daemon needs to know of its devices.

use std::io;

use dpillar_sys::netlink::{Device, Netlink};
use rtnetlink::LinkUnspec;

/// The MTUs that the daemon works with. A NIC with a larger MTU is used up to the maximum. The
/// minimum leaves room for IPv4's 576 bytes.
pub const MTU_RANGE: std::ops::RangeInclusive<u32> = 600..=16384;
/// The `ifalias` of every device that the daemon makes. The Debian package finds the devices by it
/// when it is removed, whatever their names.
pub const ALIAS: &str = "dpillar";

/// Sets a device up, if it is down.
pub fn bring_up(netlink: &Netlink, device: &Device) -> io::Result<()> {
    if device.up {
        return Ok(());
    }
    netlink.set(LinkUnspec::new_with_index(device.index).up().build())
}

/// Renames a device. Before Linux 6.2 it must be taken down for that, and it is then left down.
pub fn rename(netlink: &Netlink, index: u32, name: &str) -> io::Result<()> {
    let change = || LinkUnspec::new_with_index(index);
    let rename = || netlink.set(change().name(name).build());
    match rename() {
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
            netlink.set(change().down().build())?;
            rename()
        }
        outcome => outcome,
    }
}

/// The TAP device under a host device that is a macvlan, as it is on the kernel path.
pub fn tap_under(netlink: &Netlink, host: &Device) -> io::Result<Option<Device>> {
    match host.link {
        Some(index) if host.kind == "macvlan" && !host.link_is_in_another_namespace => {
            Ok(netlink.device_at(index)?.filter(Device::is_tap))
        }
        _ => Ok(None),
    }
}

/// The device that has a host device's queues: itself, or the TAP under it. `None` for a device
/// that cannot be a host device.
pub fn queue_device(netlink: &Netlink, host: &Device) -> io::Result<Option<Device>> {
    if host.kind == "tun" {
        return Ok(Some(host.clone()));
    }
    tap_under(netlink, host)
}
