//! `plan`: its arguments. `dpillar_plan` does the work, and `report.rs` prints the result,
//! with the words of `growth.rs` on how the rack can grow.

mod growth;
mod report;

use std::path::PathBuf;

use anyhow::Result;
use dpillar_config::{KernelMode, NicSelector};
use dpillar_plan::shape::SizeRequest;
use dpillar_plan::{PlanRequest, PrefixOrOff};
use dpillar_routing::Routing;
use ipnet::{Ipv4Net, Ipv6Net};

use super::options::size;
use super::output;

/// Write what it takes to build a fabric: configurations, cabling and more
///
/// Writes a configuration for each server, their shared key, a cabling list, a wiring diagram, a
/// parts count, a hosts file, Prometheus targets and an Ansible inventory and playbook. If any
/// would overwrite a file, nothing is written without --force. With --compose, the fabric is one of
/// containers. With --servers it chooses a shape that keeps every name and address as it grows, and
/// says why.
///
/// Your host names, each server's NICs and settings for all servers go in DIR/rack.yaml. The first
/// plan leaves a template there, and no plan overwrites it.
///
/// With --force, an option that is not given stays as in the earlier plan, and so do your edits to
/// its files. A file with an edit that cannot stay is kept in the subdirectory `edited`.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar plan --servers 20 --out rack
  dpillar plan --servers 27 --out rack --force      grow it, and list the new cables
  dpillar plan --servers 3 --out ring               cabled directly, with no switch
  dpillar plan --out rack --force                   follow rack/rack.yaml
  dpillar plan -n 4 -k 3 --out rack
  dpillar plan -n 8 -k 2 --out rack --left eno1 --right eno2 --host-prefix hall2 --force
  dpillar plan -n 4 -k 2 --out testbed --compose")]
pub struct Args {
    /// How many servers there are [default: the hosts in rack.yaml, all that n and k hold, or as in the earlier plan]
    #[arg(long, value_name = "COUNT")]
    servers: Option<u32>,
    /// The most ports that a switch has: from 2 to 256, and even for a full fabric
    #[arg(short)]
    n: Option<u32>,
    /// Columns: from 2 to 16
    #[arg(short)]
    k: Option<u32>,
    /// Number the servers by n, as in a full fabric. Outgrowing n then gives them new addresses
    #[arg(long)]
    fixed_n: bool,
    /// Leave out these servers, which have been retired, or none. They still count in --servers
    #[arg(long, value_name = "SERVER", num_args = 1.., value_delimiter = ',')]
    absent: Option<Vec<String>>,
    /// The directory to write to, made if it is missing
    #[arg(short, long, value_name = "DIR")]
    out: PathBuf,
    /// The name of every server's left NIC [default: eth0]
    #[arg(long, value_name = "NIC")]
    left: Option<NicSelector>,
    /// The name of every server's right NIC [default: eth1]
    #[arg(long, value_name = "NIC")]
    right: Option<NicSelector>,
    /// The servers' IPv4 prefix, or off [default: 10.77.0.0/16, widened if it is too small]
    #[arg(long, value_name = "PREFIX")]
    ipv4: Option<PrefixOrOff<Ipv4Net>>,
    /// The servers' IPv6 prefix, or off [default: fd77::/64]
    #[arg(long, value_name = "PREFIX")]
    ipv6: Option<PrefixOrOff<Ipv6Net>>,
    /// How paths are chosen: adaptive, min-ecmp, min, sp or sp-anticlockwise [default: min-ecmp]
    #[arg(long, long_help = format!("{}\n\n[default: min-ecmp]", size::ROUTING_HELP))]
    routing: Option<Routing>,
    /// Forward in the kernel, and write what gives the daemons the privilege for it [default: off]
    #[arg(long, value_name = "MODE")]
    kernel: Option<KernelMode>,
    /// What host names start with: server 1:010 is NAME-1-010 [default: dp]
    #[arg(long, value_name = "NAME")]
    host_prefix: Option<String>,
    /// Have Prometheus and Ansible reach each server as HOST.DOMAIN, over a management network
    ///
    /// Metrics are then served on every IPv4 address of a server, not on its fabric address alone.
    /// `off` undoes this.
    #[arg(long, value_name = "DOMAIN")]
    management_domain: Option<String>,
    /// Write a Docker Compose testbed, with Prometheus and Grafana, instead of a rack
    #[arg(long, conflicts_with_all = ["left", "right", "management_domain"])]
    compose: bool,
    /// Where the testbed's Docker networks take their subnets from [default: 10.78.0.0/16]
    #[arg(long, value_name = "PREFIX", requires = "compose")]
    subnets: Option<Ipv4Net>,
    /// Copy this key into the plan, instead of making one
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Leave control frames unsigned
    #[arg(long, conflicts_with = "key")]
    no_key: bool,
    /// Replace an earlier plan, but keep its key, its options and your edits
    #[arg(short, long)]
    force: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    // A testbed stays one, unless an option is given that only a rack takes.
    let is_rack = args.left.is_some() || args.right.is_some() || args.management_domain.is_some();
    let request = PlanRequest {
        size: SizeRequest {
            n: args.n,
            k: args.k,
            servers: args.servers,
            fixed_n: args.fixed_n,
        },
        absent: args
            .absent
            .map(|names| names.into_iter().filter(|name| name != "none").collect()),
        ipv4: args.ipv4,
        ipv6: args.ipv6,
        routing: args.routing,
        kernel: args.kernel,
        nics: [args.left, args.right],
        host_prefix: args.host_prefix,
        management_domain: args.management_domain.map(|it| (it != "off").then_some(it)),
        keyed: (args.no_key || args.key.is_some()).then_some(!args.no_key),
        key: args.key,
        testbed: (args.compose || is_rack).then_some(args.compose),
        subnets: args.subnets,
        out: args.out,
        force: args.force,
    };
    let written = request.execute(output::warning)?;
    if args.json {
        report::print_json(&written)
    } else {
        report::print(&written)
    }
}
