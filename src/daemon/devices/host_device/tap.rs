//! The TAP device that lies under the host device on the kernel path.
//!
//! A TUN device has no hook behind its qdisc, and counts only what the daemon reads and writes. So
//! for the programs the host device is a macvlan on a TAP device, where they come after all that
//! the host has on it. The macvlan's carrier follows the TAP's, and so the daemon's queues.
//!
//! In passthru mode the macvlan takes every unicast frame, so the TAP itself hands the host none.

use anyhow::{Context as _, Result, bail};
use dpillar_config::Config;
use dpillar_sys::netlink::{Device, Netlink};
use rtnetlink::packet_route::link::{InfoKind, MacVlanMode};
use rtnetlink::{LinkMacVlan, LinkMessageBuilder, LinkUnspec};

use super::{belongings, link};
use crate::daemon::devices::links::{ALIAS, MTU_RANGE};
use crate::daemon::devices::own_tables::OwnTables;

/// The TAP's MTU, which limits the macvlan's.
pub const MTU: u32 = *MTU_RANGE.end();
const SUFFIX: &str = "-tap";

/// The name of the TAP under the host device `host`. It begins with that name, if that fits.
pub fn name(host: &str) -> String {
    if host.len() + SUFFIX.len() < libc::IFNAMSIZ {
        return format!("{host}{SUFFIX}");
    }
    format!("dp{}{SUFFIX}", &blake3::hash(host.as_bytes()).to_hex()[..8])
}

/// Removes the TAP of a host device that was deleted or moved while no daemon ran.
pub fn remove_leftover(netlink: &Netlink, host: &str) -> Result<()> {
    let is_own = |it: &Device| it.is_tap() && it.alias == ALIAS && it.tun_queues == Some(0);
    if let Some(tap) = netlink.device(&name(host))?.filter(is_own) {
        let removed = netlink.remove(tap.index);
        removed.with_context(|| format!("cannot remove {}", tap.name()))?;
    }
    Ok(())
}

/// Fails, with the cause and the cure, unless the host device can be made as a macvlan. `existing`
/// is the TUN device that it would replace.
pub fn check(netlink: &Netlink, config: &Config, existing: Option<&Device>) -> Result<()> {
    let (host, tap) = (&config.host_device, name(&config.host_device));
    // The kernel loads the module if it can, before it finds that this names no lower device.
    let probe = LinkMessageBuilder::<LinkUnspec>::new_with_info_kind(InfoKind::MacVlan);
    let answer = netlink.add(probe.build());
    if answer.is_err_and(|error| error.raw_os_error() == Some(libc::EOPNOTSUPP)) {
        bail!("the kernel has no macvlan devices: run `modprobe macvlan`, and restart the daemon");
    }
    if netlink.device(&tap)?.is_some() {
        bail!("a device is already named {tap}: rename it, and restart the daemon");
    }
    let Some(tun) = existing else {
        return Ok(());
    };
    let belongings = belongings::of(netlink, tun, OwnTables::of(tun, config));
    let belongings = belongings.with_context(|| format!("cannot tell what depends on {host}"))?;
    let what = match &belongings[..] {
        [] => return Ok(()),
        [only] => only.clone(),
        [first, others @ ..] => format!("{first} and {} more", others.len()),
    };
    bail!(
        "{host} is a TUN device, and replacing it would lose {what}: run `ip link delete {host}`, and put yours back on the {host} that the daemon then makes"
    )
}

/// Sets a new TAP up, and makes the macvlan `host` on it. That takes the place and the interface
/// index of any `existing` device.
pub fn add_macvlan(netlink: &Netlink, host: &str, existing: Option<&Device>) -> Result<()> {
    let tap = netlink.device(&name(host))?;
    let tap = tap.context("its TAP device was removed as it was made")?;
    let change = || LinkUnspec::new_with_index(tap.index);
    // On a router a new device has joined an IPv6 group, and would report that once it is up. An
    // MTU that is too small for IPv6 makes it forget the group.
    netlink.set(change().multicast(false).mtu(*MTU_RANGE.start()).build())?;
    netlink.set(change().mtu(MTU).build())?;
    link::prepare(netlink, tap.index)?;
    // Without a qdisc in between, the macvlan counts the packets that the TAP's queue drops.
    netlink.set_qdisc(tap.index, Some(("noqueue", Vec::new())))?;
    let mut macvlan = LinkMacVlan::new(host, tap.index, MacVlanMode::Passthrough);
    if let Some(tun) = existing {
        netlink.remove(tun.index)?;
        macvlan = macvlan.index(tun.index).link_group(tun.group).mtu(tun.mtu);
    } else {
        macvlan = macvlan.mtu(libc::ETH_DATA_LEN as u32);
    }
    Ok(netlink.add(macvlan.build())?)
}

#[test]
fn any_host_name_gives_a_name_that_fits_and_is_its_own() {
    assert_eq!(name("dp0"), "dp0-tap");
    let long = ["dpillar-fab", "dpillar-fabric0", "dpillar-fabric1"].map(name);
    assert!(long.iter().all(|it| it.len() < libc::IFNAMSIZ), "{long:?}");
    assert_ne!(long[1], long[2]);
}
