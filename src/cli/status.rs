//! `status`, `neighbors` and `faults`: what a running daemon knows.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::daemon::Client;
use super::output;
use super::output::{bad, good, wary};
use crate::config::Kernel;
use crate::daemon::api::Request;
use crate::diagnostics::{Diagnosis, FaultKind, Neighbor, RouteStatus};
use crate::metrics::{PortStatus, State, Status};
use crate::protocol::LinkState;

/// Show whether this server is healthy, and if not, why
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar status
  dpillar status --check ready    as a container's health check")]
pub struct StatusArgs {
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

/// List the servers on this server's two switches, and the loss on the link to each
#[derive(clap::Args)]
#[command(alias = "neighbours", after_help = "Example:\n  dpillar neighbors")]
pub struct NeighborsArgs {
    #[command(flatten)]
    client: Client,
}

/// List what has failed anywhere in the fabric
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar faults")]
pub struct FaultsArgs {
    #[command(flatten)]
    client: Client,
}

pub fn status(args: StatusArgs) -> Result<()> {
    let status: Status = args.client.ask(&Request::Status)?;
    // The verdict stands even if nobody reads to the end.
    let shown = match args.client.json {
        true => output::json(&status),
        false => print_status(&status, &args.client),
    };
    match args.check {
        Some(Condition::Ready) if !status.ready => anyhow::bail!("the server is not ready"),
        Some(Condition::Healthy) if !status.healthy => anyhow::bail!("the server is not healthy"),
        _ => shown,
    }
}

pub fn verdict(status: &Status) -> String {
    match status.state {
        State::Stopping => wary("stopping"),
        _ if !status.problems.is_empty() && status.ready => wary("degraded"),
        _ if !status.problems.is_empty() => bad("cut off"),
        State::Starting => wary("starting"),
        State::Running if status.drained => wary("drained"),
        State::Running => good("healthy"),
    }
}

fn print_status(status: &Status, client: &Client) -> Result<()> {
    output::line(format!(
        "{} is {}",
        output::bold(&status.server),
        verdict(status)
    ))?;
    for problem in &status.problems {
        output::line(format!("  {} {problem}", bad("!")))?;
    }
    for warning in status.routes.warnings.iter().chain(&status.notes) {
        output::line(format!("  {} {warning}", wary("!")))?;
    }
    let (host, packets) = (&status.host, status.packets);
    let addresses: Vec<_> = host.addresses.iter().map(ToString::to_string).collect();
    let faults = match status.faults {
        0 => "no faults".into(),
        count => wary(format!(
            "{}: see `{}`",
            output::count(count, "fault"),
            client.command("faults")
        )),
    };
    let drops = status
        .drops
        .iter()
        .map(|(why, count)| format!("{count} {why}"));
    let drops = Some(drops.collect::<Vec<_>>().join(", ")).filter(|list| !list.is_empty());
    let rows = [
        String::new(),
        format!(
            "fabric\tDPillar({},{}), {}{}, {faults}",
            status.n,
            status.k,
            size(status),
            status.routing
        ),
        format!(
            "host\t{} {}, MTU {}",
            host.name,
            addresses.join(" "),
            host.mtu
        ),
        format!(
            "daemon\t{}, up {}, {} sockets, {}, offloads {}, {}",
            status.version,
            age(status.uptime_seconds as f64),
            status.io,
            output::count(status.workers, "worker"),
            if host.offloads { "on" } else { "off" },
            if status.authenticated {
                "key required"
            } else {
                "no key required"
            },
        ),
        format!("routes\t{}", routes(&status.routes, client)),
        format!("kernel\t{}", kernel_path(status)),
        format!(
            "packets\t{} originated, {} forwarded, {} delivered",
            packets.originated, packets.forwarded, packets.delivered
        ),
        format!("drops\t{}", drops.as_deref().unwrap_or("none")),
        String::new(),
    ];
    output::table("", rows)?;
    let heading = "PORT\tNIC\tLINK\tMTU\tSWITCH\tNEIGHBORS\tQUEUE";
    output::table(heading, status.ports.iter().map(port_row))
}

/// Empty if the daemon is too old to say.
fn size(status: &Status) -> String {
    match (status.servers, status.servers_configured) {
        (0, _) => String::new(),
        (servers, own) if servers == own => format!("{servers} servers, "),
        (servers, own) => format!("{servers} servers ({own} in this one's file), "),
    }
}

fn routes(routes: &RouteStatus, client: &Client) -> String {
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
    match parts.is_empty() {
        true => "none".into(),
        false => format!("{}: see `{}`", parts.join(", "), client.command("routes")),
    }
}

fn kernel_path(status: &Status) -> String {
    let (all, in_kernel) = (status.packets.total(), status.kernel_packets.total());
    let mut parts = vec![status.kernel.to_string()];
    if status.kernel != Kernel::Off && all > 0 {
        let share = all.saturating_sub(in_kernel) as f64 / all as f64;
        parts.push(format!(
            "{:.1}% of packets visited the daemon",
            100.0 * share
        ));
    }
    let cause = status.kernel_fallback.as_ref();
    parts.extend(cause.map(|cause| wary(format!("a fallback: {cause}"))));
    parts.join(", ")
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
        wary
    };
    format!(
        "{}\t{}\t{link}\t{}\t{} port {}\t{}\t{}/{}",
        port.port,
        output::or_dash(port.interface.as_ref()),
        output::or_dash(port.mtu),
        port.switch,
        port.switch_port,
        paint(format!("{}/{}", port.neighbors_up, port.neighbors_expected)),
        port.queue_depth,
        port.queue_capacity,
    )
}

pub fn neighbors(args: NeighborsArgs) -> Result<()> {
    let neighbors: Vec<Neighbor> = args.client.ask(&Request::Neighbors)?;
    if args.client.json {
        return output::json(&json!({ "neighbors": neighbors }));
    }
    let row = |it: &Neighbor| {
        let paint = if it.state == LinkState::Up { good } else { bad };
        format!(
            "{}\t{}\t{}\t{}\t{} port {}\t{}\t{}\t{} / {}",
            it.port,
            it.server,
            paint(it.state.label()),
            format_args!("{} ago", age(it.state_seconds)),
            it.switch,
            it.switch_port,
            output::or_dash(it.mac.as_ref()),
            output::or_dash(it.mtu),
            output::or_dash(it.loss_in),
            output::or_dash(it.loss_out),
        )
    };
    let heading = "PORT\tSERVER\tSTATE\tSINCE\tSWITCH\tMAC\tMTU\tLOSS IN / OUT";
    output::table(heading, neighbors.iter().map(row))
}

pub fn faults(args: FaultsArgs) -> Result<()> {
    let diagnosis: Diagnosis = args.client.ask(&Request::Faults)?;
    match args.client.json {
        true => output::json(&diagnosis),
        false => print_faults(&diagnosis),
    }
}

pub fn print_faults(diagnosis: &Diagnosis) -> Result<()> {
    /// The JSON names more.
    const NAMED: usize = 20;
    if diagnosis.faults.is_empty() {
        output::line(good("no faults"))?;
    }
    for fault in &diagnosis.faults {
        let paint = if fault.kind == FaultKind::Drained {
            wary
        } else {
            bad
        };
        output::line(paint(&fault.cause))?;
    }
    let (names, count) = (&diagnosis.unreachable, diagnosis.unreachable_count);
    if count == 0 {
        return Ok(());
    }
    let names = names[..names.len().min(NAMED)].join(" ");
    let more = if count > NAMED { " ..." } else { "" };
    let servers = output::count(count, "server");
    output::line(format!("no path to {servers}: {names}{more}"))
}

/// To the second, in its two largest units.
fn age(seconds: f64) -> String {
    let full = humantime::format_duration(Duration::from_secs(seconds as u64)).to_string();
    full.split(' ').take(2).collect::<Vec<_>>().join(" ")
}
