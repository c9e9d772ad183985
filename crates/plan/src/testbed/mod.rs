//! A fabric as a Compose project: a container for each server and a network for each switch.
//!
//! Prometheus scrapes over a separate management network, which is not one of the daemons' ports.
//! So it receives no fabric frame, and still sees a server that the fabric has cut off.
//!
//! This file assigns the subnets and addresses, `monitoring.rs` has the files of Prometheus and
//! Grafana, and `compose.rs` writes the Compose file.

mod compose;
mod monitoring;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};

use dpillar_config::rack::Host;
use dpillar_config::{Config, DEFAULT_METRICS_PORT, NicSelector};
use dpillar_topology::{Port, Server, Switch};
use ipnet::{IpNet, Ipv4Net};
pub use monitoring::{GRAFANA, PROMETHEUS};

use crate::error::{Error, MAX_CONTAINERS};
use crate::plan::Plan;

/// The default pool of a testbed's subnets.
pub const DEFAULT_SUBNETS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(10, 78, 0, 0), 16);
/// The prefix length of each Docker network.
const NETWORK_LENGTH: u8 = 24;
/// The host numbers on the management network. Docker takes 1 for its gateway.
const PROMETHEUS_HOST: u32 = 2;
const GRAFANA_HOST: u32 = 3;
const FIRST_SERVER_HOST: u32 = 4;

/// A plan with its Docker networks. Its `Display` is the Compose file.
pub struct Testbed<'a> {
    plan: &'a Plan,
    /// The subnet of the management network.
    management: Ipv4Net,
    /// The subnet of each switch's network. Switches that are not needed yet have one too, so that
    /// growth changes no server's NICs.
    subnets: BTreeMap<Switch, Ipv4Net>,
}

impl<'a> Testbed<'a> {
    pub fn new(plan: &'a Plan, pool: Ipv4Net) -> Result<Self, Error> {
        let is_taken = |host: &Host| ["prometheus", "grafana"].contains(&host.name.as_str());
        if let Some(rank) = plan.hosts.iter().position(is_taken) {
            let cause = "a testbed has a container of this name already";
            return Err(plan.rack.error(&format!("hosts[{rank}]"), cause).into());
        }
        let switches = switches_in_order(plan);
        let needed = switches.len() + 1;
        let subnets = pool.subnets(NETWORK_LENGTH).into_iter().flatten();
        let subnets: Vec<_> = subnets.take(needed).collect();
        if subnets.len() < needed {
            return Err(Error::SmallPool { pool, needed });
        }
        let overlaps = |own: &Ipv4Net| own.contains(&pool) || pool.contains(own);
        if let Some(own) = plan.addressing.ipv4_prefix().filter(overlaps) {
            return Err(Error::Overlap { pool, own });
        }
        let switch_subnets = subnets[1..].iter().copied();
        Ok(Self {
            plan,
            management: subnets[0],
            subnets: switches.into_iter().zip(switch_subnets).collect(),
        })
    }

    /// A container's configuration. Docker chooses the NICs' names, so they are selected by subnet.
    pub fn config(&self, server: Server) -> Result<Config, Error> {
        let subnet = |port| self.subnet(self.plan.fabric().cable(server, port).0);
        let everywhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_METRICS_PORT));
        Ok(Config {
            interfaces: Port::BOTH.map(|port| NicSelector::Subnet(subnet(port).into())),
            metrics: Some(everywhere),
            ..self.plan.config(server)?
        })
    }

    fn subnet(&self, switch: Switch) -> Ipv4Net {
        self.subnets[&switch]
    }

    /// A server's address on the management network.
    fn management_address(&self, server: Server) -> Ipv4Addr {
        let fabric = self.plan.fabric();
        // Neither a server's index nor its rank in the fill order changes as the fabric grows.
        let offset = if fabric.server_count() <= MAX_CONTAINERS {
            server.0
        } else {
            fabric.rank(server)
        };
        self.nth_management_address(FIRST_SERVER_HOST + offset)
    }

    /// Prometheus scrapes by address, because the name of a stopped container would be looked up
    /// in outside DNS.
    pub fn scrape_target(&self, server: Server) -> String {
        format!("{}:{DEFAULT_METRICS_PORT}", self.management_address(server))
    }

    fn nth_management_address(&self, number: u32) -> Ipv4Addr {
        (self.management.network().to_bits() + number).into()
    }
}

/// The order in which switches get subnets, which growth does not change: by index if the whole
/// fabric could be a testbed, and otherwise as the fill order comes to them.
fn switches_in_order(plan: &Plan) -> Vec<Switch> {
    let fabric = plan.fabric();
    if fabric.server_count() <= MAX_CONTAINERS {
        return fabric.switches().collect();
    }
    let servers = (0..plan.members.filled()).map(|rank| fabric.at_rank(rank));
    let switches = servers.flat_map(|server| Port::BOTH.map(|port| fabric.cable(server, port).0));
    let mut seen = BTreeSet::new();
    switches.filter(|&switch| seen.insert(switch)).collect()
}

/// The pool that gave a configuration of the testbed `plan` its subnets. Only its start is certain,
/// so unless that is the default's, it is taken to be no larger than the testbed needs.
pub fn pool_of(plan: &Plan, config: &Config) -> Option<Ipv4Net> {
    let NicSelector::Subnet(IpNet::V4(left)) = config.interfaces[0] else {
        return None;
    };
    if config.fabric() != plan.fabric() || plan.members.filled() > MAX_CONTAINERS {
        return None;
    }
    let switches = switches_in_order(plan);
    let own = plan.fabric().cable(config.identity, Port::Left).0;
    let number = switches.iter().position(|&switch| switch == own)? as u32 + 1;
    let offset = number << (32 - NETWORK_LENGTH);
    let start = Ipv4Addr::from(left.addr().to_bits().checked_sub(offset)?);
    if start == DEFAULT_SUBNETS.addr() {
        return Some(DEFAULT_SUBNETS);
    }
    let bits = (switches.len() + 1).next_power_of_two().ilog2() as u8;
    Ipv4Net::new(start, NETWORK_LENGTH - bits).ok()
}
