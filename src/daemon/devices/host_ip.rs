//! Keeps the daemon's addresses on the host device, and touches nobody else's.
//!
//! The daemon removes an address only as it starts, and only one that it made under an earlier
//! identity or prefix.

use std::io;
use std::net::IpAddr;

use anyhow::{Context as _, Result};
use dpillar_config::Config;
use dpillar_sys::netlink::{Address, Device, KernelRoute, Netlink, OWNER_MARK};
use ipnet::IpNet;

use super::DevicesContext;

/// The daemon's addresses on the host device.
#[derive(Default)]
pub struct HostIp {
    /// This server's addresses that the device has.
    pub addresses: Vec<IpAddr>,
    /// One of the addresses is still tentative, so it cannot be used yet.
    pub tentative: bool,
    removed_earlier_addresses: bool,
    warned_of_ipv6: bool,
}

impl HostIp {
    /// Adds the addresses that are missing. The first successful call also removes those of an
    /// earlier run.
    pub fn repair(&mut self, context: &DevicesContext, device: &Device) -> Result<()> {
        let netlink = &context.netlink;
        let wanted = wanted_addresses(&context.config())?;
        let mut present = netlink.addresses(Some(device.index))?;
        let mut earlier = Vec::new();
        if !self.removed_earlier_addresses {
            earlier = earlier_addresses(&present, &netlink.own_routes(device.index)?, &wanted);
            present.retain(|address| earlier.iter().all(|old| old.net != address.net));
        }
        let remove_earlier = |ipv4: bool| {
            let mut of_family = earlier
                .iter()
                .filter(|old| old.net.addr().is_ipv4() == ipv4);
            of_family.try_for_each(|address| netlink.remove_address(address))
        };
        // A device cannot have one IPv6 address with two prefix lengths, so the old one goes first.
        // The old IPv4 address goes last, since a device that loses its last IPv4 address loses all
        // its IPv4 routes, other programs' included.
        remove_earlier(false)?;
        self.add_addresses(netlink, device, &wanted, &present)?;
        remove_earlier(true)?;
        self.removed_earlier_addresses = true;
        Ok(())
    }

    /// This server's address of the same IP version as a prefix, if the device has it.
    pub fn source_for(&self, prefix: IpNet) -> Option<IpAddr> {
        let mut own = self.addresses.iter().copied();
        own.find(|address| address.is_ipv4() == prefix.addr().is_ipv4())
    }

    /// Adds each wanted address, unless the device has it already, with any prefix length. A
    /// failure with IPv6 is only a warning if there is an IPv4 address too.
    fn add_addresses(
        &mut self,
        netlink: &Netlink,
        device: &Device,
        wanted: &[IpNet],
        present: &[Address],
    ) -> Result<()> {
        self.addresses.clear();
        self.tentative = false;
        for &net in wanted {
            if let Some(address) = present
                .iter()
                .find(|address| address.net.addr() == net.addr())
            {
                self.tentative |= address.tentative;
            } else if let Err(error) = ignore_exists(netlink.add_address(device.index, net)) {
                let cause = format!("cannot give {} the address {net}", device.name());
                if net.addr().is_ipv4() || wanted.len() == 1 {
                    return Err(error).context(cause);
                }
                if !std::mem::replace(&mut self.warned_of_ipv6, true) {
                    tracing::warn!(%error, "{cause}: IPv6 is disabled, or the MTU is below 1280; carrying IPv4 alone");
                }
                continue;
            } else {
                self.tentative |= net.addr().is_ipv6();
            }
            self.addresses.push(net.addr());
        }
        Ok(())
    }
}

/// This server's addresses, each with the length of the fabric's prefix.
fn wanted_addresses(config: &Config) -> Result<Vec<IpNet>> {
    let addressing = config.addressing;
    let addresses = addressing.addresses(config.identity);
    let pairs = addresses.zip(addressing.prefixes());
    let nets = pairs.map(|(address, prefix)| IpNet::new(address, prefix.prefix_len()));
    Ok(nets.collect::<Result<_, _>>()?)
}

/// The addresses that an earlier run made and this one does not want.
///
/// Linux before 5.18 keeps no mark on an address, so one also counts if a route of the daemon's
/// names it as the source. The first release named no source: its address is the only one in that
/// route's prefix. In any doubt an address stays.
fn earlier_addresses(
    present: &[Address],
    routes: &[KernelRoute],
    wanted: &[IpNet],
) -> Vec<Address> {
    let is_source_of = |address: &Address, route: &KernelRoute| {
        let in_prefix = |other: &&Address| other.net.trunc() == route.prefix;
        let is_source = match route.source {
            Some(source) => source == address.net.addr(),
            None => present.iter().filter(in_prefix).count() == 1,
        };
        in_prefix(&address) && is_source
    };
    let is_own = |address: &Address| {
        address.protocol == OWNER_MARK
            || address.noprefixroute && routes.iter().any(|route| is_source_of(address, route))
    };
    let unwanted = present
        .iter()
        .filter(|address| !wanted.contains(&address.net));
    unwanted.copied().filter(is_own).collect()
}

/// Treats `EEXIST` as success, since another program may have made the same change a moment ago.
fn ignore_exists(outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(error) if error.raw_os_error() == Some(libc::EEXIST) => Ok(()),
        outcome => outcome,
    }
}

#[cfg(test)]
mod tests {
    use dpillar_sys::netlink::MAIN_TABLE;

    use super::*;

    /// What [`earlier_addresses`] finds among addresses without a mark, as on an older kernel.
    fn earlier(present: &[&str], source: Option<&str>) -> Vec<String> {
        let address = |text: &&str| Address {
            index: 1,
            net: text.parse().unwrap(),
            tentative: false,
            noprefixroute: true,
            protocol: 0,
        };
        let route = KernelRoute {
            prefix: "fd77::/64".parse().unwrap(),
            kind: libc::RTN_UNICAST,
            table: MAIN_TABLE,
            protocol: OWNER_MARK,
            metric: OWNER_MARK.into(),
            device: Some(1),
            source: source.map(|text| text.parse().unwrap()),
            next_hop: None,
        };
        let present: Vec<_> = present.iter().map(address).collect();
        let found = earlier_addresses(&present, &[route], &["fd77::2/64".parse().unwrap()]);
        found
            .iter()
            .map(|address| address.net.to_string())
            .collect()
    }

    #[test]
    fn an_unmarked_address_is_the_daemons_only_if_its_route_says_so() {
        let [old, own, operators] = ["fd77::1/64", "fd77::2/64", "fd77::99/64"];
        let elsewhere = "2001:db8::1/64";
        assert_eq!(
            earlier(&[operators, old, elsewhere], Some("fd77::1")),
            [old]
        );
        assert_eq!(earlier(&[operators, own], Some("fd77::2")), [""; 0]);
        assert_eq!(earlier(&[old, elsewhere], None), [old]);
        assert_eq!(earlier(&[operators, own], None), [""; 0]);
        assert_eq!(earlier(&[operators, old], None), [""; 0]);
    }
}
