//! The choices of a plan, their checks, and the host name and configuration of each server.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use dpillar_config::{Config, DEFAULT_METRICS_PORT, KernelMode, NicSelector};
use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Fabric, Membership, Port, Server, plain_name};
use ipnet::Ipv4Net;

use crate::error::{Error, MAX_LABEL, MAX_NAME, MAX_SERVERS};
use crate::paths::{KEY_FILE, SERVERS_DIRECTORY};

pub const DEFAULT_HOST_PREFIX: &str = "dp";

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
pub struct PlanFile {
    /// The path from the plan's directory.
    pub path: PathBuf,
    /// What the file is for, in a few words, for the report.
    pub description: &'static str,
    pub text: String,
}

impl PlanFile {
    pub fn new(path: &str, description: &'static str, text: impl Into<String>) -> Self {
        Self {
            path: path.into(),
            description,
            text: text.into(),
        }
    }
}

impl Plan {
    pub fn fabric(&self) -> Fabric {
        self.addressing.fabric()
    }

    /// A server's host name, such as `dp-1-010`.
    pub(crate) fn host_name(&self, server: Server) -> String {
        let name = plain_name(&self.fabric().name(server));
        format!("{}-{name}", self.host_prefix)
    }

    /// A server's full name on the management network, if there is one.
    pub(crate) fn management_name(&self, server: Server) -> Option<String> {
        let domain = self.management_domain.as_ref()?;
        Some(format!("{}.{domain}", self.host_name(server)))
    }

    pub(crate) fn config(&self, server: Server) -> Config {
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

    pub(crate) fn config_file(&self, config: &Config) -> PlanFile {
        let (fabric, server) = (self.fabric(), config.identity);
        let (host, name) = (self.host_name(server), fabric.name(server));
        let text = format!("# {host}: server {name} of {fabric}.\n{}", config.to_yaml());
        let path = self.config_path(server);
        PlanFile::new(&path, "a configuration for each server", text)
    }

    pub(crate) fn config_path(&self, server: Server) -> String {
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
    pub(crate) fn scrape_target(&self, server: Server) -> String {
        match self.management_name(server) {
            Some(name) => format!("{name}:{DEFAULT_METRICS_PORT}"),
            None => self.metrics_address(server).to_string(),
        }
    }

    /// Refuses choices that would give invalid host names, lists or configurations.
    pub(crate) fn check(&self) -> Result<(), Error> {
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

pub fn default_nic(port: Port) -> NicSelector {
    NicSelector::Name(format!("eth{}", port.index()))
}

fn is_dns_label(text: &str) -> bool {
    (1..=MAX_LABEL).contains(&text.len())
        && text.trim_matches('-') == text
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
}
