//! Makes the host device, and repairs it when another program deletes it, renames it, enslaves it,
//! takes it down or changes its MTU.
//!
//! The device is identified by the queue that the daemon holds on it, and not by its name, which
//! anybody can change or take.

use std::fs::File;
use std::io;

use anyhow::{Context as _, Result};
use dpillar_datapath::host;
use dpillar_datapath::offload::MergeMode;
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::PacketRole;
use dpillar_sys::netlink::{Device, Netlink, attribute};
use dpillar_sys::tun;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_core::DefaultNla;
use rtnetlink::packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, LinkAttribute, LinkMessage,
};
use tracing::warn;

use super::DevicesContext;
use crate::daemon::log::LogThrottle;

/// The device's `txqueuelen`: the packets that the kernel holds for each worker to read.
const QUEUE_LENGTH: u32 = 1000;
/// The `ifalias` of every device that the daemon makes. The Debian package finds the devices by it
/// when it is removed, whatever their names.
pub const ALIAS: &str = "dpillar";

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
        let name = &context.config().host_device;
        let attached = match self.attached.take() {
            Some(attached) => attached,
            None => self.attach(context)?,
        };
        // `ip tuntap del` cannot delete a device that is in use, but clears its persistence.
        let _ = tun::set_persistent(&attached.queue, true);
        let mut device = self.attached.insert(attached).device.clone();
        let index = device.index;
        let mtu = mtu.unwrap_or(device.mtu);
        let change = || LinkUnspec::new_with_index(index);
        if device.name() != name {
            self.restore_name(netlink, &mut device, name)?;
        }
        if let Some(kind) = device.master_kind.take() {
            let freed = netlink.set(change().nocontroller().build());
            freed.with_context(|| format!("cannot take {name} out of its {kind}"))?;
            self.log_repair(format!(
                "{name} was put in a {kind}, and has been taken out"
            ));
            device.up = false;
        }
        // On most devices a length of 0 means "no qdisc", but a TUN device then drops every packet.
        if device.txqueuelen == 0 {
            let changed = netlink.set(change().txqueuelen(QUEUE_LENGTH).build());
            changed.with_context(|| format!("cannot give {name} a queue"))?;
            self.log_repair(format!(
                "{name} was given a txqueuelen of 0, which passes nothing, and has {QUEUE_LENGTH} again"
            ));
        }
        if !device.up || device.carrier != carrier || device.mtu != mtu {
            let carrier = LinkAttribute::Carrier(carrier.into());
            let usable = change().mtu(mtu).up().append_extra_attribute(carrier);
            let changed = netlink.set(usable.build());
            changed.with_context(|| format!("cannot bring {name} up with an MTU of {mtu}"))?;
        }
        let attached = self.attached.as_mut().context("no host device")?;
        attached.device = Device {
            mtu,
            carrier,
            ..device
        };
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
        let config = context.config();
        let netlink = &context.netlink;
        let name = &config.host_device;
        let wants_offloads = config.datapath.wants_offloads();
        let queues = host::open(name, config.datapath.workers, wants_offloads);
        let queues = queues.map_err(|error| tun::explain(error, name))?;
        self.offloads = queues.iter().all(|queue| queue.merging != MergeMode::Off);
        if wants_offloads && !self.offloads && !self.warned_of_offloads {
            self.warned_of_offloads = true;
            warn!("the kernel refuses offloads on {name}: TCP will be slower");
        }
        let device = netlink.device(name)?;
        let device = device.with_context(|| format!("{name} was removed as it was made"))?;
        let plain = LinkUnspec::new_with_index(device.index).multicast(false);
        let alias = LinkAttribute::IfAlias(ALIAS.into());
        let marked = plain.txqueuelen(QUEUE_LENGTH).append_extra_attribute(alias);
        netlink.set(marked.build())?;
        netlink.set(promoting_secondaries(device.index))?;
        // This fails if the kernel has no IPv6, which is reported with the address.
        let _ = netlink.set(without_link_local(device.index));
        let queue = queues[0].reader.try_clone()?;
        context.datapath.connect_host(queues);
        if std::mem::replace(&mut self.has_existed, true) {
            self.log_repair(format!("{name} was removed, and has been made again"));
        }
        Ok(AttachedHost {
            drops: device.stats.tx_dropped,
            device,
            queue,
        })
    }

    /// Gives the device its configured name back, since firewall rules and the next run depend on
    /// it. If another device has taken that name, traffic still passes under the new one.
    fn restore_name(&mut self, netlink: &Netlink, device: &mut Device, name: &str) -> Result<()> {
        let present = device.name().to_owned();
        if netlink.device(name)?.is_some() {
            if self.fallback_name.replace(present.clone()).as_ref() != Some(&present) {
                self.log_repair(format!(
                    "{name} was renamed {present}, and its name is taken: carrying on as {present}"
                ));
            }
            return Ok(());
        }
        let renamed = rename(netlink, device.index, name);
        renamed.with_context(|| format!("{name} was renamed {present}, and cannot be renamed"))?;
        self.log_repair(format!(
            "{name} was renamed {present}, and has its name back: to rename it, change host.name"
        ));
        device.names = vec![name.into()];
        // The rename may have taken the device down.
        device.up = false;
        self.fallback_name = None;
        Ok(())
    }

    fn log_repair(&mut self, line: String) {
        if self.repair_lines.allow() {
            warn!("{line}");
        }
    }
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

/// The change that turns on a device's `promote_secondaries`. Without that, removing an IPv4
/// address removes the others of its subnet too, which may be an operator's.
fn promoting_secondaries(index: u32) -> LinkMessage {
    const IFLA_INET_CONF: u16 = 1;
    const IPV4_DEVCONF_PROMOTE_SECONDARIES: u16 = 20;
    let setting = attribute(IPV4_DEVCONF_PROMOTE_SECONDARIES, &1u32.to_ne_bytes());
    let ipv4 = attribute(libc::AF_INET as u16, &attribute(IFLA_INET_CONF, &setting));
    let settings = LinkAttribute::Other(DefaultNla::new(libc::IFLA_AF_SPEC, ipv4));
    let change = LinkUnspec::new_with_index(index);
    change.append_extra_attribute(settings).build()
}

/// The change that keeps a device from getting an IPv6 link-local address, and so from sending
/// router solicitations.
pub fn without_link_local(index: u32) -> LinkMessage {
    let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
    let attribute = LinkAttribute::AfSpecUnspec(vec![mode]);
    let change = LinkUnspec::new_with_index(index);
    change.append_extra_attribute(attribute).build()
}
