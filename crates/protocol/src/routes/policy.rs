//! The prefix filter that says which prefixes may be announced. A server applies it both to its own
//! announcements and to those of others.

use std::net::{Ipv4Addr, Ipv6Addr};

use dpillar_forwarding::RouteRejection;
use dpillar_topology::Addressing;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::joint::{JointPrefixMap, JointPrefixSet};

/// Loopback, link-local and multicast addresses, which no router forwards to a single host.
const NOT_ROUTABLE: [IpNet; 6] = [
    ipv4(Ipv4Addr::new(127, 0, 0, 0), 8),
    ipv4(Ipv4Addr::new(169, 254, 0, 0), 16),
    ipv4(Ipv4Addr::new(224, 0, 0, 0), 4),
    ipv6(Ipv6Addr::UNSPECIFIED, 127),
    ipv6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0), 10),
    ipv6(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0), 8),
];

/// Accepts the prefixes inside `announce.accept`, apart from those that can never be routed.
pub struct PrefixPolicy {
    /// What cannot be announced whatever `accept` says, and why.
    excluded: JointPrefixMap<IpNet, RouteRejection>,
    accept: JointPrefixSet<IpNet>,
}

impl PrefixPolicy {
    pub fn new(addressing: Addressing, accept: &[IpNet]) -> Self {
        let mut excluded = JointPrefixMap::from_iter(
            NOT_ROUTABLE.map(|range| (range, RouteRejection::NotRoutable)),
        );
        match addressing.ipv4_prefix() {
            Some(own) => excluded.insert(own.into(), RouteRejection::FabricPrefix),
            None => excluded.insert(ipv4(Ipv4Addr::UNSPECIFIED, 0), RouteRejection::VersionOff),
        };
        match addressing.ipv6_prefix() {
            Some(own) => excluded.insert(own.into(), RouteRejection::FabricPrefix),
            None => excluded.insert(ipv6(Ipv6Addr::UNSPECIFIED, 0), RouteRejection::VersionOff),
        };
        let accept = accept.iter().copied().collect();
        Self { excluded, accept }
    }

    /// Says why a prefix may not be announced, if it may not.
    ///
    /// A prefix that merely covers the fabric's own passes, as a default route does. It takes no
    /// server's address, since the route table looks at those first.
    pub fn check(&self, prefix: IpNet) -> Result<(), RouteRejection> {
        if let Some((_, &reason)) = self.excluded.get_lpm(&prefix) {
            Err(reason)
        } else if self.accept.get_lpm(&prefix).is_none() {
            Err(RouteRejection::OutsideAccept)
        } else {
            Ok(())
        }
    }

    /// Whether a prefix lies outside the loopback, link-local and multicast ranges.
    pub fn is_routable(prefix: IpNet) -> bool {
        !NOT_ROUTABLE.iter().any(|range| range.contains(&prefix))
    }
}

const fn ipv4(address: Ipv4Addr, length: u8) -> IpNet {
    IpNet::V4(Ipv4Net::new_assert(address, length))
}

const fn ipv6(address: Ipv6Addr, length: u8) -> IpNet {
    IpNet::V6(Ipv6Net::new_assert(address, length))
}

#[test]
fn a_prefix_counts_only_inside_accept_and_outside_the_fabric() {
    use RouteRejection::*;
    let fabric = dpillar_topology::Fabric::new(4, 2).unwrap();
    let check = |addressing, accept: &str, prefix: &str| {
        PrefixPolicy::new(addressing, &[accept.parse().unwrap()]).check(prefix.parse().unwrap())
    };
    let cases = [
        ("192.0.2.0/24", "192.0.2.0/24", Ok(())),
        ("192.0.2.0/24", "192.0.2.9/32", Ok(())),
        ("192.0.2.0/24", "192.0.2.0/23", Err(OutsideAccept)),
        ("0.0.0.0/0", "0.0.0.0/0", Ok(())),
        ("0.0.0.0/0", "::/0", Err(OutsideAccept)),
        ("0.0.0.0/0", "10.77.0.0/16", Err(FabricPrefix)),
        ("10.77.0.0/16", "10.77.0.3/32", Err(FabricPrefix)),
        ("::/0", "fd77::1/128", Err(FabricPrefix)),
        ("0.0.0.0/0", "127.0.0.53/32", Err(NotRoutable)),
        ("0.0.0.0/0", "169.254.7.0/24", Err(NotRoutable)),
        ("::/0", "::1/128", Err(NotRoutable)),
        ("::/0", "ff02::/16", Err(NotRoutable)),
    ];
    for (accept, prefix, expected) in cases {
        let verdict = check(Addressing::with_defaults(fabric), accept, prefix);
        assert_eq!(verdict, expected, "{prefix} in {accept}");
    }
    let ipv4_only = Addressing::new(fabric, Some(Addressing::DEFAULT_IPV4), None).unwrap();
    assert_eq!(check(ipv4_only, "::/0", "::/0"), Err(VersionOff));
}
