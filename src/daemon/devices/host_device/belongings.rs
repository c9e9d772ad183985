//! Finds out whether anybody but the daemon has put something on the host device. Only a device
//! without such belongings may be replaced by one of another kind.

use std::{fs, io};

use dpillar_datapath::kernel::has_tcx_programs;
use dpillar_sys::netlink::{Device, Netlink, OWNER_MARK, has_nftables_hook};

use crate::daemon::devices::own_tables::OwnTables;

/// The sysctls in which the host device differs from the default by the daemon's doing, or by the
/// kernel's.
const OWN_SETTINGS: [&str; 5] = [
    "promote_secondaries",
    "accept_dad",
    "addr_gen_mode",
    "mtu",
    "use_tempaddr",
];

/// Names each thing that would be lost with `device`.
pub fn of(netlink: &Netlink, device: &Device, own: OwnTables) -> io::Result<Vec<String>> {
    let (index, name) = (device.index, device.name());
    let mut found = Vec::new();
    let addresses = netlink.addresses(Some(index))?;
    let foreign = addresses.iter().filter(|it| it.protocol != OWNER_MARK);
    found.extend(foreign.map(|it| format!("the address {}", it.net)));
    let addresses = Vec::from_iter(addresses.iter().map(|it| it.net.addr()));
    let routes = netlink.routes_needing(index, &addresses)?;
    found.extend(routes.iter().map(|it| format!("a route to {}", it.prefix)));
    for (id, hops) in netlink.next_hop_objects()? {
        if !own.has_table(id) && hops.iter().any(|hop| hop.device == index) {
            found.push(format!("the nexthop object {id}"));
        }
    }
    let stacked = netlink.devices_on(index)?;
    found.extend(stacked.iter().map(|it| format!("the device {}", it.name())));
    // Before Linux 6.6 the daemon itself adds a `clsact`, which holds nothing but filters.
    let qdiscs = netlink.added_qdiscs(index)?;
    let qdiscs = qdiscs.iter().filter(|it| it.kind != "clsact");
    found.extend(qdiscs.map(|it| format!("a {} qdisc", it.kind)));
    let has_filters = |egress| {
        netlink
            .filter_priorities(index, egress)
            .map(|it| !it.is_empty())
    };
    let others = [
        (has_filters(false)? || has_filters(true)?, "a tc filter"),
        (device.has_xdp || has_tcx_programs(name), "an eBPF program"),
        (has_nftables_hook(name), "an nftables hook"),
        (device.names.len() > 1, "an alternative name"),
    ];
    found.extend(others.iter().filter(|it| it.0).map(|it| it.1.into()));
    found.extend(
        ["ipv4", "ipv6"]
            .iter()
            .flat_map(|ip| changed_settings(ip, name)),
    );
    Ok(found)
}

/// The sysctls of a device, for one version of IP, that a new device would not get.
fn changed_settings(ip: &str, device: &str) -> Vec<String> {
    let directory = |device| format!("/proc/sys/net/{ip}/conf/{device}");
    let read = |device, name: &str| fs::read(format!("{}/{name}", directory(device))).ok();
    let files = fs::read_dir(directory(device))
        .into_iter()
        .flatten()
        .flatten();
    let names = files.filter_map(|file| file.file_name().into_string().ok());
    names
        .filter(|name| !OWN_SETTINGS.contains(&name.as_str()))
        .filter(|name| read(device, name) != read("default", name))
        .map(|name| format!("the setting net.{ip}.conf.{device}.{name}"))
        .collect()
}
