//! The limits on a plan, and the reasons for which one is refused.

use std::path::PathBuf;

use dpillar_config::rack::MAX_LABEL;
use dpillar_config::{self as config, NicSelector};
use dpillar_topology::membership::MembershipError;
use dpillar_topology::{AddressError, Fabric, MIN_SERVERS, SizeError};
use ipnet::Ipv4Net;

/// The most servers that a plan can have. Their files then take 400 MB of 4 KiB blocks.
pub const MAX_SERVERS: u32 = 100_000;
/// The most servers in a testbed: what the management network holds besides Docker's gateway,
/// Prometheus and Grafana.
pub const MAX_CONTAINERS: u32 = 250;
/// The limit that DNS sets on a whole name.
pub const MAX_NAME: usize = 253;

/// Why a plan is refused. Each is a mistake in the request or in the output directory, which the
/// user can put right. A failure to read or write is an `anyhow::Error` instead.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("give --servers, or -n and -k for a whole fabric, or list the hosts in rack.yaml")]
    NoSize,
    #[error("--servers: use from {MIN_SERVERS} to {MAX_SERVERS}, the most that a plan can have")]
    ServersOutOfRange,
    #[error("{0}")]
    Shape(SizeError),
    #[error("--servers: too many for switches of {n} ports: use {most} at most, or a larger -n")]
    SwitchesTooSmall { n: u32, most: u32 },
    #[error(
        "--servers: too many for {k} columns of {n}-port switches: use {most} at most, or -n {needed}"
    )]
    TooFewPorts {
        n: u32,
        k: u32,
        most: u32,
        needed: u32,
    },
    #[error(
        "--servers: this {0} has addresses for {most}: another --ipv4 or -k may hold more, but gives the servers new addresses",
        most = .0.server_count()
    )]
    Outgrown(Fabric),
    #[error("--servers: {0}")]
    Servers(MembershipError),
    #[error("--absent: {0}")]
    Absent(String),
    #[error("{0}")]
    Addresses(AddressError),
    #[error("{0}; it must hold all of {1}, so that growth changes no address")]
    NoAddressesForGrowth(AddressError, Fabric),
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
    #[error(
        "{0} is the MAC address of one NIC, but these NICs are every server's: give a name, or list it under its host in rack.yaml"
    )]
    Mac(NicSelector),
    #[error("a spreadsheet would run the NIC name {0:?} as a formula: rename the NIC")]
    Formula(String),
    #[error(
        "{0:?} is no host name: use letters, digits and inner hyphens, {MAX_LABEL} at most between dots"
    )]
    HostName(String),
    #[error("the host-name prefix {0:?} must start with a letter and have no dot")]
    HostPrefix(String),
    #[error("{0} would refuse its configuration: {1}")]
    Config(String, String),
    #[error(transparent)]
    RackFile(#[from] config::Error),
    #[error(
        "{0} is missing, and the earlier plan was made from it: copy {1} there, or leave an empty file to do without"
    )]
    NoRackFile(PathBuf, PathBuf),
    #[error("cannot write {path}: {cause}")]
    Obstructed { path: PathBuf, cause: String },
    #[error(
        "the plan would overwrite {0}, so nothing was written: add --force, or choose another --out"
    )]
    WouldOverwrite(String),
    #[error("{0} lists files that no plan writes: delete it, and the earlier plan's files with it")]
    InvalidManifest(PathBuf),
    #[error("{0}; nothing was written: correct the file, or move it away to get a new one")]
    EarlierConfig(config::Error),
    #[error(
        "{0} has an edit that does not fit the new plan, so nothing was written: {1}; correct the file, or move it away to get a new one"
    )]
    EditDoesNotFit(PathBuf, String),
    #[error(
        "the servers are to use {0}, which is missing: copy it there, or make a new key with `dpillar keygen {0}`"
    )]
    MissingKey(PathBuf),
    #[error("the key {path}: {cause}")]
    InvalidKey { path: PathBuf, cause: String },
    #[error(
        "{0} holds another key, and a fabric may depend on it: move it away, or leave out --key"
    )]
    DifferentKey(PathBuf),
}
