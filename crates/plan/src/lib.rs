//! Plans a fabric: chooses its shape, and generates the files that it takes to build it.
//!
//! [`PlanRequest::execute`] is the whole of `dpillar plan` but its arguments and its report. A
//! [`Plan`] only generates files in memory: `directory.rs` and `key.rs` write them.
//!
//! | file | holds |
//! |---|---|
//! | `request.rs` | The steps from the user's choices to a written directory |
//! | `shape.rs` | Choosing n and k, and which servers exist |
//! | `mod.rs` | [`Plan`], its checks, the list of a rack's files, and each server's configuration |
//! | `lists.rs` | The cabling list, parts count, hosts file, Prometheus targets and Ansible inventory |
//! | `diagram/` | The wiring diagram |
//! | `testbed/` | A Docker Compose project in place of a rack |
//! | `earlier.rs` | The plan that is being replaced: its choices, and what to warn of |
//! | `edits.rs` | Carrying the operator's edits over to the new files |
//! | `manifest.rs` | The list of the files that a plan wrote |
//! | `parts.rs` | The servers, switches and cables by which two plans differ |
//! | `directory.rs` | Writing the files, and removing those of the earlier plan |
//! | `key.rs` | Keeping, copying or generating the secret key |
//! | `error.rs` | The reasons for refusing a plan |

pub mod diagram;
mod directory;
mod earlier;
mod edits;
mod error;
mod key;
mod lists;
mod manifest;
pub mod parts;
mod request;
pub mod shape;
mod testbed;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use diagram::Diagram;
use dpillar_config::{Config, DEFAULT_METRICS_PORT, KernelMode, NicSelector};
use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Fabric, Membership, Port, Server, plain_name};
pub use error::Error;
use ipnet::Ipv4Net;
pub use lists::target_list;
pub use request::{PlanRequest, PrefixOrOff, WrittenFile, WrittenPlan};

/// The most servers that a plan can have. Their files then take 400 MB of 4 KiB blocks.
const MAX_SERVERS: u32 = 100_000;
/// The subdirectory that holds the servers' configurations.
const SERVERS_DIRECTORY: &str = "servers";
/// The list of the cables that a plan adds to the earlier one.
const NEW_CABLES: &str = "new-cables.csv";
/// The path of the key, both from the plan's directory and from a server's configuration file.
const KEY_FILE: &str = "keys/fabric.key";
const DEFAULT_HOST_PREFIX: &str = "dp";
/// The default pool of a testbed's subnets.
const DEFAULT_SUBNETS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(10, 78, 0, 0), 16);

/// The systemd drop-in that grants the capabilities for the kernel path.
const DROP_IN: &str = "kernel-path.conf";
/// The limits that DNS sets on one label and on a whole name.
const MAX_LABEL: usize = 63;
const MAX_NAME: usize = 253;

/// The choices that a fabric's files follow from.
#[derive(Clone, Debug)]
pub struct Plan {
    pub addressing: Addressing,
    pub members: Membership,
    pub routing: Routing,
    pub kernel: KernelMode,
    /// Every server's NIC for each port, indexed by [`dpillar_topology::Port::index`].
    pub nics: [NicSelector; 2],
    /// What every host name starts with.
    pub host_prefix: String,
    /// The DNS domain of the servers' management network, if they have one.
    pub management_domain: Option<String>,
    /// Whether control frames are signed with a shared key.
    pub keyed: bool,
}

/// One generated file.
#[derive(Clone, Debug)]
pub struct PlanFile {
    /// The path from the plan's directory.
    pub path: PathBuf,
    /// What the file is for, in a few words, for the report.
    pub description: &'static str,
    pub text: String,
}

impl Plan {
    /// Generates every file but the key: of a testbed if there are `subnets`, and else of a rack.
    fn files(&self, subnets: Option<Ipv4Net>) -> Result<Vec<PlanFile>, Error> {
        subnets.map_or_else(|| self.rack(), |pool| self.testbed(pool))
    }

    /// Generates every file of a rack but its key. A fabric too large to draw gets no diagram.
    pub fn rack(&self) -> Result<Vec<PlanFile>, Error> {
        self.check()?;
        let servers = self.members.servers();
        let mut files: Vec<_> = servers
            .map(|server| self.config_file(&self.config(server)))
            .collect();
        files.extend([
            lists::cabling(self),
            lists::parts(self),
            lists::hosts(self),
            lists::targets(&self.members, |server| self.scrape_target(server)),
            lists::inventory(self),
            PlanFile {
                path: "rollout.yaml".into(),
                description: "its playbook, which installs, upgrades and grows the rack",
                text: include_str!("rollout.yaml").into(),
            },
        ]);
        files.extend(self.diagram());
        if self.kernel != KernelMode::Off {
            files.push(PlanFile {
                path: DROP_IN.into(),
                description: "for /etc/systemd/system/dpillar.service.d/ on each server",
                text: include_str!("../../../systemd/kernel-path.conf").into(),
            });
        }
        Ok(files)
    }

    pub fn fabric(&self) -> Fabric {
        self.addressing.fabric()
    }

    fn diagram(&self) -> Option<PlanFile> {
        Diagram::of_plan(self).ok().map(|diagram| PlanFile {
            path: "wiring.svg".into(),
            description: "the wiring diagram",
            text: diagram.to_string(),
        })
    }

    /// A server's host name, such as `dp-1-010`.
    fn host_name(&self, server: Server) -> String {
        let name = plain_name(&self.fabric().name(server));
        format!("{}-{name}", self.host_prefix)
    }

    /// A server's full name on the management network, if there is one.
    fn management_name(&self, server: Server) -> Option<String> {
        let domain = self.management_domain.as_ref()?;
        Some(format!("{}.{domain}", self.host_name(server)))
    }

    fn config(&self, server: Server) -> Config {
        let mut config = Config {
            members: self.members.clone(),
            routing: self.routing,
            metrics: Some(self.metrics_address(server)),
            accept_unsigned: !self.keyed,
            ..Config::new(self.addressing, server, self.nics.clone())
        };
        config.datapath.kernel = self.kernel;
        if self.keyed {
            config.key_files.push(KEY_FILE.into());
        }
        config
    }

    fn config_file(&self, config: &Config) -> PlanFile {
        let fabric = self.fabric();
        let server = config.identity;
        PlanFile {
            path: self.config_path(server).into(),
            description: "a configuration for each server",
            text: format!(
                "# {}: server {} of {fabric}.\n{}",
                self.host_name(server),
                fabric.name(server),
                config.to_yaml()
            ),
        }
    }

    fn config_path(&self, server: Server) -> String {
        format!("{SERVERS_DIRECTORY}/{}.yaml", self.host_name(server))
    }

    /// Where a server serves its metrics. A plan knows only its fabric address, so with a
    /// management network it must listen on all addresses.
    fn metrics_address(&self, server: Server) -> SocketAddr {
        let address = match self.addressing.addresses(server).next() {
            Some(own) if self.management_domain.is_none() => own,
            _ => IpAddr::V4(Ipv4Addr::UNSPECIFIED),
        };
        SocketAddr::new(address, DEFAULT_METRICS_PORT)
    }

    /// Where Prometheus finds a server's metrics.
    fn scrape_target(&self, server: Server) -> String {
        match self.management_name(server) {
            Some(name) => format!("{name}:{DEFAULT_METRICS_PORT}"),
            None => self.metrics_address(server).to_string(),
        }
    }

    /// Refuses choices that would give invalid host names, lists or configurations.
    fn check(&self) -> Result<(), Error> {
        let fabric = self.fabric();
        if self.members.filled() > MAX_SERVERS {
            return Err(Error::TooLarge(fabric, self.members.filled()));
        }
        if self.addressing.prefixes().next().is_none() {
            return Err(Error::NoAddresses);
        }
        for nic in &self.nics {
            match nic {
                NicSelector::Mac(_) => return Err(Error::Mac(nic.clone())),
                NicSelector::Name(name) if name.starts_with(['=', '+', '-', '@']) => {
                    return Err(Error::Formula(name.clone()));
                }
                _ => {}
            }
        }
        let prefix = &self.host_prefix;
        if !prefix.starts_with(|c: char| c.is_ascii_alphabetic()) || prefix.contains('.') {
            return Err(Error::HostPrefix(prefix.clone()));
        }
        // The last server has the longest name.
        let last = self.members.servers().last().unwrap_or(Server(0));
        let name = self.management_name(last);
        let name = name.unwrap_or_else(|| self.host_name(last));
        if name.len() > MAX_NAME || !name.split('.').all(is_dns_label) {
            return Err(Error::HostName(name));
        }
        let loaded = Config::parse(self.config(last).to_yaml().as_bytes());
        loaded.map(drop).map_err(|error| Error::Config(error.cause))
    }
}

/// The default IPv4 prefix, or the smallest one around it that holds the fabric.
pub fn fitting_ipv4(fabric: Fabric) -> Option<Ipv4Net> {
    std::iter::successors(Some(Addressing::DEFAULT_IPV4), Ipv4Net::supernet)
        .take_while(|prefix| prefix.addr().is_private())
        .find(|&prefix| Addressing::new(fabric, Some(prefix), None).is_ok())
}

/// The addresses that a plan gives a fabric unless it is told otherwise.
pub fn default_addressing(fabric: Fabric) -> Addressing {
    Addressing::new(fabric, fitting_ipv4(fabric), Some(Addressing::DEFAULT_IPV6))
        .unwrap_or_else(|_| Addressing::with_defaults(fabric))
}

fn default_nic(port: Port) -> NicSelector {
    NicSelector::Name(format!("eth{}", port.index()))
}

fn is_dns_label(text: &str) -> bool {
    (1..=MAX_LABEL).contains(&text.len())
        && text.trim_matches('-') == text
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
}
