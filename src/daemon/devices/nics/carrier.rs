//! Notices a lost carrier sooner than the kernel announces it, by polling as bonding's `miimon`
//! does.
//!
//! A driver clears the carrier flag at once, but the kernel's link watch sends the notifications of
//! most devices at most once a second, for the whole machine (`net/core/link_watch.c`).
//!
//! Where it can, the control thread polls a [`CarrierCounter`]. Otherwise the devices thread asks
//! netlink for the same count.

use std::io;
use std::time::Instant;

use dpillar_sys::netlink::{Device, Netlink};
use dpillar_topology::PerPort;

use crate::daemon::control::{CarrierCounter, Command, POLL_PERIOD};
use crate::daemon::devices::context::DevicesContext;

/// How far down a stack such as a macvlan on a VLAN on a NIC is followed.
const MAX_DEPTH: usize = 4;

/// Arranges the polling of both NICs' carriers, and does the part that needs netlink.
pub struct CarrierPoll {
    /// The devices to ask netlink about, as the last pass found them: those that had a carrier, but
    /// no readable [`CarrierCounter`].
    watched: Vec<Device>,
    /// The time of the next poll.
    due: Instant,
}

impl CarrierPoll {
    pub fn new() -> Self {
        Self {
            watched: Vec::new(),
            due: Instant::now(),
        }
    }

    /// Replaces the devices that are polled. Each must have a carrier.
    pub fn watch(
        &mut self,
        context: &DevicesContext,
        devices: PerPort<Option<&Device>>,
    ) -> anyhow::Result<()> {
        self.watched.clear();
        let counters = devices.map(|device| {
            let device = device?;
            let counter = CarrierCounter::open(device);
            if counter.is_none() {
                self.watched.push(device.clone());
            }
            counter
        });
        context
            .control
            .tell_blocking(Command::PollCarriers(counters))
    }

    /// The time of the next poll, or `None` if the devices thread has nothing to poll.
    pub fn deadline(&self) -> Option<Instant> {
        (!self.watched.is_empty()).then_some(self.due)
    }

    /// Polls, if that is due. Returns whether a carrier has been lost.
    pub fn is_lost(&mut self, netlink: &Netlink, now: Instant) -> bool {
        if now < self.due {
            return false;
        }
        self.due = now + POLL_PERIOD;
        self.watched.iter().any(|before| {
            let present = netlink.device_at(before.index);
            matches!(present, Ok(Some(after)) if has_changed(before, &after))
        })
    }
}

/// Whether a carrier has come or gone between two readings of a device, however briefly.
pub fn has_changed(before: &Device, after: &Device) -> bool {
    (before.index, before.carrier_changes) != (after.index, after.carrier_changes)
}

/// The device that a NIC's carrier comes from: the NIC itself, or the one at the bottom of its
/// stack. A VLAN learns of a loss only when the kernel announces it.
pub fn source(netlink: &Netlink, nic: &Device) -> io::Result<Device> {
    let mut device = nic.clone();
    for _ in 0..MAX_DEPTH {
        // A veth's `link` is its peer, and not a device below it.
        let is_stacked = device.kind != "veth" && !device.link_is_in_another_namespace;
        if is_stacked
            && let Some(index) = device.link
            && index != device.index
            && let Some(below) = netlink.device_at(index)?
        {
            device = below;
        } else {
            break;
        }
    }
    Ok(device)
}

/// Whether the kernel may delay its notification of this device's carrier, so that it must be
/// polled. The link watch delays no event of a device that is linked to another index, as a veth
/// normally is. A lab of hundreds of daemons therefore polls nothing.
pub fn is_announced_late(device: &Device) -> bool {
    device.link.is_none_or(|link| link == device.index)
}
