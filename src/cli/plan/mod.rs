mod directory;
mod earlier;
mod key;
mod report;

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result};
use ipnet::{Ipv4Net, Ipv6Net};

use super::{Size, output, size, usage};
use crate::analysis::partial::Figures;
use crate::config::{Kernel, Selector, values};
use crate::plan::diagram::Diagram;
use crate::plan::{self, File, KEY_FILE, MOUNTED_KEY, Plan, SERVERS_DIRECTORY, shape};
use crate::routing::{Router, Routing};
use crate::topology::{AddressError, Addressing, Fabric, MAX_N, MIN_SERVERS, Membership};
use directory::Directory;
use earlier::Earlier;
use key::Key;
use report::Report;

/// Write what it takes to build a fabric: configurations, cabling and more
///
/// Writes a configuration for each server, their shared key, a cabling list, a wiring diagram, a
/// parts count, a hosts file, Prometheus targets and an Ansible inventory and playbook. If any would
/// overwrite a file, nothing is written without --force. With --compose, the fabric is one of
/// containers. With --servers it chooses what is not given of n and k, and says why.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar plan --servers 20 --out rack
  dpillar plan --servers 27 --out rack --force      grow it, and list the new cables
  dpillar plan -n 4 -k 3 --out rack
  dpillar plan -n 8 -k 2 --out rack --left eno1 --right eno2 --host-prefix hall2 --force
  dpillar plan -n 4 -k 2 --out testbed --compose")]
pub struct Args {
    /// How many servers there are [default: all that n and k hold, or as in the earlier plan]
    #[arg(long, value_name = "COUNT")]
    servers: Option<u32>,
    /// Ports on a switch: an even number from 2 to 256
    #[arg(short)]
    n: Option<u32>,
    /// Columns: from 2 to 16
    #[arg(short)]
    k: Option<u32>,
    /// Leave out these servers, which have been retired. They still count in --servers
    #[arg(long, value_name = "SERVER", num_args = 1.., value_delimiter = ',')]
    absent: Vec<String>,
    /// The directory to write to, made if it is missing
    #[arg(short, long, value_name = "DIR")]
    out: PathBuf,
    /// The name of every server's left NIC
    #[arg(long, value_name = "NIC", default_value = "eth0")]
    left: Selector,
    /// The name of every server's right NIC
    #[arg(long, value_name = "NIC", default_value = "eth1")]
    right: Selector,
    /// The servers' IPv4 prefix, or off [default: 10.77.0.0/16, widened if it is too small]
    #[arg(long, value_name = "PREFIX")]
    ipv4: Option<Prefix<Ipv4Net>>,
    /// The servers' IPv6 prefix, or off [default: fd77::/64]
    #[arg(long, value_name = "PREFIX")]
    ipv6: Option<Prefix<Ipv6Net>>,
    /// How paths are chosen: min-ecmp, min, sp or sp-anticlockwise
    #[arg(long, default_value_t, long_help = size::ROUTING_HELP)]
    routing: Routing,
    /// Forward in the kernel, and write what gives the daemons the privilege for it
    #[arg(long, value_name = "MODE", default_value = "off")]
    kernel: Kernel,
    /// What host names start with: server 1:010 is NAME-1-010
    #[arg(long, value_name = "NAME", default_value = "dp")]
    host_prefix: String,
    /// Have Prometheus and Ansible reach each server as HOST.DOMAIN, over a management network
    ///
    /// Metrics are then served on every IPv4 address of a server, not on its fabric address alone.
    #[arg(long, value_name = "DOMAIN")]
    management_domain: Option<String>,
    /// Write a Docker Compose testbed, with Prometheus and Grafana, instead of a rack
    #[arg(long, conflicts_with_all = ["left", "right", "management_domain"])]
    compose: bool,
    /// Where the testbed's Docker networks take their subnets from
    #[arg(
        long,
        value_name = "PREFIX",
        default_value = "10.78.0.0/16",
        requires = "compose"
    )]
    subnets: Ipv4Net,
    /// Copy this key into the plan, instead of making one
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Leave control frames unsigned
    #[arg(long, conflicts_with = "key")]
    no_key: bool,
    /// Replace an earlier plan, but keep its key
    #[arg(short, long)]
    force: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// A prefix, or `off`.
#[derive(Clone, Copy)]
struct Prefix<T>(Option<T>);

pub fn run(mut args: Args) -> Result<()> {
    let earlier = Earlier::find(&args.out);
    let (members, reason, weighed) = choose(&args, earlier.as_ref().map(|it| &it.members))?;
    let fabric = members.fabric();
    let comparable = earlier.as_ref().filter(|it| it.members.fabric() == fabric);
    // A whole fabric that is named by -n and -k alone owes nothing to the plan that it replaces.
    let is_sequel =
        args.servers.is_some() || !args.absent.is_empty() || args.n.and(args.k).is_none();
    if let Some(Earlier { addressing, .. }) = earlier.as_ref().filter(|_| is_sequel) {
        let (ipv4, ipv6) = (addressing.ipv4_prefix(), addressing.ipv6_prefix());
        if Addressing::new(fabric, ipv4, ipv6).is_ok() {
            args.ipv4.get_or_insert(Prefix(ipv4));
            args.ipv6.get_or_insert(Prefix(ipv6));
        }
    }
    let ipv4 = args.ipv4.map_or(plan::fitting_ipv4(fabric), |net| net.0);
    let ipv6 = args
        .ipv6
        .map_or(Some(Addressing::DEFAULT_IPV6), |net| net.0);
    let addressing = Addressing::new(fabric, ipv4, ipv6).map_err(|error| match error {
        AddressError::TooSmall { .. } if !members.is_all_filled() => usage(format!(
            "{error}; it must hold all of {fabric}, so that growth changes no address"
        )),
        _ => usage(error),
    })?;
    let plan = Plan {
        addressing,
        members: size::retire(&members, addressing, &args.absent)?,
        routing: args.routing,
        kernel: args.kernel,
        nics: [args.left, args.right],
        host_prefix: args.host_prefix,
        management_domain: args.management_domain,
        keyed: !args.no_key,
    };
    let files = match args.compose {
        true => plan.testbed(args.subnets),
        false => plan.rack(),
    };
    let mut files = files.map_err(usage)?;
    let figures = Figures::new(&Router::new(fabric, plan.routing), &plan.members);
    let figures = figures.context("the servers are not connected")?;
    let losses = earlier.as_ref().filter(|_| is_sequel);
    let losses = losses.map_or(Vec::new(), |it| it.losses(&plan, &files));
    let new_cables = comparable.map(|earlier| earlier.new_cables(&plan.members));
    if let Some(cables) = new_cables.filter(|it| !it.is_empty() && !args.compose) {
        files.push(plan::new_cables(&plan, &cables));
    }

    // Everything that can be refused is refused before the first write.
    let directory = Directory::survey(&args.out, &files, args.force)?;
    let key_path = args.out.join(KEY_FILE);
    let key = plan
        .keyed
        .then(|| Key::choose(&key_path, args.key.as_deref()));
    let key = key.transpose()?;
    if let Some(key) = &key {
        key.write(&key_path)?;
    }
    let removed = directory.write()?;
    let mounted = args.compose && plan.keyed;
    if args.compose {
        directory.open_to_containers()?;
    }
    if mounted {
        key::copy_for_containers(&key_path, &args.out.join(MOUNTED_KEY))?;
    } else {
        key::remove_copy(&key_path, &args.out.join(MOUNTED_KEY))?;
    }

    if let (None, Some(ipv4)) = (args.ipv4, ipv4)
        && ipv4 != Addressing::DEFAULT_IPV4
    {
        let (usual, servers) = (Addressing::DEFAULT_IPV4, fabric.server_count());
        output::warning(format!(
            "{usual} is too small for {servers} servers, so the plan uses {ipv4}; --ipv4 chooses another"
        ));
    }
    if args.ipv4.is_none() && ipv4.is_none() {
        output::warning(format!(
            "no private IPv4 prefix holds {fabric}, so the plan has IPv6 alone"
        ));
    }
    losses.iter().for_each(output::warning);
    if let Err(cause) = Diagram::of_plan(&plan) {
        output::warning(format!("{cause}, so there is none: cable from the list"));
    }
    let mut written = summary(&files);
    written.extend(key.as_ref().map(|key| (KEY_FILE.into(), key.about())));
    written.extend(mounted.then(|| (MOUNTED_KEY.into(), "its copy for the containers")));
    let report = Report {
        plan: &plan,
        figures: &figures,
        reason,
        weighed: &weighed,
        earlier: comparable.map(|it| &it.members),
        out: &args.out,
        written: &written,
        removed,
    };
    match args.json {
        true => report.print_json(),
        false => report.print(),
    }
}

/// The servers, the reason for their shape unless it was given, and any shapes that were weighed.
type Choice = (Membership, Option<&'static str>, Vec<Figures>);

fn choose(args: &Args, earlier: Option<&Membership>) -> Result<Choice> {
    let Args { n, k, servers, .. } = *args;
    let servers = match (servers, n.and(k)) {
        (None, None) => {
            let missing = || usage("give --servers, or -n and -k for a whole fabric");
            Some(earlier.ok_or_else(missing)?.filled())
        }
        _ => servers,
    };
    if servers.is_some_and(|it| !(MIN_SERVERS..=plan::MAX_SERVERS).contains(&it)) {
        let most = plan::MAX_SERVERS;
        return Err(usage(format!(
            "--servers: use from {MIN_SERVERS} to {most}, the most that a plan can have"
        )));
    }
    let count = servers.unwrap_or_default();
    let still_fits = |it: &Fabric| {
        let agrees = n.is_none_or(|n| n == it.n()) && k.is_none_or(|k| k == it.k());
        agrees && it.server_count() >= count && n.and(k).is_none()
    };
    if let Some(fabric) = earlier.map(Membership::fabric).filter(still_fits) {
        let reason = "that of the earlier plan, so that no cable moves";
        return Ok((size::first(fabric, count)?, Some(reason), Vec::new()));
    }
    if let Some(n) = n {
        let reason = "the fewest columns that hold the servers, for the shortest paths";
        let members = Size { n, k, servers }.members()?;
        return Ok((members, k.is_none().then_some(reason), Vec::new()));
    }
    let shapes = shape::candidates(count, k);
    let weighed = shape::weigh(&shapes, count, args.routing);
    let Some(best) = shape::best(&weighed) else {
        // The largest shape of so many columns refuses the number, and says why.
        let k = k.unwrap_or(2);
        let largest = (2..=MAX_N).rev().find_map(|n| Fabric::new(n, k).ok());
        let n = largest.map_or(2, |it| it.n());
        let members = Size {
            n,
            k: Some(k),
            servers,
        }
        .members()?;
        return Ok((members, None, weighed));
    };
    let reason = "the fewest switches, then the shortest paths, then the smallest switches";
    Ok((best.members.clone(), Some(reason), weighed))
}

/// Each file with its purpose, and one entry for all the servers.
fn summary(files: &[File]) -> Vec<(String, &'static str)> {
    let entry = |file: &File| match file.path.starts_with(SERVERS_DIRECTORY) {
        true => (format!("{SERVERS_DIRECTORY}/"), file.about),
        false => (file.path.display().to_string(), file.about),
    };
    let mut entries: Vec<_> = files.iter().map(entry).collect();
    entries.dedup();
    entries
}

impl<T: FromStr> FromStr for Prefix<T> {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let prefix = values::optional(text, |text| values::prefix(text, "")).map(Self);
        prefix.map_err(|_| "write a prefix of this IP version with its length, or off")
    }
}
