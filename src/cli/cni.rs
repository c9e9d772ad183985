//! `cni`: writes the Container Network Interface configuration that gives this server's containers
//! a subnet of their own.

use std::fs::Permissions;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use dpillar_config as config;
use dpillar_config::Config;
use dpillar_protocol::PrefixPolicy;
use dpillar_sys::netlink::MAIN_TABLE;
use dpillar_wire::ip::IPV6_MIN_MTU;
use dpillar_wire::mtu;
use ipnet::IpNet;
use serde_json::{Value, json};

use super::error::usage;
use super::output;

/// Print a CNI configuration that gives this server's containers a subnet
///
/// It uses the standard plugins `bridge`, `host-local` and `portmap`. The first server of the fill
/// order gets the pool's first subnet, and so on, so a server keeps its subnet as the fabric grows.
/// The daemon announces the subnet if announce.accept covers it, and either announce.table is main
/// or announce.prefixes lists it.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  dpillar cni --pool 10.244.0.0/16 --out /etc/cni/net.d/10-dpillar.conflist")]
pub struct Args {
    /// The prefix that all servers' subnets come from; give it twice for IPv4 and IPv6
    #[arg(long, value_name = "PREFIX", required = true, value_parser = config::values::network)]
    pool: Vec<IpNet>,
    /// The prefix length of a server's IPv4 subnet
    #[arg(long, value_name = "BITS", default_value_t = 24, value_parser = clap::value_parser!(u8).range(1..=30))]
    ipv4_length: u8,
    /// The prefix length of a server's IPv6 subnet
    #[arg(long, value_name = "BITS", default_value_t = 64, value_parser = clap::value_parser!(u8).range(1..=126))]
    ipv6_length: u8,
    /// The containers' MTU, which should be the host device's: the NICs' less 18
    #[arg(long, value_name = "BYTES", default_value_t = mtu::ip_mtu(1500), value_parser = clap::value_parser!(u16).range(68..))]
    mtu: u16,
    /// The daemon's configuration file
    #[arg(short, long, value_name = "FILE", env = "DPILLAR_CONFIG", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
    /// Replace this file in one step, instead of printing
    #[arg(short, long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let config = Config::load(&args.config)?;
    let mut subnets: Vec<IpNet> = Vec::new();
    for &pool in &args.pool {
        let is_ipv4 = pool.addr().is_ipv4();
        if subnets
            .iter()
            .any(|subnet| subnet.addr().is_ipv4() == is_ipv4)
        {
            return Err(usage("give one --pool for each version of IP"));
        }
        if !is_ipv4 && usize::from(args.mtu) < IPV6_MIN_MTU {
            return Err(usage(format!(
                "IPv6 needs an --mtu of {IPV6_MIN_MTU} at least"
            )));
        }
        let length = if is_ipv4 {
            args.ipv4_length
        } else {
            args.ipv6_length
        };
        let subnet = own_subnet(&config, pool, length)?;
        warn_unless_announced(&config, subnet);
        subnets.push(subnet);
    }
    let list = network_list(&subnets, args.mtu);
    match &args.out {
        None => output::json(&list),
        Some(path) => write_atomically(path, &list)
            .with_context(|| format!("cannot write {}", path.display())),
    }
}

/// This server's subnet of `pool`: the one whose number is the server's rank in the fill order. A
/// pool that is too small only for other servers gets a warning.
fn own_subnet(config: &Config, pool: IpNet, length: u8) -> Result<IpNet> {
    let rank = config.fabric().rank(config.identity);
    let servers = config.members.filled();
    let subnets = length
        .checked_sub(pool.prefix_len())
        .map_or(0, |bits| 1u128 << bits);
    let shortage = format!(
        "{pool} does not hold a /{length} for each of {servers} servers: use a larger pool, or a greater --ipv{}-length",
        if pool.addr().is_ipv4() { 4 } else { 6 }
    );
    if u128::from(rank) >= subnets {
        return Err(usage(shortage));
    } else if u128::from(servers) > subnets {
        output::warning(shortage);
    }
    let mut own_prefixes = config.addressing.prefixes();
    if let Some(own) = own_prefixes.find(|own| pool.contains(own) || own.contains(&pool)) {
        return Err(usage(format!("{pool} overlaps the fabric's own {own}")));
    }
    let host_bits = pool.max_prefix_len() - length;
    let network: IpAddr = match pool.network() {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() | rank << host_bits).into(),
        IpAddr::V6(first) => {
            Ipv6Addr::from_bits(first.to_bits() | u128::from(rank) << host_bits).into()
        }
    };
    Ok(IpNet::new(network, length)?)
}

/// Warns if the daemon will not announce `subnet`, whose containers would then reach no other
/// server. It is not an error, since under Kubernetes the daemon starts only once this command has
/// succeeded.
fn warn_unless_announced(config: &Config, subnet: IpNet) {
    let announce = &config.announce;
    let is_listed = announce
        .prefixes
        .iter()
        .any(|prefix| prefix.contains(&subnet));
    if let Err(reason) = PrefixPolicy::new(config.addressing, &announce.accept).check(subnet) {
        let cause = reason.explanation();
        output::warning(format!("{subnet} will not be announced: {cause}"));
    } else if announce.table != Some(MAIN_TABLE) && !is_listed {
        output::warning(format!(
            "nothing announces {subnet}: add it to announce.prefixes"
        ));
    }
}

/// The network configuration list, as version 1.0.0 of the CNI specification defines it.
fn network_list(subnets: &[IpNet], mtu: u16) -> Value {
    let ranges = Vec::from_iter(subnets.iter().map(|subnet| json!([{ "subnet": subnet }])));
    json!({
        "cniVersion": "1.0.0",
        "name": "dpillar",
        "plugins": [
            {
                "type": "bridge",
                "bridge": "cni0",
                "isDefaultGateway": true,
                "hairpinMode": true,
                "ipMasq": false,
                "mtu": mtu,
                "ipam": { "type": "host-local", "ranges": ranges },
            },
            { "type": "portmap", "capabilities": { "portMappings": true } },
        ],
    })
}

/// Writes a temporary file and renames it to `path`, because a container runtime watches the
/// directory and must never read half a file.
fn write_atomically(path: &Path, list: &Value) -> Result<()> {
    config::file::check_ordinary(path)?;
    let directory = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    let directory = directory.unwrap_or(Path::new("."));
    std::fs::create_dir_all(directory)?;
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    writeln!(file, "{}", serde_json::to_string_pretty(list)?)?;
    file.as_file()
        .set_permissions(Permissions::from_mode(0o644))?;
    file.persist(path)?;
    Ok(())
}
