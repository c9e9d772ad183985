//! The veth pair that the kernel path sends this host's own packets through.
//!
//! Its ends have no offloads for sending, so on the way out the kernel cuts a large packet into
//! segments and finishes their checksums. The inner end has GRO, so on the way in it merges them.

use anyhow::{Context, Result, bail};
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkAttribute};
use rtnetlink::{LinkUnspec, LinkVeth};

use crate::daemon::MTU_RANGE;
use crate::daemon::host::{ALIAS, without_link_local};
use crate::netlink::{Device, Netlink};
use crate::sys::ethtool::{self, Offload};

/// Both ends are made with this address, which tells them from anybody else's devices of the same
/// names. No frame carries it.
const MARK: [u8; 6] = *b"\x02dpilr";

#[derive(Clone)]
pub struct Helper {
    pub inner: Device,
    pub outer: Device,
}

impl Helper {
    /// Makes the pair anew.
    pub async fn create(netlink: &Netlink, host: &Device) -> Result<Self> {
        remove_leftover(netlink, host).await?;
        let [inner, outer] = names(host);
        // Room for any frame, with its Ethernet header, that a NIC can carry.
        let (mtu, mac) = (*MTU_RANGE.end(), || MARK.to_vec());
        let peer = LinkUnspec::new_with_name(&outer).address(mac()).mtu(mtu);
        let peer = InfoData::Veth(InfoVeth::Peer(peer.build()));
        let pair = LinkVeth::new(&inner, &outer).set_info_data(peer);
        match netlink.add(pair.address(mac()).mtu(mtu).build()).await {
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) => {
                bail!(
                    "a device is already named {inner} or {outer}: rename it, or change host.name"
                )
            }
            added => added.context("cannot make a veth pair: run `modprobe veth`")?,
        }
        Ok(Self {
            inner: set_up(netlink, &inner, true).await?,
            outer: set_up(netlink, &outer, false).await?,
        })
    }

    /// Whether both ends are among these devices, as they were made.
    pub fn is_intact(&self, devices: &[Device]) -> bool {
        [&self.inner, &self.outer].into_iter().all(|end| {
            let same = |it: &Device| (it.index, it.mtu, it.up) == (end.index, end.mtu, true);
            devices.iter().any(same)
        })
    }

    pub async fn remove(self, netlink: &Netlink) {
        // Either end takes the other with it. It may be gone already.
        let _ = netlink.remove(self.inner.index).await;
    }
}

/// Removes the pair that a killed daemon has left.
pub async fn remove_leftover(netlink: &Netlink, host: &Device) -> Result<()> {
    let found = netlink.device(&names(host)[0]).await?;
    if let Some(end) = found.filter(|device| device.mac == Some(MARK.into())) {
        let removed = netlink.remove(end.index).await;
        removed.with_context(|| format!("cannot remove {}", end.name()))?;
    }
    Ok(())
}

fn names(host: &Device) -> [String; 2] {
    let stem = match host.name() {
        name if name.len() + "-out".len() < libc::IFNAMSIZ => name.into(),
        _ => format!("dp{}", host.index),
    };
    ["in", "out"].map(|end| format!("{stem}-{end}"))
}

async fn set_up(netlink: &Netlink, name: &str, gro: bool) -> Result<Device> {
    let failed = || format!("cannot set up {name}");
    let device = netlink.device(name).await?.with_context(failed)?;
    ethtool::set(name, Offload::TransmitChecksums, false).with_context(failed)?;
    ethtool::set(name, Offload::Gro, gro).with_context(failed)?;
    // This fails only if the kernel has no IPv6.
    let _ = netlink.set(without_link_local(device.index)).await;
    let silent = LinkUnspec::new_with_index(device.index).arp(false);
    let alias = LinkAttribute::IfAlias(ALIAS.into());
    let change = silent.multicast(false).append_extra_attribute(alias).up();
    netlink.set(change.build()).await.with_context(failed)?;
    Ok(device)
}
