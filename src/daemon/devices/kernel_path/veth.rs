//! The veth pair that the kernel path sends this host's own packets through.
//!
//! Its ends have no offloads for sending, so on the way out the kernel cuts a large packet into
//! segments (GSO) and finishes their checksums. The inner end has GRO, so on the way in it merges
//! them.
//!
//! Each segment needs a header of its own. A header copied from the whole 64 KiB packet would carry
//! that packet's length, and its receiver would drop the frame as truncated. Checksums are
//! finished here because only a veth could carry unfinished ones, and that is no faster.

use anyhow::{Context, Result, bail};
use dpillar_sys::ethtool;
use dpillar_sys::ethtool::OffloadFeature;
use dpillar_sys::netlink::{Device, Netlink};
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkAttribute};
use rtnetlink::{LinkUnspec, LinkVeth};

use crate::daemon::devices::links::{ALIAS, MTU_RANGE, without_link_local};

/// The MAC address of both ends, which tells them from other devices of the same names. No frame
/// carries it.
const MARK: [u8; 6] = *b"\x02dpilr";

/// The two ends, as they were when the pair was made.
#[derive(Clone)]
pub struct VethPair {
    pub inner: Device,
    pub outer: Device,
}

impl VethPair {
    /// Makes the pair, in place of any that an earlier run has left.
    pub fn create(netlink: &Netlink, host: &Device) -> Result<Self> {
        remove_leftover(netlink, host)?;
        let [inner, outer] = names(host);
        // Room for any frame, with its Ethernet header, that a NIC can carry.
        let mtu = *MTU_RANGE.end();
        let peer = LinkUnspec::new_with_name(&outer)
            .address(MARK.to_vec())
            .mtu(mtu);
        let peer = InfoData::Veth(InfoVeth::Peer(peer.build()));
        let pair = LinkVeth::new(&inner, &outer).set_info_data(peer);
        match netlink.add(pair.address(MARK.to_vec()).mtu(mtu).build()) {
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) => {
                bail!(
                    "a device is already named {inner} or {outer}: rename it, or change host.name"
                )
            }
            added => added.context("cannot make a veth pair: run `modprobe veth`")?,
        }
        Ok(Self {
            inner: set_up(netlink, &inner, true)?,
            outer: set_up(netlink, &outer, false)?,
        })
    }

    /// Restores both ends' offloads. Returns false if the pair must be made again, because an end
    /// has gone or has been changed in another way.
    pub fn repair(&self, netlink: &Netlink) -> Result<bool> {
        for (end, gro) in [(&self.inner, true), (&self.outer, false)] {
            let as_made = |device: &Device| {
                device.name() == end.name()
                    && device.mtu == end.mtu
                    && device.up
                    && device.master_kind.is_none()
            };
            let intact = netlink.device_at(end.index)?.as_ref().is_some_and(as_made);
            if !intact || set_offloads(end.name(), gro).is_err() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn remove(self, netlink: &Netlink) {
        // Either end takes the other with it, wherever that is. Both may be gone already.
        let _ = netlink.remove(self.inner.index);
        let _ = netlink.remove(self.outer.index);
    }
}

/// Removes the pair that a killed daemon has left.
pub fn remove_leftover(netlink: &Netlink, host: &Device) -> Result<()> {
    let found = netlink.device(&names(host)[0])?;
    if let Some(end) = found.filter(|device| device.mac == Some(MARK.into())) {
        let removed = netlink.remove(end.index);
        removed.with_context(|| format!("cannot remove {}", end.name()))?;
    }
    Ok(())
}

/// The names of the inner and the outer end. They begin with the host device's name, if that fits.
fn names(host: &Device) -> [String; 2] {
    let stem = match host.name() {
        name if name.len() + "-out".len() < libc::IFNAMSIZ => name.into(),
        _ => format!("dp{}", host.index),
    };
    ["in", "out"].map(|end| format!("{stem}-{end}"))
}

/// Brings one end up, configured so that the kernel sends nothing of its own on it.
fn set_up(netlink: &Netlink, name: &str, gro: bool) -> Result<Device> {
    let failed = || format!("cannot set up {name}");
    let device = netlink.device(name)?.with_context(failed)?;
    set_offloads(name, gro).with_context(failed)?;
    // This fails only if the kernel has no IPv6.
    let _ = netlink.set(without_link_local(device.index));
    let silent = LinkUnspec::new_with_index(device.index).arp(false);
    let alias = LinkAttribute::IfAlias(ALIAS.into());
    let change = silent.multicast(false).append_extra_attribute(alias).up();
    netlink.set(change.build()).with_context(failed)?;
    Ok(device)
}

fn set_offloads(name: &str, gro: bool) -> std::io::Result<()> {
    ethtool::set(name, OffloadFeature::TransmitChecksums, false)?;
    ethtool::set(name, OffloadFeature::Gro, gro)
}
