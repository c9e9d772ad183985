//! Keeps the host device as it should be: there, up, and with its MTU, addresses and routes.

use std::io::{self, ErrorKind};

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::address::AddressFlags;
use rtnetlink::packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, LinkAttribute, LinkMessage,
};

use super::Daemon;
use crate::config::Config;
use crate::datapath::host;
use crate::datapath::offload::Merging;
use crate::metrics::HostStatus;
use crate::netlink::{Address, Device};
use crate::sys::tun;

/// Reads that the kernel holds for each worker.
const QUEUE_LENGTH: u32 = 1000;
/// The Debian package finds the daemon's devices by this when it is removed, whatever their names.
pub const ALIAS: &str = "dpillar";

#[derive(Default)]
pub struct Host {
    pub status: HostStatus,
    pub problem: Option<String>,
    /// As it was at the last repair.
    pub device: Option<Device>,
    /// Every address that it can have is usable.
    pub ready: bool,
    /// The device that the workers are attached to, and how many packets it had dropped when last
    /// looked at.
    attached: Option<(u32, u64)>,
    warned_of_ipv6: bool,
    warned_of_offloads: bool,
}

impl Host {
    /// Puts right whatever is not. `mtu` is `None` while there is no NIC to take it from.
    pub async fn repair(&mut self, daemon: &Daemon, mtu: Option<u32>) -> Result<()> {
        self.ready = false;
        let (config, netlink) = (daemon.config(), &daemon.netlink);
        let name = &config.host_name;
        let found = netlink.device(name).await?;
        let known = self.attached.map(|(index, _)| index);
        let device = match found.filter(|device| Some(device.index) == known) {
            Some(device) => device,
            None => self.attach(daemon, &config).await?,
        };
        let (index, mtu) = (device.index, mtu.unwrap_or(device.mtu));
        if !device.up || device.mtu != mtu {
            let change = LinkUnspec::new_with_index(index).mtu(mtu).up().build();
            let changed = netlink.set(change).await;
            changed.with_context(|| format!("cannot bring {name} up with an MTU of {mtu}"))?;
        }
        (self.status.name, self.status.mtu) = (name.clone(), mtu);
        self.device = Some(Device { mtu, ..device });
        let tentative = self.set_addresses(daemon, &config, index).await?;
        self.ready = !tentative;
        self.set_routes(daemon, &config, index).await
    }

    /// Packets from programs that the kernel has dropped since the last call.
    pub fn take_drops(&mut self, device: &Device) -> u64 {
        let attached = self.attached.as_mut().filter(|it| it.0 == device.index);
        let total = device.stats.tx_dropped;
        attached.map_or(0, |it| {
            total.saturating_sub(std::mem::replace(&mut it.1, total))
        })
    }

    async fn attach(&mut self, daemon: &Daemon, config: &Config) -> Result<Device> {
        let (name, wanted) = (&config.host_name, config.datapath.wants_offloads());
        let queues = host::open(name, config.datapath.workers, wanted);
        let queues = queues.map_err(|error| explain(error, name))?;
        self.status.offloads = queues.iter().all(|queue| queue.merging != Merging::Off);
        if wanted && !self.status.offloads && !std::mem::replace(&mut self.warned_of_offloads, true)
        {
            tracing::warn!("the kernel refuses offloads on {name}: TCP will be slower");
        }
        daemon.datapath.connect_host(queues);
        let device = daemon.netlink.device(name).await?;
        let device = device.with_context(|| format!("{name} was removed as it was made"))?;
        if self.attached.is_some() {
            tracing::warn!("{name} was removed, and has been made again");
        }
        self.attached = Some((device.index, device.stats.tx_dropped));
        let plain = LinkUnspec::new_with_index(device.index).multicast(false);
        let alias = LinkAttribute::IfAlias(ALIAS.into());
        let marked = plain.txqueuelen(QUEUE_LENGTH).append_extra_attribute(alias);
        daemon.netlink.set(marked.build()).await?;
        // This fails if the kernel has no IPv6, which is reported with the address.
        let _ = daemon.netlink.set(without_link_local(device.index)).await;
        Ok(device)
    }

    /// Returns whether an address is not usable yet.
    async fn set_addresses(
        &mut self,
        daemon: &Daemon,
        config: &Config,
        index: u32,
    ) -> Result<bool> {
        let (addressing, netlink) = (config.addressing, &daemon.netlink);
        let pairs = addressing
            .addresses(config.identity)
            .zip(addressing.prefixes());
        let wanted = pairs.map(|(address, prefix)| IpNet::new(address, prefix.prefix_len()));
        let wanted: Vec<_> = wanted.collect::<Result<_, _>>()?;
        let mut present = netlink.addresses().await?;
        present.retain(|address| address.index == index);
        // The flag tells an address of an earlier identity from one that an operator added.
        let stale = |it: &mut Address| {
            it.flags.contains(AddressFlags::Noprefixroute) && !wanted.contains(&it.net)
        };
        for address in present.extract_if(.., stale).collect::<Vec<_>>() {
            netlink.remove_address(address).await?;
        }
        self.status.addresses.clear();
        let mut tentative = false;
        for &net in &wanted {
            if let Some(address) = present.iter().find(|address| address.net == net) {
                tentative |= address.flags.contains(AddressFlags::Tentative);
            } else if let Err(error) = netlink.add_address(index, net).await {
                let cause = format!("cannot give {} the address {net}", config.host_name);
                if net.addr().is_ipv4() || wanted.len() == 1 {
                    return Err(error).context(cause);
                }
                if !std::mem::replace(&mut self.warned_of_ipv6, true) {
                    tracing::warn!(%error, "{cause}: IPv6 is disabled, or the MTU is below 1280; carrying IPv4 alone");
                }
                continue;
            } else {
                tentative |= net.addr().is_ipv6();
            }
            self.status.addresses.push(net.addr());
        }
        Ok(tentative)
    }

    async fn set_routes(&self, daemon: &Daemon, config: &Config, index: u32) -> Result<()> {
        let routes = config.routes.iter().filter(|it| it.via != config.identity);
        let prefixes = config.addressing.prefixes();
        let mut wanted: Vec<_> = prefixes.chain(routes.map(|route| route.prefix)).collect();
        let addresses = &self.status.addresses;
        wanted.retain(|net| {
            addresses
                .iter()
                .any(|it| it.is_ipv4() == net.addr().is_ipv4())
        });
        let present = daemon.netlink.routes(index).await?;
        let mut outcome = Ok(());
        for &prefix in present.iter().filter(|prefix| !wanted.contains(prefix)) {
            let removed = daemon.netlink.remove_route(index, prefix).await;
            outcome = outcome.and(removed.context(format!("cannot remove the route to {prefix}")));
        }
        for &prefix in wanted.iter().filter(|prefix| !present.contains(prefix)) {
            let added = daemon.netlink.add_route(index, prefix).await;
            outcome = outcome.and(added.context(format!("cannot add a route to {prefix}")));
        }
        outcome
    }
}

/// The change that keeps a device from getting an IPv6 link-local address, and so from sending
/// router solicitations.
pub fn without_link_local(index: u32) -> LinkMessage {
    let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
    let attribute = LinkAttribute::AfSpecUnspec(vec![mode]);
    let change = LinkUnspec::new_with_index(index);
    change.append_extra_attribute(attribute).build()
}

/// Names the cause and the cure of a failure to open the TUN device.
pub fn explain(error: io::Error, name: &str) -> anyhow::Error {
    let path = tun::PATH;
    let cure = match (error.kind(), error.raw_os_error()) {
        (ErrorKind::NotFound, _) | (_, Some(libc::ENODEV | libc::ENXIO)) => {
            format!("{path} is missing: run `modprobe tun`, or give a container `--device {path}`")
        }
        (ErrorKind::PermissionDenied, _) => format!(
            "{path} may not be used: give it its usual mode with `chmod 666 {path}`, or give a container `--device {path}`"
        ),
        (ErrorKind::InvalidInput | ErrorKind::ResourceBusy, _) => {
            "another kind of device has that name: remove it, or change host.name".into()
        }
        _ => return anyhow!("cannot make the device {name}: {error}"),
    };
    anyhow!("cannot make the device {name}: {cure} ({error})")
}
