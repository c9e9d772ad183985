//! What it takes to build a fabric, as a list of files. Nothing here touches the disk.

pub mod change;
pub mod diagram;
mod lists;
pub mod shape;
mod testbed;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::Ipv4Net;

use crate::config::{Config, DEFAULT_METRICS_PORT, Kernel, Selector};
use crate::routing::Routing;
use crate::topology::{Addressing, Fabric, Membership, Server, plain_name};
use diagram::Diagram;
pub use lists::{new_cables, target_list};
use testbed::MAX_CONTAINERS;
pub use testbed::MOUNTED_KEY;

/// A file for each server then takes 400 MB of 4 KiB blocks.
pub const MAX_SERVERS: u32 = 100_000;
pub const SERVERS_DIRECTORY: &str = "servers";
pub const NEW_CABLES: &str = "new-cables.csv";
/// Both in the plan's directory and beside a server's configuration.
pub const KEY_FILE: &str = "keys/fabric.key";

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
    pub kernel: Kernel,
    /// By [`crate::topology::Port::index`].
    pub nics: [Selector; 2],
    pub host_prefix: String,
    /// Where the servers' names lead to a management network, if they have one.
    pub management_domain: Option<String>,
    pub keyed: bool,
}

/// One generated file.
#[derive(Clone, Debug)]
pub struct File {
    /// From the plan's directory.
    pub path: PathBuf,
    /// What it is for, in a few words.
    pub about: &'static str,
    pub text: String,
}

/// Why choices make no plan.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(
        "{0} has {1} servers, and a plan writes a file for each of {MAX_SERVERS} at most: lower n or k, or --servers"
    )]
    TooLarge(Fabric, u32),
    #[error(
        "{0} has {1} servers, and a testbed has {MAX_CONTAINERS} at most: lower n or k, or --servers"
    )]
    TooManyContainers(Fabric, u32),
    #[error(
        "the testbed needs {needed} subnets of length 24, and {pool} has fewer: widen --subnets"
    )]
    SmallPool { pool: Ipv4Net, needed: usize },
    #[error(
        "Docker's subnets in {pool} would overlap the fabric's {own}: change --subnets or --ipv4"
    )]
    Overlap { pool: Ipv4Net, own: Ipv4Net },
    #[error("IPv4 and IPv6 are both off, which leaves the servers without addresses")]
    NoAddresses,
    #[error("{0} is the MAC address of one NIC, but these NICs are every server's: give a name")]
    Mac(Selector),
    #[error("a spreadsheet would run the NIC name {0:?} as a formula: rename the NIC")]
    Formula(String),
    #[error(
        "{0:?} is no host name: use letters, digits and inner hyphens, {MAX_LABEL} at most between dots"
    )]
    HostName(String),
    #[error("the host-name prefix {0:?} must start with a letter and have no dot")]
    HostPrefix(String),
    #[error("the servers would refuse their configuration: {0}")]
    Config(String),
}

impl Plan {
    /// Every file of a rack but its key. A fabric too large to draw gets no diagram.
    pub fn rack(&self) -> Result<Vec<File>, Error> {
        self.check()?;
        let servers = self.members.servers();
        let mut files: Vec<_> = servers.map(|s| self.config_file(&self.config(s))).collect();
        files.extend([
            lists::cabling(self),
            lists::parts(self),
            lists::hosts(self),
            lists::targets(&self.members, |server| self.target(server)),
            lists::inventory(self),
            File {
                path: "rollout.yaml".into(),
                about: "its playbook, which installs, upgrades and grows the rack",
                text: include_str!("rollout.yaml").into(),
            },
        ]);
        files.extend(self.diagram());
        files.extend((self.kernel != Kernel::Off).then(|| File {
            path: DROP_IN.into(),
            about: "for /etc/systemd/system/dpillar.service.d/ on each server",
            text: include_str!("../../systemd/kernel-path.conf").into(),
        }));
        Ok(files)
    }

    pub fn fabric(&self) -> Fabric {
        self.addressing.fabric()
    }

    fn diagram(&self) -> Option<File> {
        Diagram::of_plan(self).ok().map(|diagram| File {
            path: "wiring.svg".into(),
            about: "the wiring diagram",
            text: diagram.to_string(),
        })
    }

    /// `dp-1-010`
    fn host(&self, server: Server) -> String {
        let name = plain_name(&self.fabric().name(server));
        format!("{}-{name}", self.host_prefix)
    }

    fn management_name(&self, server: Server) -> Option<String> {
        let domain = self.management_domain.as_ref()?;
        Some(format!("{}.{domain}", self.host(server)))
    }

    fn config(&self, server: Server) -> Config {
        let mut config = Config {
            members: self.members.clone(),
            routing: self.routing,
            key_files: self.keyed.then(|| KEY_FILE.into()).into_iter().collect(),
            metrics: Some(self.listen(server)),
            ..Config::new(self.addressing, server, self.nics.clone())
        };
        config.datapath.kernel = self.kernel;
        config
    }

    fn config_file(&self, config: &Config) -> File {
        let (fabric, server) = (self.fabric(), config.identity);
        File {
            path: self.config_path(server).into(),
            about: "a configuration for each server",
            text: format!(
                "# {}: server {} of {fabric}.\n{}",
                self.host(server),
                fabric.name(server),
                config.to_yaml()
            ),
        }
    }

    fn config_path(&self, server: Server) -> String {
        format!("{SERVERS_DIRECTORY}/{}.yaml", self.host(server))
    }

    /// A server's fabric address is the only one that a plan knows. To be reached at another, it
    /// must listen on all.
    fn listen(&self, server: Server) -> SocketAddr {
        let own = self.addressing.addresses(server).next();
        let own = own.filter(|_| self.management_domain.is_none());
        let address = own.unwrap_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED));
        SocketAddr::new(address, DEFAULT_METRICS_PORT)
    }

    /// Where Prometheus finds what [`Self::listen`] serves.
    fn target(&self, server: Server) -> String {
        match self.management_name(server) {
            Some(name) => format!("{name}:{DEFAULT_METRICS_PORT}"),
            None => self.listen(server).to_string(),
        }
    }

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
                Selector::Mac(_) => return Err(Error::Mac(nic.clone())),
                Selector::Name(name) if name.starts_with(['=', '+', '-', '@']) => {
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
        let name = name.unwrap_or_else(|| self.host(last));
        if name.len() > MAX_NAME || !name.split('.').all(is_label) {
            return Err(Error::HostName(name));
        }
        let loaded = Config::parse(self.config(last).to_yaml().as_bytes());
        loaded.map(drop).map_err(|flaw| Error::Config(flaw.cause))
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

fn is_label(text: &str) -> bool {
    (1..=MAX_LABEL).contains(&text.len())
        && text.trim_matches('-') == text
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
}
