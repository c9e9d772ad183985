mod directory;
mod key;

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::Result;
use ipnet::{Ipv4Net, Ipv6Net};
use serde_json::json;

use super::{Size, output, usage};
use crate::config::{Kernel, Selector, values};
use crate::plan::diagram::Diagram;
use crate::plan::{self, File, KEY_FILE, MOUNTED_KEY, Plan, SERVERS_DIRECTORY};
use crate::routing::Routing;
use crate::topology::Addressing;
use directory::Directory;
use key::Key;

/// Write what it takes to build a fabric: configurations, cabling and more
///
/// Writes a configuration for each server, their shared key, a cabling list, a wiring diagram, a
/// parts count, a hosts file, Prometheus targets and an Ansible inventory. If any would overwrite
/// a file, nothing is written without --force. With --compose, the fabric is one of containers.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar plan -n 4 -k 3 --out rack
  dpillar plan -n 8 -k 2 --out rack --left eno1 --right eno2 --host-prefix hall2 --force
  dpillar plan -n 4 -k 2 --out testbed --compose")]
pub struct Args {
    #[command(flatten)]
    size: Size,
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
    /// min-ecmp, min, sp or sp-anticlockwise
    #[arg(long, default_value_t)]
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

pub fn run(args: Args) -> Result<()> {
    let fabric = args.size.fabric()?;
    let ipv4 = args.ipv4.map_or(plan::fitting_ipv4(fabric), |net| net.0);
    let ipv6 = args
        .ipv6
        .map_or(Some(Addressing::DEFAULT_IPV6), |net| net.0);
    let plan = Plan {
        addressing: Addressing::new(fabric, ipv4, ipv6).map_err(usage)?,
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
    let files = files.map_err(usage)?;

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
    if let Err(cause) = Diagram::of_plan(&plan) {
        output::warning(format!("{cause}, so there is none: cable from the list"));
    }
    let mut written = summary(&files);
    written.extend(key.as_ref().map(|key| (KEY_FILE.into(), key.about())));
    written.extend(mounted.then(|| (MOUNTED_KEY.into(), "its copy for the containers")));
    report(&plan, &args.out, &written, removed, args.json)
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

fn report(
    plan: &Plan,
    out: &Path,
    written: &[(String, &str)],
    removed: usize,
    json: bool,
) -> Result<()> {
    let fabric = plan.fabric();
    let (servers, switches) = (fabric.server_count(), fabric.switch_count());
    let cables = servers * 2;
    if json {
        let files: Vec<_> = written.iter().map(|(path, _)| path).collect();
        return output::json(&json!({
            "n": fabric.n(), "k": fabric.k(),
            "servers": servers, "switches": switches, "cables": cables,
            "ipv4": plan.addressing.ipv4_prefix(), "ipv6": plan.addressing.ipv6_prefix(),
            "files": files, "removed": removed,
        }));
    }
    let prefixes: Vec<_> = plan.addressing.prefixes().map(|p| p.to_string()).collect();
    output::line(format!(
        "{}: {servers} servers, {switches} switches of {} ports, {cables} cables; addresses in {}",
        output::bold(fabric),
        fabric.n(),
        prefixes.join(" and ")
    ))?;
    let row = |(path, about): &(String, &str)| format!("  {}\t{about}", out.join(path).display());
    output::table("", written.iter().map(row))?;
    if removed > 0 {
        output::line(format!("files of the earlier plan removed: {removed}"))?;
    }
    Ok(())
}

impl<T: FromStr> FromStr for Prefix<T> {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let prefix = values::optional(text, |text| values::prefix(text, "")).map(Self);
        prefix.map_err(|_| "write a prefix of this IP version with its length, or off")
    }
}
