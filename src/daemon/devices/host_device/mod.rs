//! Makes the host device, and repairs it when another program deletes or changes it.
//!
//! The device is identified by the queue that the daemon holds on it, and not by its name, which
//! anybody can change or take.
//!
//! This file makes the device and holds on to it. `link` restores its link settings, `addresses`
//! keeps its addresses, and `isolation` says when a gateway's is to lose its carrier.

mod addresses;
mod isolation;
mod link;

use std::fs::File;
use std::io;

pub use addresses::HostAddresses;
use anyhow::{Context as _, Result};
use dpillar_datapath::host::{self, HostKind};
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::PacketRole;
use dpillar_sys::netlink::Device;
use dpillar_sys::tun;
pub use isolation::Isolation;
use link::WantedLink;
use tracing::warn;

use super::context::DevicesContext;
use crate::daemon::log::LogThrottle;

/// The TUN device through which this host's programs reach the fabric.
pub struct HostDevice {
    /// `None` until the device has been made, and after it has gone.
    attached: Option<AttachedHost>,
    /// The kernel has accepted offloads on every queue.
    pub offloads: bool,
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
    /// A second handle on one of the workers' queues.
    queue: File,
    /// The packets from programs that the kernel had dropped when they were last counted.
    drops: u64,
}

impl HostDevice {
    pub fn new() -> Self {
        Self {
            attached: None,
            offloads: false,
            has_existed: false,
            warned_of_offloads: false,
            fallback_name: None,
            repair_lines: LogThrottle::for_repairs(),
        }
    }

    pub fn device(&self) -> Option<&Device> {
        self.attached.as_ref().map(|attached| &attached.device)
    }

    /// Reads the device's state afresh. If it was deleted or moved to another namespace, forgets it
    /// and returns its index.
    pub fn take_if_gone(&mut self, context: &DevicesContext) -> io::Result<Option<u32>> {
        let Some(attached) = &mut self.attached else {
            return Ok(None);
        };
        let index = attached.device.index;
        if let Some(device) = context.netlink.device_at(index)?
            && device.kind == "tun"
            && tun::has_device(&attached.queue)
        {
            attached.device = device;
            return Ok(None);
        }
        // If the device is in another namespace, this has it deleted when the workers close it.
        let _ = tun::set_persistent(&attached.queue, false);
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
        let mut device = self.attached.insert(attached).device.clone();
        let is_name_taken = device.name() != name && netlink.device(name)?.is_some();
        let wanted = WantedLink {
            name: if is_name_taken { device.name() } else { name }.into(),
            mtu: mtu.unwrap_or(device.mtu),
            carrier,
        };
        self.note_fallback_name(name, is_name_taken.then(|| wanted.name.clone()));
        for change in link::changes(&device, &wanted) {
            if let Some(line) = change.apply(netlink, &mut device, name)? {
                self.log_repair(line);
            }
        }
        let attached = self.attached.as_mut().context("no host device")?;
        attached.device = device;
        Ok(&attached.device)
    }

    /// Counts the packets from programs that the kernel has dropped since the last call.
    pub fn count_drops(&mut self, context: &DevicesContext) {
        if let Some(attached) = &mut self.attached
            && let Ok(Some(device)) = context.netlink.device_at(attached.device.index)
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
        let opened = host::open(name, HostKind::Tun, wants_offloads);
        let opened = opened.map_err(|error| tun::explain(error, name))?;
        self.offloads = opened.offloads;
        if wants_offloads && !self.offloads && !self.warned_of_offloads {
            self.warned_of_offloads = true;
            warn!("the kernel refuses offloads on {name}: TCP will be slower");
        }
        let device = netlink.device(name)?;
        let device = device.with_context(|| format!("{name} was removed as it was made"))?;
        link::prepare(netlink, device.index)?;
        let queue = opened.file.try_clone()?;
        context.datapath.connect_host(opened);
        if std::mem::replace(&mut self.has_existed, true) {
            self.log_repair(format!("{name} was removed, and has been made again"));
        }
        Ok(AttachedHost {
            drops: device.stats.tx_dropped,
            device,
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
