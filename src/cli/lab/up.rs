//! `lab up`: builds a lab that outlives the command.

use std::time::{Duration, Instant};

use anyhow::Result;
use dpillar_config::{IoBackend, KernelMode, MAX_WORKERS};
use dpillar_lab::parse_server;
use dpillar_lab::wiring::CableSettings;
use dpillar_routing::Routing;

use super::start::{parse_rate, start, startup_summary, write_targets};
use crate::cli::error::usage;
use crate::cli::options::{self, size::SizeOptions};
use crate::cli::output;
use crate::daemon::MTU_RANGE;

/// Bring a lab up, and leave it running
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar lab up -n 4 -k 3
  dpillar lab up -n 8 --servers 20
  dpillar lab up -n 4 -k 3 --kernel xdp
  dpillar lab up -n 6 -k 3 --name slow --rate 100mbit --routing min")]
pub struct Args {
    #[command(flatten)]
    size: SizeOptions,
    /// Leave out these servers, as if they had been retired. They still count in --servers
    #[arg(long, value_name = "SERVER", num_args = 1.., value_delimiter = ',')]
    absent: Vec<String>,
    /// adaptive, min-ecmp, min, sp or sp-anticlockwise
    #[arg(long, default_value_t)]
    routing: Routing,
    /// The back end that moves frames
    #[arg(long, default_value = "ring")]
    io: IoBackend,
    /// Forward in the kernel, which takes root
    #[arg(long, value_name = "MODE", default_value = "off")]
    kernel: KernelMode,
    /// Forwarding threads in each daemon [default: 1]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=MAX_WORKERS as i64))]
    workers: Option<u8>,
    /// Whether the host device takes 64 KiB at a time [default: on for ring, off for pnet]
    #[arg(long, value_name = "on|off", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    offloads: Option<bool>,
    /// The MTU of every cable
    #[arg(long, default_value_t = 1500, value_parser = parse_mtu)]
    mtu: u32,
    /// Limit every cable in both directions, to a rate such as 100mbit
    #[arg(long, value_parser = parse_rate)]
    rate: Option<u64>,
    /// The time between hellos
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = options::duration)]
    hello: Duration,
    /// Do not sign control frames
    #[arg(long)]
    no_key: bool,
}

pub fn run(name: &str, args: Args) -> Result<()> {
    let members = args.size.members()?;
    let began = Instant::now();
    let retired = args.absent.iter().map(|name| parse_server(&members, name));
    let retired: Result<Vec<_>> = retired.collect();
    let members = retired.and_then(|retired| Ok(members.without(&retired)?));
    let members = members.map_err(|error| usage(format!("--absent: {error}")))?;
    let cables = CableSettings {
        mtu: args.mtu,
        rate: args.rate,
    };
    let mut lab = start(name, members, cables, |config| {
        config.routing = args.routing;
        config.hello.interval = args.hello;
        config.datapath.io = args.io;
        config.datapath.offloads = args.offloads;
        config.datapath.workers = args.workers.map(usize::from);
        config.datapath.kernel = args.kernel;
        if args.no_key {
            config.key_files.clear();
        }
    })?;
    write_targets(&lab)?;
    lab.detach()?;
    let servers: Vec<_> = lab.members.servers().collect();
    let first = lab.fabric.name(servers[0]);
    let last = lab.host_name(servers[servers.len() - 1]);
    output::line(format!(
        "{}\nConfigurations and logs are in {}. Try:\n  {}\n  {}\n  {}",
        startup_summary(&lab, began)?,
        lab.lab_directory.directory.display(),
        lab.lab_directory
            .command(&format!("exec {first} -- ping -c 3 {last}")),
        lab.lab_directory.command("status"),
        lab.lab_directory.command("down"),
    ))
}

fn parse_mtu(text: &str) -> Result<u32, String> {
    let mtu = text.parse().ok().filter(|mtu| MTU_RANGE.contains(mtu));
    mtu.ok_or(format!("use {} to {}", MTU_RANGE.start(), MTU_RANGE.end()))
}
