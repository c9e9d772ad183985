//! A fabric as a Compose project: a container for each server and a network for each switch.
//!
//! Prometheus scrapes over one more network, which no daemon takes for a port. It therefore hears
//! no fabric frame, and still sees a server that is cut off.

mod compose;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};

use ipnet::Ipv4Net;

use super::{Error, File, Plan, lists};
use crate::config::{Config, DEFAULT_METRICS_PORT, Selector};
use crate::topology::{Port, Server, Switch};

/// What the management network holds beside Docker's gateway, Prometheus and Grafana.
pub const MAX_CONTAINERS: u32 = 250;
/// The copy of the key that containers mount. Their root may not read another user's private file,
/// so it is the directory that keeps this one private.
pub const MOUNTED_KEY: &str = "keys/mounted.key";
const NETWORK_LENGTH: u8 = 24;

/// The files that monitoring needs, each with where its container expects it.
const PROMETHEUS: [Mounted; 2] = [
    Mounted {
        path: "prometheus/prometheus.yml",
        about: "Prometheus's configuration",
        at: "/etc/prometheus/prometheus.yml",
        text: include_str!("../../../config/prometheus/prometheus.yml"),
    },
    Mounted {
        path: "prometheus/rules.yml",
        about: "its recording and alert rules",
        at: "/etc/prometheus/rules.yml",
        text: include_str!("../../../config/prometheus/rules.yml"),
    },
];
const GRAFANA: [Mounted; 3] = [
    Mounted {
        path: "grafana/dashboard.json",
        about: "the Grafana dashboard",
        at: "/etc/grafana/dashboards/dpillar.json",
        text: include_str!("../../../config/grafana/dashboard.json"),
    },
    Mounted {
        path: "grafana/dashboards.yaml",
        about: "tells Grafana of the dashboard",
        at: "/etc/grafana/provisioning/dashboards/dpillar.yaml",
        text: "\
apiVersion: 1
providers:
  - name: dpillar
    type: file
    options: { path: /etc/grafana/dashboards }
",
    },
    Mounted {
        path: "grafana/datasources.yaml",
        about: "tells Grafana of Prometheus",
        at: "/etc/grafana/provisioning/datasources/dpillar.yaml",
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

struct Mounted {
    path: &'static str,
    about: &'static str,
    at: &'static str,
    text: &'static str,
}

struct Testbed<'a> {
    plan: &'a Plan,
    management: Ipv4Net,
    /// Also for the switches that are not needed yet, so that growth changes no server's NICs.
    subnets: BTreeMap<Switch, Ipv4Net>,
}

impl Plan {
    /// Every file of a testbed but its key. Docker's networks take their subnets from `pool`.
    pub fn testbed(&self, pool: Ipv4Net) -> Result<Vec<File>, Error> {
        let fabric = self.fabric();
        if self.members.filled() > MAX_CONTAINERS {
            return Err(Error::TooManyContainers(fabric, self.members.filled()));
        }
        self.check()?;
        let testbed = Testbed::new(self, pool.trunc())?;
        let configs = self.members.servers().map(|server| testbed.config(server));
        let mut files: Vec<_> = configs.map(|config| self.config_file(&config)).collect();
        let target = |server| format!("{}:{DEFAULT_METRICS_PORT}", testbed.management(server));
        files.extend([
            File {
                path: "compose.yaml".into(),
                about: "the testbed: run `docker compose up -d` beside it",
                text: testbed.to_string(),
            },
            lists::hosts(self),
            lists::targets(&self.members, target),
        ]);
        files.extend(PROMETHEUS.iter().chain(&GRAFANA).map(|file| File {
            path: file.path.into(),
            about: file.about,
            text: file.text.into(),
        }));
        // Docker names the NICs as it likes, so the picture can only say which side each is.
        let drawn = Self {
            nics: Port::BOTH.map(|port| Selector::Name(port.to_string())),
            ..self.clone()
        };
        files.push(lists::cabling(&drawn));
        files.extend(drawn.diagram());
        Ok(files)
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
        match plan.addressing.ipv4_prefix().filter(overlaps) {
            Some(own) => Err(Error::Overlap { pool, own }),
            None => Ok(Self {
                plan,
                management: subnets[0],
                subnets: switches
                    .into_iter()
                    .zip(subnets[1..].iter().copied())
                    .collect(),
            }),
        }
    }

    fn config(&self, server: Server) -> Config {
        let subnet = |port| self.subnet(self.plan.fabric().cable(server, port).0);
        let everywhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_METRICS_PORT));
        Config {
            interfaces: Port::BOTH.map(|port| Selector::Subnet(subnet(port).into())),
            metrics: Some(everywhere),
            ..self.plan.config(server)
        }
    }

    fn subnet(&self, switch: Switch) -> Ipv4Net {
        self.subnets[&switch]
    }

    /// A fixed address, because the name of a stopped container would be looked up outside.
    fn management(&self, server: Server) -> Ipv4Addr {
        let fabric = self.plan.fabric();
        match fabric.server_count() <= MAX_CONTAINERS {
            true => self.management_host(server.0 + 4),
            false => self.management_host(fabric.rank(server) + 4),
        }
    }

    /// Docker takes 1 for its gateway.
    fn management_host(&self, number: u32) -> Ipv4Addr {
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
    let switches = servers.flat_map(|it| Port::BOTH.map(|port| fabric.cable(it, port).0));
    let mut seen = BTreeSet::new();
    switches.filter(|&switch| seen.insert(switch)).collect()
}
