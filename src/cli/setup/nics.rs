//! Chooses the two NICs that a new server gives to the fabric.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use anyhow::Result;
use dpillar_sys::netlink::{Device, MAIN_TABLE, Netlink, WholeRoute};
use itertools::Itertools;

use crate::cli::error::usage;

/// The kinds of device that are taken without being named: hardware, and a container's NICs.
const KINDS: [&str; 2] = ["", "veth"];

/// Parses the value of `--nics`.
pub fn parse_pair(text: &str) -> Result<[String; 2], &'static str> {
    let names = text.split(',').map(|name| name.trim().to_owned());
    let pair = names
        .collect_array()
        .filter(|[one, other]| !one.is_empty() && !other.is_empty());
    pair.ok_or("name two NICs with a comma between them, as in eth1,eth2")
}

/// The NICs of these names, or else the only two that the host does not use.
pub fn choose(netlink: &Netlink, names: Option<[String; 2]>) -> Result<[Device; 2]> {
    let devices = netlink.devices()?;
    let uplinks = with_what_lies_under(default_route_devices(netlink)?, &devices);
    let Some(names) = names else {
        return unused_pair(netlink, &devices, &uplinks);
    };
    let find = |name: &String| {
        let device = devices.iter().find(|device| device.names.contains(name));
        Err(usage(match device {
            None => format!("--nics: no device is named {name}: see `ip link`"),
            Some(device) if uplinks.contains(&device.index) => format!(
                "--nics: {name} holds the default route, and this host would lose its network: name another NIC"
            ),
            Some(device) if device.mac.is_none() => {
                format!("--nics: {name} is not an Ethernet device")
            }
            Some(device) => match device.master_kind.as_deref().filter(|&kind| kind != "vrf") {
                Some(kind) => format!(
                    "--nics: {name} belongs to a {kind}: free it with `ip link set {name} nomaster`"
                ),
                None => return Ok(device.clone()),
            },
        }))
    };
    let pair = [find(&names[0])?, find(&names[1])?];
    if pair[0].index == pair[1].index {
        return Err(usage(format!(
            "--nics: {} is named twice, and a server needs two NICs",
            names[0]
        )));
    }
    Ok(pair)
}

fn unused_pair(
    netlink: &Netlink,
    devices: &[Device],
    uplinks: &BTreeSet<u32>,
) -> Result<[Device; 2]> {
    // Any NIC that is up has a link-local IPv6 address.
    let is_automatic = |address| matches!(address, IpAddr::V6(ip) if ip.is_unicast_link_local());
    let mut addresses = netlink.addresses(None)?;
    addresses.retain(|address| !is_automatic(address.net.addr()));
    let in_use = with_what_lies_under(addresses.iter().map(|it| it.index).collect(), devices);
    let is_free = |device: &&Device| {
        device.mac.is_some()
            && KINDS.contains(&device.kind.as_str())
            && device.master_kind.is_none()
            && !in_use.contains(&device.index)
            && !uplinks.contains(&device.index)
    };
    let mut free = Vec::from_iter(devices.iter().filter(is_free).cloned());
    free.sort_by(|one, other| one.name().cmp(other.name()));
    free.try_into().map_err(|free: Vec<Device>| {
        let candidates = match free.len() {
            0 => "none".into(),
            _ => free.iter().map(Device::name).join(", "),
        };
        usage(format!(
            "name the two NICs with --nics A,B; those that have no address and no master are: {candidates}"
        ))
    })
}

/// The devices that the main table's default routes lead out of.
fn default_route_devices(netlink: &Netlink) -> io::Result<BTreeSet<u32>> {
    let groups = netlink.next_hop_objects()?;
    let mut devices = BTreeSet::new();
    netlink.for_each_route(MAIN_TABLE, libc::RTPROT_UNSPEC, |route, message| {
        if route.prefix.prefix_len() == 0 {
            let shared = route.next_hop.and_then(|id| groups.get(&id));
            let whole = WholeRoute::read(route, message);
            let hops = whole.hops.iter().chain(shared.into_iter().flatten());
            devices.extend(hops.map(|hop| hop.device).chain(route.device));
        }
    })?;
    Ok(devices)
}

/// Adds the devices that these are stacked on, as a VLAN is on its NIC.
fn with_what_lies_under(mut indices: BTreeSet<u32>, devices: &[Device]) -> BTreeSet<u32> {
    let is_stacked = |it: &&Device| it.kind != "veth" && !it.link_is_in_another_namespace;
    let stacked = || devices.iter().filter(is_stacked);
    loop {
        let upper = stacked().filter(|device| indices.contains(&device.index));
        match upper
            .filter_map(|device| device.link)
            .find(|it| !indices.contains(it))
        {
            Some(lower) => indices.insert(lower),
            None => return indices,
        };
    }
}
