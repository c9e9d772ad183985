//! The numbers by which the daemon tells its routing tables, rules and nexthop objects from the
//! host's.

use dpillar_config::Config;
use dpillar_sys::netlink::{Device, Rule};
use ipnet::IpNet;

/// The numbers that [`OwnTables`] are drawn from.
const NUMBERS: std::ops::Range<u32> = 77_000_000..77_200_000;

/// The numbers of the daemon's two routing tables, which also serve for its two nexthop objects and
/// for the host device's group. They differ between the daemons of several fabrics on one host.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct OwnTables {
    /// The table with copies of the host's routes that the fabric's routes overlap.
    pub host: u32,
    /// The table with copies of the fabric's routes that the host's routes overlap.
    pub fabric: u32,
}

impl OwnTables {
    /// The numbers follow from `host.name`, but a device that is renamed keeps those that it has.
    pub fn of(host: &Device, config: &Config) -> Self {
        let mut first = host.group;
        if !NUMBERS.contains(&first) {
            let hash = blake3::hash(config.host_device.as_bytes());
            let [a, b, ..] = *hash.as_bytes();
            first = NUMBERS.start + 2 * u32::from(u16::from_be_bytes([a, b]));
        }
        Self {
            host: first,
            fabric: first + 1,
        }
    }

    /// The id of the nexthop object for a prefix's IP version.
    pub fn next_hop(self, prefix: IpNet) -> u32 {
        self.host + u32::from(prefix.addr().is_ipv6())
    }

    pub fn has_table(self, table: u32) -> bool {
        table == self.host || table == self.fabric
    }

    pub fn has_rule(self, rule: &Rule) -> bool {
        self.has_table(rule.table) || rule.suppress_group == Some(self.host)
    }
}
