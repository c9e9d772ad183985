//! Keeps the daemon's addresses on the host device, and touches nobody else's.
//!
//! The daemon removes an address only as it starts, and only one that it made under an earlier
//! identity or prefix.

use std::net::IpAddr;

use anyhow::{Context as _, Result};
use dpillar_config::Config;
use dpillar_sys::netlink::{Address, Device, KernelRoute, Netlink, OWNER_MARK};
use ipnet::IpNet;

use crate::daemon::devices::context::DevicesContext;

/// The daemon's addresses on the host device.
#[derive(Default)]
pub struct HostAddresses {
    /// This server's addresses that the device has.
    pub held: Vec<IpAddr>,
    /// One of the addresses is still tentative, so it cannot be used yet.
    pub tentative: bool,
    removed_earlier_addresses: bool,
    warned_of_ipv6: bool,
}

/// One change to the host device's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum AddressChange {
    Add(IpNet),
    Remove(Address),
}

impl HostAddresses {
    /// Adds the addresses that are missing. The first successful call also removes those of an
    /// earlier run.
    pub fn repair(&mut self, context: &DevicesContext, device: &Device) -> Result<()> {
        let netlink = &context.netlink;
        let wanted = wanted_addresses(&context.config)?;
        let mut present = netlink.addresses(Some(device.index))?;
        let mut earlier = Vec::new();
        if !self.removed_earlier_addresses {
            earlier = earlier_addresses(&present, &netlink.own_routes(device.index)?, &wanted);
        }
        let outcome = changes(&present, &earlier, &wanted)
            .into_iter()
            .try_for_each(|change| self.apply(netlink, device, change, &wanted, &mut present));
        let held = wanted.iter().filter_map(|net| find(&present, net.addr()));
        self.tentative = held.clone().any(|address| address.tentative);
        self.held = held.map(|address| address.net.addr()).collect();
        self.removed_earlier_addresses |= outcome.is_ok();
        outcome
    }

    /// This server's address of the same IP version as a prefix, if the device has it.
    pub fn source_for(&self, prefix: IpNet) -> Option<IpAddr> {
        let mut own = self.held.iter().copied();
        own.find(|address| address.is_ipv4() == prefix.addr().is_ipv4())
    }

    /// Makes one change in the kernel, and records it in `present`. A failure to add the IPv6
    /// address is only a warning if an IPv4 address is wanted too.
    fn apply(
        &mut self,
        netlink: &Netlink,
        device: &Device,
        change: AddressChange,
        wanted: &[IpNet],
        present: &mut Vec<Address>,
    ) -> Result<()> {
        match change {
            AddressChange::Remove(address) => {
                netlink.remove_address(&address)?;
                present.retain(|other| *other != address);
            }
            AddressChange::Add(net) => {
                let Err(error) = netlink.add_address(device.index, net) else {
                    present.push(as_added(device.index, net));
                    return Ok(());
                };
                let cause = format!("cannot give {} the address {net}", device.name());
                if net.addr().is_ipv4() || wanted.len() == 1 {
                    return Err(error).context(cause);
                }
                if !std::mem::replace(&mut self.warned_of_ipv6, true) {
                    tracing::warn!(%error, "{cause}: IPv6 is disabled, or the MTU is below 1280; carrying IPv4 alone");
                }
            }
        }
        Ok(())
    }
}

/// The changes that remove the `earlier` of the `present` addresses, and add each wanted one unless
/// the device has it already, with any prefix length.
///
/// A device cannot have one IPv6 address with two prefix lengths, so the old one goes first. The
/// old IPv4 address goes last, since a device that loses its last IPv4 address loses all its IPv4
/// routes, other programs' included.
fn changes(present: &[Address], earlier: &[Address], wanted: &[IpNet]) -> Vec<AddressChange> {
    let mut kept = present.to_vec();
    kept.retain(|address| !earlier.contains(address));
    let missing = wanted
        .iter()
        .filter(|net| find(&kept, net.addr()).is_none());
    let additions = missing.copied().map(AddressChange::Add);
    let removals = |ipv4: bool| {
        let of_version = earlier
            .iter()
            .filter(move |old| old.net.addr().is_ipv4() == ipv4);
        of_version.copied().map(AddressChange::Remove)
    };
    removals(false)
        .chain(additions)
        .chain(removals(true))
        .collect()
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
/// names it as the source. In any doubt an address stays.
fn earlier_addresses(
    present: &[Address],
    routes: &[KernelRoute],
    wanted: &[IpNet],
) -> Vec<Address> {
    let is_source_of = |net: IpNet, route: &KernelRoute| {
        route.prefix == net.trunc() && route.source == Some(net.addr())
    };
    let is_own = |address: &Address| {
        address.protocol == OWNER_MARK
            || address.noprefixroute && routes.iter().any(|route| is_source_of(address.net, route))
    };
    let unwanted = present
        .iter()
        .filter(|address| !wanted.contains(&address.net));
    unwanted.copied().filter(is_own).collect()
}

fn find(addresses: &[Address], ip: IpAddr) -> Option<&Address> {
    addresses.iter().find(|address| address.net.addr() == ip)
}

/// An address just after [`Netlink::add_address`]. An IPv6 address is tentative for a moment, even
/// without duplicate address detection.
fn as_added(index: u32, net: IpNet) -> Address {
    Address {
        index,
        net,
        tentative: net.addr().is_ipv6(),
        noprefixroute: true,
        protocol: OWNER_MARK,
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
        assert_eq!(earlier(&[old, elsewhere], None), [""; 0]);
    }

    #[test]
    fn earlier_addresses_are_replaced_in_one_pass_and_the_operators_stay() {
        let nets = [
            ["10.77.0.1/16", "10.77.0.1/24", "10.77.0.3/16"],
            ["fd77::1/64", "fd77::1/80", "fd77::3/64"],
        ];
        let nets = nets.map(|of_version| of_version.map(|it| it.parse::<IpNet>().unwrap()));
        let has_room = |device: &[Address], net: IpNet| match net {
            IpNet::V4(_) => device.iter().all(|it| it.net != net),
            IpNet::V6(_) => find(device, net.addr()).is_none(),
        };
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let wanted = nets.map(|of_version| rng.choice(of_version).unwrap());
            let mut device = Vec::new();
            for _ in 0..rng.usize(..6) {
                let net = *rng.choice(nets.as_flattened()).unwrap();
                let protocol = rng.choice([0, OWNER_MARK]).unwrap();
                if has_room(&device, net) {
                    device.push(Address {
                        protocol,
                        ..as_added(1, net)
                    });
                }
            }
            let operators = Vec::from_iter(device.iter().copied().filter(|it| it.protocol == 0));
            let plan = |device: &[Address]| {
                changes(device, &earlier_addresses(device, &[], &wanted), &wanted)
            };
            let has_ipv4 = |device: &[Address]| device.iter().any(|it| it.net.addr().is_ipv4());
            for change in plan(&device) {
                let had_ipv4 = has_ipv4(&device);
                match change {
                    AddressChange::Add(net) => {
                        assert!(has_room(&device, net), "{net} beside {device:?}");
                        device.push(as_added(1, net));
                    }
                    AddressChange::Remove(old) => device.retain(|it| *it != old),
                }
                assert!(
                    has_ipv4(&device) || !had_ipv4,
                    "its IPv4 routes would be lost"
                );
            }
            assert!(wanted.iter().all(|net| find(&device, net.addr()).is_some()));
            assert!(operators.iter().all(|it| device.contains(it)));
            assert!(
                device
                    .iter()
                    .all(|it| operators.contains(it) || wanted.contains(&it.net))
            );
            assert_eq!(plan(&device), []);
        }
    }
}
