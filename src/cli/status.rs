//! `status`: whether this server is healthy, and if not, why.

use anyhow::Result;
use dpillar_api::Request;
use dpillar_config::KernelMode;
use dpillar_diagnostics::RouteStatus;
use dpillar_metrics::{PortStatus, RunState, Status};
use itertools::Itertools;

use super::options::Client;
use super::output::{self, age, bad, caution, good};

/// Show whether this server is healthy, and if not, why
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar status
  dpillar status --check ready    as a container's health check")]
pub struct Args {
    #[command(flatten)]
    client: Client,
    /// Exit with status 1 unless the server is so
    #[arg(long, value_name = "CONDITION")]
    check: Option<Condition>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Condition {
    /// It has its addresses and at least one neighbour
    Ready,
    /// It has no problem at all
    Healthy,
}

pub fn run(args: Args) -> Result<()> {
    let status: Status = args.client.ask(&Request::Status)?;
    // An error in printing is kept for the end, so that `--check` still sets the exit status.
    let printed = if args.client.json {
        output::json(&status)
    } else {
        print_status(&status, &args.client)
    };
    match args.check {
        Some(Condition::Ready) if !status.ready => anyhow::bail!("the server is not ready"),
        Some(Condition::Healthy) if !status.healthy => anyhow::bail!("the server is not healthy"),
        _ => printed,
    }
}

/// The server's health in a word or two, in colour.
pub fn health_label(status: &Status) -> String {
    match status.state {
        RunState::Stopping => caution("stopping"),
        _ if !status.problems.is_empty() && status.ready => caution("degraded"),
        _ if !status.problems.is_empty() => bad("cut off"),
        RunState::Starting => caution("starting"),
        RunState::Running if status.drained => caution("drained"),
        RunState::Running => good("healthy"),
    }
}

fn print_status(status: &Status, client: &Client) -> Result<()> {
    output::line(format!(
        "{} is {}",
        output::bold(&status.server),
        health_label(status)
    ))?;
    for problem in &status.problems {
        output::line(format!("  {} {problem}", bad("!")))?;
    }
    for warning in &status.routes.warnings {
        output::line(format!("  {} {warning}", caution("!")))?;
    }
    if status.swapped {
        let note = "the cables lead to each other's switches, so the NICs are used the other way round than `interfaces` says";
        output::line(format!("  {} {note}", caution("!")))?;
    }
    let (host, packets) = (&status.host, status.packets);
    let addresses = host.addresses.iter().join(" ");
    let drops = status
        .drops
        .iter()
        .map(|(reason, count)| format!("{count} {reason}"))
        .join(", ");
    let rows = [
        String::new(),
        fabric_row(status, client),
        format!("host\t{} {addresses}, MTU {}", host.name, host.mtu),
        daemon_row(status),
        keys_row(status),
        format!("routes\t{}", routes_summary(&status.routes, client)),
        format!("kernel\t{}", kernel_path_summary(status)),
        folding_rows(status),
        format!(
            "packets\t{} originated, {} forwarded, {} delivered",
            packets.originated, packets.forwarded, packets.delivered
        ),
        format!("drops\t{}", if drops.is_empty() { "none" } else { &drops }),
        String::new(),
    ];
    output::table("", rows)?;
    let heading = "PORT\tNIC\tLINK\tSPEED\tMTU\tSWITCH\tNEIGHBORS\tQUEUE";
    output::table(heading, status.ports.iter().map(port_row))?;
    let Some(next) = &status.next else {
        return Ok(());
    };
    output::line(format!(
        "\nTo add {}, cable it so and run `dpillar join` there:",
        next.server
    ))?;
    let mut cables = ["one NIC", "the other"].into_iter().zip(&next.cables);
    cables.try_for_each(|(nic, cable)| output::line(format!("  {nic} {}", cable.text)))
}

fn fabric_row(status: &Status, client: &Client) -> String {
    let faults = match status.faults {
        0 => "no faults".into(),
        count => caution(format!(
            "{}: see `{}`",
            output::count(count, "fault"),
            client.command("faults")
        )),
    };
    let servers = match (status.servers, status.servers_configured) {
        (servers, own) if servers == own => format!("{servers} servers"),
        (servers, own) => format!("{servers} servers ({own} in this one's file)"),
    };
    let (shape, routing) = (status.shape(), &status.routing);
    format!("fabric\t{shape}, {servers}, {routing}, {faults}")
}

fn daemon_row(status: &Status) -> String {
    let offloads = if status.host.offloads { "on" } else { "off" };
    format!(
        "daemon\t{}, up {}, {} sockets, {}, offloads {offloads}",
        status.version,
        age(status.uptime_seconds as f64),
        status.io,
        output::count(status.workers, "worker"),
    )
}

/// The key that signs, and what else is accepted. The last release does not name its keys.
fn keys_row(status: &Status) -> String {
    let signing = status.signing_key.iter();
    let others = status.accepted_keys.iter().skip(1);
    let demand = match status.authenticated {
        true => "key required",
        false => "no key required",
    };
    let mut parts = signing
        .map(|key| format!("signs with {key}"))
        .chain(others.map(|key| format!("also accepts {key}")))
        .chain([demand.into()]);
    format!("keys\t{}", parts.join(", "))
}

/// The counts of prefixes in each state, leaving out those that are zero.
fn routes_summary(routes: &RouteStatus, client: &Client) -> String {
    let lost = routes.configured_without_holder + routes.announced_without_holder;
    let counts = [
        (routes.reachable, "reachable"),
        (lost, "without a holder"),
        (routes.announced_here, "announced here"),
        (routes.refused.values().sum(), "refused"),
        (routes.damped, "damped"),
    ];
    let occurring = counts.iter().filter(|(count, _)| *count > 0);
    let parts = Vec::from_iter(occurring.map(|(count, what)| format!("{count} {what}")));
    if parts.is_empty() {
        "none".into()
    } else {
        format!("{}: see `{}`", parts.join(", "), client.command("routes"))
    }
}

/// The mode of the kernel path, the share of packets that bypass it, and the cause of any fallback.
fn kernel_path_summary(status: &Status) -> String {
    let all = status.packets.total();
    let in_kernel = status.kernel_packets.total();
    let mut parts = vec![status.kernel.to_string()];
    if status.kernel != KernelMode::Off && all > 0 {
        let share = all.saturating_sub(in_kernel) as f64 / all as f64;
        parts.push(format!(
            "{:.1}% of packets visited the daemon",
            100.0 * share
        ));
    }
    let cause = status.kernel_fallback.as_ref();
    parts.extend(cause.map(|cause| caution(format!("a fallback: {cause}"))));
    parts.join(", ")
}

/// How many links fold, and then a row for each cause for which some do not.
fn folding_rows(status: &Status) -> String {
    let folded: usize = status.ports.iter().map(|port| port.neighbors_folded).sum();
    let up: usize = status.ports.iter().map(|port| port.neighbors_up).sum();
    let summary = format!("folded\t{folded} of {}", output::count(up, "link"));
    let causes = status.unfolded.iter();
    let causes = causes.map(|links| format!("\t{}, {}", links.port, links.text));
    [summary].into_iter().chain(causes).join("\n")
}

fn port_row(port: &PortStatus) -> String {
    let link = match (&port.interface, port.carrier) {
        _ if port.neighbors_expected == 0 => "unused".into(),
        (None, _) => bad("missing"),
        (_, false) => bad("down"),
        _ if port.lossy.is_some() => bad("lossy"),
        (_, true) => good("up"),
    };
    let paint = if port.neighbors_up == port.neighbors_expected {
        good
    } else {
        caution
    };
    format!(
        "{}\t{}\t{link}\t{}\t{}\t{} port {}\t{}\t{}/{}",
        port.port,
        output::or_dash(port.interface.as_ref()),
        output::or_dash(port.speed_bits_per_second.map(speed)),
        output::or_dash(port.mtu),
        port.switch,
        port.switch_port,
        paint(format!("{}/{}", port.neighbors_up, port.neighbors_expected)),
        port.queue_depth,
        port.queue_capacity,
    )
}

/// A line rate as a switch's label has it, such as `100M` or `2.5G`.
fn speed(bits_per_second: u64) -> String {
    match bits_per_second / 1_000_000 {
        megabits @ ..1000 => format!("{megabits}M"),
        megabits => format!("{}G", megabits as f64 / 1000.0),
    }
}
