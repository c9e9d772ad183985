//! The choices of a plan, their checks, and the host name and configuration of each server.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use dpillar_config::rack::{Host, RackFile, is_dns_label};
use dpillar_config::{Config, DEFAULT_METRICS_PORT, KernelMode, NicSelector, key_files};
use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Fabric, Membership, Port, Server, plain_name};
use ipnet::Ipv4Net;

use crate::error::{Error, MAX_NAME, MAX_SERVERS};
use crate::paths::{KEYS_DIRECTORY, SERVERS_DIRECTORY};

pub const DEFAULT_HOST_PREFIX: &str = "dp";

/// The choices that a fabric's files follow from.
#[derive(Clone)]
pub struct Plan {
    pub addressing: Addressing,
    pub members: Membership,
    pub routing: Routing,
    pub kernel: KernelMode,
    /// The NIC for each port, on every server whose host names no other.
    pub nics: [NicSelector; 2],
    /// The operator's names and NICs for the first servers of the fill order.
    pub hosts: Vec<Host>,
    /// What the host names of the other servers start with.
    pub host_prefix: String,
    /// The DNS domain of the servers' management network, if they have one.
    pub management_domain: Option<String>,
    /// The value of `auth.key_files`. Without any, control frames are not signed.
    pub key_files: Vec<PathBuf>,
    /// The file with the operator's settings for all servers.
    pub rack: Arc<RackFile>,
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

    fn host(&self, server: Server) -> Option<&Host> {
        self.hosts.get(self.fabric().rank(server) as usize)
    }

    /// A server's host name: the operator's, or one such as `dp-1-010`.
    pub fn host_name(&self, server: Server) -> String {
        match self.host(server) {
            Some(host) => host.name.clone(),
            None => {
                let name = plain_name(&self.fabric().name(server));
                format!("{}-{name}", self.host_prefix)
            }
        }
    }

    /// The server that has this host name, or would have it if it existed.
    pub(crate) fn server_named(&self, name: &str) -> Option<Server> {
        let fabric = self.fabric();
        let mut listed = self.hosts.iter().take(fabric.server_count() as usize);
        match listed.position(|host| host.name.eq_ignore_ascii_case(name)) {
            Some(rank) => Some(fabric.at_rank(rank as u32)),
            None => fabric
                .parse_server(name)
                .ok()
                .filter(|&server| self.host_name(server).eq_ignore_ascii_case(name)),
        }
    }

    pub fn nic(&self, server: Server, port: Port) -> &NicSelector {
        let own = self.host(server).and_then(|host| host.nics[port].as_ref());
        own.unwrap_or(&self.nics[port])
    }

    /// The paths of the keys from the plan's directory. The first one signs.
    pub(crate) fn keys(&self) -> Vec<String> {
        let names = self
            .key_files
            .iter()
            .flat_map(|it| key_files::name_in_keys(it));
        Vec::from_iter(names.map(|name| format!("{KEYS_DIRECTORY}/{name}")))
    }

    /// A server's full name on the management network, if there is one.
    pub(crate) fn management_name(&self, server: Server) -> Option<String> {
        let domain = self.management_domain.as_ref()?;
        Some(format!("{}.{domain}", self.host_name(server)))
    }

    pub(crate) fn config(&self, server: Server) -> Result<Config, Error> {
        let nics = Port::BOTH.map(|port| self.nic(server, port).clone());
        let mut config = Config {
            members: self.members.clone(),
            routing: self.routing,
            metrics: Some(self.metrics_address(server)),
            key_files: self.key_files.clone(),
            // An empty list in the operator's file is no consent to unsigned frames.
            accept_unsigned: self.key_files.is_empty() && self.rack.key_files.is_none(),
            has_joined: false,
            ..Config::new(self.addressing, server, nics)
        };
        config.datapath.kernel = self.kernel;
        self.rack.apply(&mut config)?;
        Ok(config)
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
        if let Some(mac) = self
            .nics
            .iter()
            .find(|it| matches!(it, NicSelector::Mac(_)))
        {
            return Err(Error::Mac(mac.clone()));
        }
        let own = self
            .hosts
            .iter()
            .flat_map(|host| host.nics.iter().flatten());
        let mut nics = self.nics.iter().chain(own).map(NicSelector::to_string);
        if let Some(name) = nics.find(|name| name.starts_with(['=', '+', '-', '@'])) {
            return Err(Error::Formula(name));
        }
        let prefix = &self.host_prefix;
        if !prefix.starts_with(|c: char| c.is_ascii_alphabetic()) || prefix.contains('.') {
            return Err(Error::HostPrefix(prefix.clone()));
        }
        for server in self.members.servers() {
            let name = self.management_name(server);
            let name = name.unwrap_or_else(|| self.host_name(server));
            if name.len() > MAX_NAME || !name.split('.').all(is_dns_label) {
                return Err(Error::HostName(name));
            }
        }
        for (rank, host) in self.hosts.iter().enumerate() {
            if let Ok(other) = fabric.parse_server(&host.name)
                && self.host(other).is_none()
                && self.members.contains(other)
                && self.host_name(other).eq_ignore_ascii_case(&host.name)
            {
                let cause = format!("{} is the name that {} gets", host.name, fabric.name(other));
                return Err(self.rack.error(&format!("hosts[{rank}]"), cause).into());
            }
        }
        // Servers without NICs of their own all have the same settings, so one stands for them.
        let has_own_nics = |&server: &Server| {
            Port::BOTH
                .iter()
                .any(|&port| *self.nic(server, port) != self.nics[port])
        };
        let servers = self.members.servers();
        let usual = servers.clone().find(|server| !has_own_nics(server));
        for server in servers.filter(has_own_nics).chain(usual) {
            let loaded = Config::parse(self.config(server)?.to_yaml().as_bytes());
            loaded.map_err(|error| Error::Config(self.host_name(server), error.cause))?;
        }
        Ok(())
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
