//! Keeps the host device's carrier from one run of the daemon to the next.
//!
//! The device loses its carrier when its last queue is closed, and routing daemons and network
//! managers then take a restart for a failure. So a daemon that stops gracefully passes on its
//! spare queue, to systemd's file descriptor store or else to a short-lived process (see
//! [`hold_carrier`]). The next daemon opens a spare queue of its own before either of them closes
//! the old one.

pub mod hold_carrier;

use std::path::Path;

use dpillar_datapath::host::{self, HostKind};
use dpillar_sys::netlink::{Device, Netlink};
use tracing::warn;

use super::devices::links::queue_device;
use super::systemd::Notifier;

/// Whether some process reads packets from this TUN or TAP device. The carrier alone does not tell,
/// since a spare queue keeps it, and an isolated gateway drops it.
pub fn is_in_use(device: &Device) -> bool {
    device
        .tun_queues
        .map_or(device.carrier, |queues| queues > 0)
}

/// Takes over the carrier of the device `name`, if it is being kept for this daemon. A failure
/// costs only the carrier, and whatever caused it is reported when the device is opened.
pub fn take_over(netlink: &Netlink, name: &str) {
    if let Ok(Some(host)) = netlink.device(name)
        && let Ok(Some(device)) = queue_device(netlink, &host)
        && device.carrier
        && !is_in_use(&device)
    {
        let kind = if device.index == host.index {
            HostKind::Tun
        } else {
            HostKind::Tap
        };
        let _ = host::open_spare(device.name(), kind);
    }
}

/// Passes the spare queue on. Call it once the control socket's file is gone. It blocks for as long
/// as systemd does not read its socket.
pub fn pass_on(notifier: &Notifier, control_socket: &Path) {
    let Some(queue) = host::take_spare() else {
        return;
    };
    // systemd kills every process of a service that stops, so a child would not last there.
    if notifier.is_listening() {
        notifier.store(queue);
    } else if let Err(error) = hold_carrier::spawn(queue, control_socket) {
        warn!("the host device will have no carrier until the next start: {error}");
    }
}
