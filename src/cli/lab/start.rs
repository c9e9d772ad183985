//! `lab up` and `lab resize`, and the start-up that `up` shares with `demo` and `experiment`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dpillar_config::{Config, IoBackend, KernelMode, MAX_WORKERS};
use dpillar_lab::lab_directory::{self, LabDirectory};
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, MAX_SERVERS, parse_server};
use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Membership};
use indicatif::{ProgressBar, ProgressStyle};
use nix::sys::signal::{SigSet, Signal};

use crate::cli::{self, SizeOptions, output, size, usage};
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
    /// min-ecmp, min, sp or sp-anticlockwise
    #[arg(long, default_value_t)]
    routing: Routing,
    /// The back end that moves frames
    #[arg(long, default_value = "ring")]
    io: IoBackend,
    /// Forward in the kernel, which takes root
    #[arg(long, value_name = "MODE", default_value = "off")]
    kernel: KernelMode,
    /// Forwarding threads in each daemon
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=MAX_WORKERS as i64))]
    workers: u8,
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
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = cli::duration)]
    hello: Duration,
    /// Do not sign control frames
    #[arg(long)]
    no_key: bool,
}

/// Runs `lab up`.
pub fn up(name: &str, args: Args) -> Result<()> {
    let members = args.size.members()?;
    let began = Instant::now();
    let members = retire(&members, &args.absent);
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
        config.datapath.workers = args.workers.into();
        config.datapath.kernel = args.kernel;
        if args.no_key {
            config.key_files.clear();
        }
    })?;
    lab.write_targets()?;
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

/// `members` without the servers of these names.
fn retire(members: &Membership, names: &[String]) -> Result<Membership> {
    let retired = names.iter().map(|name| parse_server(members, name));
    members
        .without(&retired.collect::<Result<Vec<_>>>()?)
        .map_err(Into::into)
}

/// Builds a lab, applies `edit` to every server's configuration, starts the daemons and waits until
/// they are healthy.
///
/// The lab ends when the returned value is dropped, or on Ctrl-C. This process must have a single
/// thread, since it may enter a user namespace.
pub fn start(
    name: &str,
    members: Membership,
    cables: CableSettings,
    edit: impl Fn(&mut Config),
) -> Result<Lab> {
    check_size(&members)?;
    let count = members.count();
    let lab_directory = LabDirectory::named(name)?;
    lab_directory::gain_privileges()?;
    // These are blocked before the lab exists, so that one which comes early waits for its handler.
    let stop_signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    stop_signals.thread_block()?;
    output::remark(format!(
        "Wiring {count} servers to {} switches...",
        members.switches().len()
    ));
    let lab = Lab::build(&std::env::current_exe()?, lab_directory, members, cables)?;
    take_down_on_signal(&lab, stop_signals);
    configure_all(&lab, edit)?;
    output::remark(format!("Starting {count} daemons..."));
    lab.start(lab.members.servers())?;
    wait_healthy(&lab).map(|()| lab)
}

/// Starts a thread that waits for one of these blocked signals, takes the lab down, and exits with
/// the status that a shell gives for that signal.
fn take_down_on_signal(lab: &Lab, signals: SigSet) {
    let supervisor = lab.supervisor_handle();
    std::thread::spawn(move || {
        if let (Ok(signal), Some(supervisor)) = (signals.wait(), supervisor) {
            supervisor.take_down(|| std::process::exit(128 + signal as i32))
        }
    });
}

/// Applies `edit` to every server's configuration, and prepares the switches for XDP if it is used.
fn configure_all(lab: &Lab, edit: impl Fn(&mut Config)) -> Result<()> {
    let first = lab
        .members
        .servers()
        .next()
        .context("a lab has no server")?;
    // An error removes the lab and its files, so the message leaves out the file's name.
    let check = || -> Result<Config> {
        let text = std::fs::read(lab.file(first, "yaml"))?;
        Config::parse(&text).map_err(|error| usage(error.cause))
    };
    check()?;
    for server in lab.members.servers() {
        lab.configure(server, &edit)?;
    }
    if check()?.datapath.kernel == KernelMode::Xdp {
        lab.accept_xdp()?;
    }
    Ok(())
}

/// Runs `lab resize`.
pub fn resize(lab: &mut Lab, servers: u32) -> Result<()> {
    let members = size::first(lab.fabric, servers)?;
    let began = Instant::now();
    check_size(&members)?;
    let before = lab.members.count();
    let was_healthy = lab.is_healthy();
    let bar = ProgressBar::new(before.min(servers).into());
    bar.set_style(ProgressStyle::with_template(
        "{bar:40} {pos}/{len} reloaded",
    )?);
    let resized = lab.resize(members, || bar.inc(1));
    bar.finish_and_clear();
    resized?;
    if was_healthy {
        wait_healthy(lab)?;
    }
    output::line(format!(
        "{} went from {before} to {} servers in {:.1} s, and {}.",
        lab.fabric,
        lab.members.count(),
        began.elapsed().as_secs_f64(),
        if was_healthy {
            "is healthy".into()
        } else {
            format!(
                "had faults before: see `{}`",
                lab.lab_directory.command("status")
            )
        }
    ))
}

/// Checks that a lab can run this many servers, and has addresses for them.
fn check_size(members: &Membership) -> Result<()> {
    let fabric = members.fabric();
    let count = members.count();
    if count > MAX_SERVERS {
        return Err(usage(format!(
            "{fabric} has {count} servers, and a lab runs {MAX_SERVERS} at most: lower n or k, or --servers, or use `dpillar analyze`"
        )));
    }
    if Addressing::with_defaults(fabric).ipv4_prefix().is_none() {
        return Err(usage(format!(
            "the addresses of {fabric} do not fit in a lab's {}: lower n or k",
            Addressing::DEFAULT_IPV4
        )));
    }
    Ok(())
}

/// [`Lab::wait_healthy`] with a progress bar.
pub fn wait_healthy(lab: &Lab) -> Result<()> {
    let bar = ProgressBar::new(lab.members.count().into());
    bar.set_style(ProgressStyle::with_template(
        "{bar:40} {pos}/{len} healthy",
    )?);
    let waited = lab.wait_healthy(|count| bar.set_position(bar.position().max(count.into())));
    bar.finish_and_clear();
    waited
}

/// The message that says that a lab is up. It names the kernel path that the daemons report, since
/// they may have fallen back from the one that was asked for.
pub fn startup_summary(lab: &Lab, began: Instant) -> Result<String> {
    let fabric = lab.fabric;
    let seconds = began.elapsed().as_secs_f64();
    let servers = lab.members.count();
    let switches = lab.members.switches().len();
    let up =
        format!("{fabric} is up: {servers} daemons and {switches} switches in {seconds:.1} s.");
    let statuses = lab.members.servers().map(|server| lab.status(server));
    let statuses = statuses.collect::<Result<Vec<_>>>()?;
    let with_fallback = statuses
        .iter()
        .find(|status| status.kernel_fallback.is_some());
    let status = with_fallback.unwrap_or(&statuses[0]);
    Ok(match (&status.kernel_fallback, status.kernel.location()) {
        (Some(cause), place) => format!("{up}\nIt falls back to forwarding in {place}: {cause}."),
        (None, _) if status.kernel == KernelMode::Off => up,
        (None, place) => format!("{up}\nIt forwards in the kernel, in {place}."),
    })
}

fn parse_mtu(text: &str) -> Result<u32, String> {
    let mtu = text.parse().ok().filter(|mtu| MTU_RANGE.contains(mtu));
    mtu.ok_or(format!("use {} to {}", MTU_RANGE.start(), MTU_RANGE.end()))
}

/// Parses a rate in bits a second, spelt as for tc (`100mbit`) or with a bare k, M or G.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let text = text.to_ascii_lowercase();
    let number = text.trim_end_matches(|c: char| !c.is_ascii_digit());
    let unit = text[number.len()..].trim().trim_end_matches("/s");
    let scale = match unit.trim_end_matches("bit") {
        "" => 1.0,
        "k" => 1e3,
        "m" => 1e6,
        "g" => 1e9,
        // An unknown unit fails the check of the range below.
        _ => f64::NAN,
    };
    let rate = number.parse().map(|number: f64| number * scale).ok();
    let rate = rate.filter(|rate| (1e5..=1e11).contains(rate));
    rate.map(|rate| rate as u64)
        .ok_or("use a rate from 100kbit to 100gbit, such as 100mbit".into())
}

#[test]
fn rates_are_read_in_bits() {
    let read = ["100mbit", "1.5 Gbit/s", "500k", "2000000"].map(parse_rate);
    assert_eq!(
        read,
        [100_000_000, 1_500_000_000, 500_000, 2_000_000].map(Ok)
    );
    assert!(
        ["100", "10MB", "10mbps", "fast", "", "-5mbit"]
            .map(parse_rate)
            .iter()
            .all(Result::is_err)
    );
}
