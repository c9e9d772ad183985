//! Makes the host device, and repairs it when another program deletes or changes it.
//!
//! The device is identified by the queue that the daemon holds on it, and not by its name, which
//! anybody can change or take.
//!
//! It is a TUN device, or for the kernel path a macvlan on a TAP device, which then has the queue.
//!
//! | file | job |
//! |---|---|
//! | this one | Holds on to the device. |
//! | `open` | Chooses its kind, and makes it. |
//! | `tap` | Makes the TAP and the macvlan. |
//! | `belongings` | Finds what others have put on a TUN device, which rules out replacing it. |
//! | `link`, `addresses` | Restore its link settings and its addresses. |
//! | `isolation` | Says when a gateway's is to lose its carrier. |

mod addresses;
mod belongings;
mod isolation;
mod link;
mod open;
mod tap;

use std::fs::File;
use std::io;

pub use addresses::HostAddresses;
use anyhow::{Context as _, Result};
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::PacketRole;
use dpillar_sys::netlink::{Device, Netlink};
use dpillar_sys::tun;
pub use isolation::Isolation;
use link::WantedLink;
use tracing::warn;

use super::context::DevicesContext;
use super::links::{queue_device, tap_under};
use crate::daemon::log::LogThrottle;

/// The device through which this host's programs reach the fabric.
pub struct HostDevice {
    /// `None` until the device has been made, and after it has gone.
    attached: Option<AttachedHost>,
    /// The kernel has accepted offloads on every queue.
    pub offloads: bool,
    /// The programs are loaded, so the device should have a TAP under it.
    wants_tap: bool,
    /// Why it has none all the same.
    pub why_no_tap: Option<String>,
    /// A device has been attached before, so the next one is a replacement.
    has_existed: bool,
    warned_of_offloads: bool,
    /// The name that the device has had to keep, because another device has taken the configured
    /// one.
    fallback_name: Option<String>,
    /// Limits the log lines about repairs, since a network manager may undo each repair at once.
    repair_lines: LogThrottle,
}

/// A host device whose queues the workers hold.
struct AttachedHost {
    /// The device's state at the last repair.
    device: Device,
    /// The same of the TAP under it, if it is a macvlan.
    tap: Option<Device>,
    /// A second handle on one of the workers' queues.
    queue: File,
    /// The packets from programs that the kernel had dropped when they were last counted.
    drops: u64,
}

impl AttachedHost {
    fn queue_device(&self) -> &Device {
        self.tap.as_ref().unwrap_or(&self.device)
    }
}

impl HostDevice {
    pub fn new(wants_tap: bool) -> Self {
        Self {
            attached: None,
            offloads: false,
            wants_tap,
            why_no_tap: None,
            has_existed: false,
            warned_of_offloads: false,
            fallback_name: None,
            repair_lines: LogThrottle::for_repairs(),
        }
    }

    pub fn device(&self) -> Option<&Device> {
        self.attached.as_ref().map(|attached| &attached.device)
    }

    /// The TAP under the device, if it has one.
    pub fn tap(&self) -> Option<&Device> {
        self.attached.as_ref()?.tap.as_ref()
    }

    /// Reads the device's state afresh. If it or its TAP was deleted or moved to another namespace,
    /// forgets both and returns the index of the one that had the queue.
    pub fn take_if_gone(&mut self, context: &DevicesContext) -> io::Result<Option<u32>> {
        let Some(attached) = &mut self.attached else {
            return Ok(None);
        };
        let netlink = &context.netlink;
        let index = attached.queue_device().index;
        if let Some(device) = netlink.device_at(attached.device.index)?
            && let Some(with_queue) = queue_device(netlink, &device)?
            && with_queue.index == index
            && tun::has_device(&attached.queue)
        {
            attached.tap = with_queue.is_tap().then_some(with_queue);
            attached.device = device;
            return Ok(None);
        }
        // If the device is in another namespace, this has it deleted when the workers close it.
        let _ = tun::set_persistent(&attached.queue, false);
        if let Some(tap) = &attached.tap {
            // Whichever of the two is still here is in the way of the new ones.
            for old in [&attached.device, tap] {
                if netlink
                    .device_at(old.index)?
                    .is_some_and(|it| it.kind == old.kind)
                {
                    netlink.remove(old.index)?;
                }
            }
        }
        self.attached = None;
        Ok(Some(index))
    }

    /// Makes the device if there is none, and restores whatever has been changed. `mtu` is `None`
    /// while there is no NIC to derive it from, and `carrier` says whether the device is to have
    /// one.
    pub fn repair(
        &mut self,
        context: &DevicesContext,
        mtu: Option<u32>,
        carrier: bool,
    ) -> Result<&Device> {
        let netlink = &context.netlink;
        let name = &context.config.host_device;
        let attached = match self.attached.take() {
            Some(attached) => attached,
            None => self.attach(context)?,
        };
        // `ip tuntap del` cannot delete a device that is in use, but clears its persistence.
        let _ = tun::set_persistent(&attached.queue, true);
        let attached = self.attached.insert(attached);
        let (mut device, tap) = (attached.device.clone(), attached.tap.clone());
        let mtu = mtu.unwrap_or(device.mtu);
        if let Some(mut tap) = tap {
            self.repair_link(netlink, &mut tap, &tap::name(name), tap::MTU, carrier)?;
            for address in netlink.addresses(Some(tap.index))? {
                netlink.remove_address(&address)?;
            }
            self.attached.as_mut().context("no host device")?.tap = Some(tap);
        }
        self.repair_link(netlink, &mut device, name, mtu, carrier)?;
        self.note_fallback_name(name, (device.name() != name).then(|| device.name().into()));
        let attached = self.attached.as_mut().context("no host device")?;
        attached.device = device;
        Ok(&attached.device)
    }

    /// Restores one device's link settings. It keeps its present name while another has `name`.
    fn repair_link(
        &mut self,
        netlink: &Netlink,
        device: &mut Device,
        name: &str,
        mtu: u32,
        carrier: bool,
    ) -> Result<()> {
        let is_name_taken = device.name() != name && netlink.device(name)?.is_some();
        let wanted = WantedLink {
            name: if is_name_taken { device.name() } else { name }.into(),
            mtu,
            carrier,
        };
        for change in link::changes(device, &wanted) {
            if let Some(line) = change.apply(netlink, device, name)? {
                self.log_repair(line);
            }
        }
        Ok(())
    }

    /// Counts the packets from programs that the kernel has dropped since the last call.
    pub fn count_drops(&mut self, context: &DevicesContext) {
        if let Some(attached) = &mut self.attached
            && let Ok(Some(device)) = context.netlink.device_at(attached.queue_device().index)
        {
            let before = std::mem::replace(&mut attached.drops, device.stats.tx_dropped);
            let drops = attached.drops.saturating_sub(before) as usize;
            context.counters.role(PacketRole::Originated).add(drops, 0);
            context.counters.dropped(DropReason::HostOverflow, drops);
        }
    }

    /// Makes the device, or takes over the one that an earlier run has left.
    fn attach(&mut self, context: &DevicesContext) -> Result<AttachedHost> {
        let config = &context.config;
        let netlink = &context.netlink;
        let name = &config.host_device;
        let wants_offloads = config.datapath.wants_offloads();
        let opened = open::open(netlink, config, self.wants_tap)?;
        self.why_no_tap = opened.why_no_tap;
        self.offloads = opened.queue.offloads;
        if wants_offloads && !self.offloads && !self.warned_of_offloads {
            self.warned_of_offloads = true;
            warn!("the kernel refuses offloads on {name}: TCP will be slower");
        }
        let device = netlink.device(name)?;
        let device = device.with_context(|| format!("{name} was removed as it was made"))?;
        link::prepare(netlink, device.index)?;
        let tap = tap_under(netlink, &device)?;
        let queue = opened.queue.file.try_clone()?;
        context.datapath.connect_host(opened.queue);
        if std::mem::replace(&mut self.has_existed, true) {
            self.log_repair(format!("{name} was removed, and has been made again"));
        }
        Ok(AttachedHost {
            drops: tap.as_ref().unwrap_or(&device).stats.tx_dropped,
            device,
            tap,
            queue,
        })
    }

    /// Logs once that another device has taken the configured `name`. Traffic still passes under
    /// the `fallback`.
    fn note_fallback_name(&mut self, name: &str, fallback: Option<String>) {
        if let Some(present) = &fallback
            && fallback != self.fallback_name
        {
            self.log_repair(format!(
                "{name} was renamed {present}, and its name is taken: carrying on as {present}"
            ));
        }
        self.fallback_name = fallback;
    }

    fn log_repair(&mut self, line: String) {
        if self.repair_lines.allow() {
            warn!("{line}");
        }
    }
}
