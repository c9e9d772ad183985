//! A fabric as a Compose project: a container for each server and a network for each switch.
//!
//! Prometheus scrapes over a separate management network, which is not one of the daemons' ports.
//! So it receives no fabric frame, and still sees a server that the fabric has cut off.
//!
//! This file assigns the subnets and addresses and lists the files. `compose.rs` writes the Compose
//! file.

mod compose;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};

use dpillar_config::{Config, DEFAULT_METRICS_PORT, NicSelector};
use dpillar_topology::{Port, Server, Switch};
use ipnet::{IpNet, Ipv4Net};

use super::{DEFAULT_SUBNETS, Error, Plan, PlanFile, lists};

/// The most servers in a testbed: what the management network holds besides Docker's gateway,
/// Prometheus and Grafana.
pub const MAX_CONTAINERS: u32 = 250;
/// The copy of the key that containers mount. Root in a container may not read another user's
/// private file, so this copy is readable by all, inside a private directory.
pub const MOUNTED_KEY: &str = "keys/mounted.key";
/// The prefix length of each Docker network.
const NETWORK_LENGTH: u8 = 24;
/// The host numbers on the management network. Docker takes 1 for its gateway.
const PROMETHEUS_HOST: u32 = 2;
const GRAFANA_HOST: u32 = 3;
const FIRST_SERVER_HOST: u32 = 4;

/// The files that monitoring needs, each with where its container expects it.
const PROMETHEUS: [MountedFile; 2] = [
    MountedFile {
        path: "prometheus/prometheus.yml",
        description: "Prometheus's configuration",
        container_path: "/etc/prometheus/prometheus.yml",
        text: include_str!("../../../../config/prometheus/prometheus.yml"),
    },
    MountedFile {
        path: "prometheus/rules.yml",
        description: "its recording and alert rules",
        container_path: "/etc/prometheus/rules.yml",
        text: include_str!("../../../../config/prometheus/rules.yml"),
    },
];
const GRAFANA: [MountedFile; 3] = [
    MountedFile {
        path: "grafana/dashboard.json",
        description: "the Grafana dashboard",
        container_path: "/etc/grafana/dashboards/dpillar.json",
        text: include_str!("../../../../config/grafana/dashboard.json"),
    },
    MountedFile {
        path: "grafana/dashboards.yaml",
        description: "tells Grafana of the dashboard",
        container_path: "/etc/grafana/provisioning/dashboards/dpillar.yaml",
        text: "\
apiVersion: 1
providers:
  - name: dpillar
    type: file
    options: { path: /etc/grafana/dashboards }
",
    },
    MountedFile {
        path: "grafana/datasources.yaml",
        description: "tells Grafana of Prometheus",
        container_path: "/etc/grafana/provisioning/datasources/dpillar.yaml",
        text: "\
apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData: { timeInterval: 5s }
",
    },
];

/// A file of the plan that is mounted into a monitoring container.
struct MountedFile {
    path: &'static str,
    description: &'static str,
    container_path: &'static str,
    text: &'static str,
}

/// A plan with its Docker networks. Its `Display` is the Compose file.
struct Testbed<'a> {
    plan: &'a Plan,
    /// The subnet of the management network.
    management: Ipv4Net,
    /// The subnet of each switch's network. Switches that are not needed yet have one too, so that
    /// growth changes no server's NICs.
    subnets: BTreeMap<Switch, Ipv4Net>,
}

impl Plan {
    /// Generates every file of a testbed but its key. Docker's networks take their subnets from
    /// `pool`.
    pub fn testbed(&self, pool: Ipv4Net) -> Result<Vec<PlanFile>, Error> {
        let fabric = self.fabric();
        if self.members.filled() > MAX_CONTAINERS {
            return Err(Error::TooManyContainers(fabric, self.members.filled()));
        }
        self.check()?;
        let testbed = Testbed::new(self, pool.trunc())?;
        let configs = self.members.servers().map(|server| testbed.config(server));
        let mut files: Vec<_> = configs.map(|config| self.config_file(&config)).collect();
        let target = |server| {
            format!(
                "{}:{DEFAULT_METRICS_PORT}",
                testbed.management_address(server)
            )
        };
        files.extend([
            PlanFile {
                path: "compose.yaml".into(),
                description: "the testbed: run `docker compose up -d` beside it",
                text: testbed.to_string(),
            },
            lists::hosts(self),
            lists::targets(&self.members, target),
        ]);
        files.extend(PROMETHEUS.iter().chain(&GRAFANA).map(|file| PlanFile {
            path: file.path.into(),
            description: file.description,
            text: file.text.into(),
        }));
        // Docker names the NICs as it likes, so the picture can only say which side each is.
        let drawn = Self {
            nics: Port::BOTH.map(|port| NicSelector::Name(port.to_string())),
            ..self.clone()
        };
        files.push(lists::cabling(&drawn));
        files.extend(drawn.diagram());
        Ok(files)
    }

    /// The pool that gave a configuration of this testbed its subnets. Only its start is certain,
    /// so unless that is the default's, it is taken to be no larger than the testbed needs.
    pub(super) fn pool_of(&self, config: &Config) -> Option<Ipv4Net> {
        let NicSelector::Subnet(IpNet::V4(left)) = config.interfaces[0] else {
            return None;
        };
        if config.fabric() != self.fabric() || self.members.filled() > MAX_CONTAINERS {
            return None;
        }
        let switches = switches_in_order(self);
        let own = self.fabric().cable(config.identity, Port::Left).0;
        let number = switches.iter().position(|&switch| switch == own)? as u32 + 1;
        let offset = number << (32 - NETWORK_LENGTH);
        let start = Ipv4Addr::from(left.addr().to_bits().checked_sub(offset)?);
        if start == DEFAULT_SUBNETS.addr() {
            return Some(DEFAULT_SUBNETS);
        }
        let bits = (switches.len() + 1).next_power_of_two().ilog2() as u8;
        Ipv4Net::new(start, NETWORK_LENGTH - bits).ok()
    }
}

impl<'a> Testbed<'a> {
    fn new(plan: &'a Plan, pool: Ipv4Net) -> Result<Self, Error> {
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
    fn config(&self, server: Server) -> Config {
        let subnet = |port| self.subnet(self.plan.fabric().cable(server, port).0);
        let everywhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_METRICS_PORT));
        Config {
            interfaces: Port::BOTH.map(|port| NicSelector::Subnet(subnet(port).into())),
            metrics: Some(everywhere),
            ..self.plan.config(server)
        }
    }

    fn subnet(&self, switch: Switch) -> Ipv4Net {
        self.subnets[&switch]
    }

    /// A server's address on the management network. Prometheus scrapes by address, because the
    /// name of a stopped container would be looked up in outside DNS.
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
