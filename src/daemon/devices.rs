//! Follows the kernel's devices. Any news leads to a fresh look at all of them, so a missed or
//! overrun notification costs nothing.

use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::{FutureExt, Stream, StreamExt};
use rtnetlink::MulticastGroup::{Ipv4Ifaddr, Ipv4Route, Ipv6Ifaddr, Ipv6Route, Link};
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::Daemon;
use super::host::Host;
use super::kernel::KernelPath;
use super::nics::{Attached, MTU_RANGE};
use crate::config::Selector;
use crate::netlink;
use crate::topology::Port;
use crate::wire::HEADER_LEN;

/// The least time between two looks, however much news there is.
const REST: Duration = Duration::from_millis(5);
/// Catches what the kernel does not announce, such as IPv6 being enabled, and retries failures.
const PATROL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Devices {
    pub nics: [Attached; 2],
    pub host: Host,
    pub kernel: KernelPath,
}

/// Subscribes to the kernel's news. Do so before the first look.
pub fn subscribe() -> Result<impl Stream<Item = NetlinkPayload<Message>> + Unpin> {
    let groups = [Link, Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Route, Ipv6Route];
    let (connection, _, messages) = rtnetlink::new_multicast_connection(&groups)?;
    tokio::spawn(connection);
    let matters = |news: &NetlinkPayload<Message>| match news {
        NetlinkPayload::InnerMessage(Message::NewRoute(_)) => false,
        NetlinkPayload::InnerMessage(Message::DelRoute(route)) => netlink::is_own(route),
        _ => true,
    };
    let news = messages.map(|(message, _)| message.payload);
    Ok(news.filter(move |news| std::future::ready(matters(news))))
}

/// Runs until netlink fails.
pub async fn follow(
    daemon: &Daemon,
    mut news: impl Stream<Item = NetlinkPayload<Message>> + Unpin,
) -> Result<()> {
    loop {
        let first = tokio::select! {
            item = news.next() => match item {
                None => bail!("the kernel's notifications have stopped"),
                item => item,
            },
            () = daemon.reconfigured.notified() => None,
            () = tokio::time::sleep(PATROL) => None,
        };
        let mut devices = daemon.devices.lock().await;
        let rest = std::iter::from_fn(|| news.next().now_or_never().flatten());
        for item in first.into_iter().chain(rest) {
            if let NetlinkPayload::InnerMessage(Message::DelLink(link)) = item
                && link.header.interface_family == AddressFamily::Unspec
            {
                let nics = devices.nics.iter_mut();
                nics.for_each(|nic| nic.note_removal(link.header.index));
                devices.kernel.note_removal(link.header.index);
            }
        }
        let outcome = devices.look(daemon).await;
        devices.host.problem = outcome.err().map(|error| format!("{error:#}"));
        drop(devices);
        tokio::time::sleep(REST).await;
    }
}

impl Devices {
    /// A NIC that cannot be used is no error, but a problem of its port.
    pub async fn look(&mut self, daemon: &Daemon) -> Result<()> {
        let (selectors, netlink) = (&daemon.config().interfaces, &daemon.netlink);
        let devices = netlink.devices().await?;
        let addresses = match selectors.iter().any(|it| matches!(it, Selector::Subnet(_))) {
            true => netlink.addresses().await?,
            false => Vec::new(),
        };
        let found = [0, 1].map(|at| self.nics[at].find(&selectors[at], &devices, &addresses));
        let twin = matches!(&found, [Some(left), Some(right)] if left.index == right.index);
        let mtus = found.iter().flatten().map(|device| device.mtu);
        let mtu = mtus.filter(|mtu| mtu >= MTU_RANGE.start()).min();
        let mtu = mtu.map(|mtu| mtu.min(*MTU_RANGE.end()) - HEADER_LEN as u32);
        // At the start, no neighbour is invited to send before there is a host to deliver to.
        // Later, the kernel programs must not be sent to a host device that has been deleted.
        let host = self.host.device.as_ref().map(|device| device.index);
        let deleted = host.is_some_and(|host| devices.iter().all(|it| it.index != host));
        if self.host.status.name.is_empty() || deleted {
            self.host.repair(daemon, mtu).await?;
        }
        // Nor before the kernel programs are in place: attaching XDP can reset a NIC.
        let usable = |nic: &&netlink::Device| !twin && nic.mac.is_some();
        let nics = found.each_ref().map(|nic| nic.as_ref().filter(usable));
        self.kernel
            .follow(daemon, &self.host, nics, &devices)
            .await?;
        for (port, device) in Port::BOTH.into_iter().zip(found) {
            let nic = &mut self.nics[port.index()];
            nic.follow(daemon, port, device, twin).await?;
        }
        self.host.repair(daemon, mtu).await
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        let ports = Port::BOTH.into_iter().zip(&self.nics);
        let nics =
            ports.filter_map(|(port, nic)| Some(format!("{port}: {}", nic.problem.as_ref()?)));
        self.host.problem.clone().into_iter().chain(nics)
    }
}
