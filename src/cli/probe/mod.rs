//! `ping` and `traceroute`, with fabric frames instead of IP.

mod target;
mod trace;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::json;

use super::output;
use crate::daemon::api::{Echoed, Probed};
use crate::wire::MAX_HOPS;
use target::{Target, TargetOptions};
pub use trace::Trace;
use trace::break_at;

/// Measure the round trip to a server
///
/// Uses the fabric's own frames, so it works without IP. With --tcp or --udp they go out along that
/// connection's path, though the echoes need not take the path of its replies. Exits with 1 if no
/// echo comes.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar ping 1:110
  dpillar ping -c 100 -i 10ms 10.77.0.15
  dpillar ping -c 100 --tcp 10.77.0.1:41234 10.77.0.15:443")]
pub struct Ping {
    #[command(flatten)]
    target: TargetOptions,
    /// How many probes to send
    #[arg(short, long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    count: u32,
    /// The time between probes, such as 10ms, or in seconds
    #[arg(short, long, value_name = "TIME", default_value = "200ms", value_parser = super::duration)]
    interval: Duration,
}

/// Show each hop on the way to a server, or the path of a connection
///
/// Uses the fabric's own frames, so it works without IP. If the path is broken, shows how far it
/// got and exits with 1. Each hop leaves a server by its egress NIC, crosses a switch, and enters
/// the next server by its ingress NIC.
///
/// Each flow has its own path. With --tcp or --udp this shows the one that a connection's packets
/// take from this server, whose end comes first. The replies have their own: trace it from the far end.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar traceroute 1:110
  dpillar traceroute --tcp 10.77.0.1:41234 10.77.0.15:443
  dpillar traceroute --udp '[fd77::1]:41234' '[fd77::f]:53'
  dpillar traceroute --flow 7 1:110    another flow may take another shortest path
  dpillar traceroute 192.0.2.7         to the server that holds a routed address")]
pub struct Traceroute {
    #[command(flatten)]
    target: TargetOptions,
}

pub fn ping(args: Ping) -> Result<()> {
    let target = args.target.resolve()?;
    let (json, start) = (target.client.json, Instant::now());
    let (mut times, mut hops, mut name) = (Vec::new(), None, String::new());
    let mut shown = print_connection(&target);
    for number in 0..args.count {
        std::thread::sleep((args.interval * number).saturating_sub(start.elapsed()));
        let probed = target.probe(MAX_HOPS)?;
        name = probed.destination;
        let line = match probed.echo {
            Some(echo) if echo.server == name => {
                times.push(echo.seconds);
                hops = Some(echo.hops);
                describe_echo(&echo)
            }
            Some(echo) => output::bad(break_at(&echo)),
            None => output::bad("no echo"),
        };
        if !json {
            shown = output::line(line);
        }
        if shown.is_err() {
            break;
        }
    }
    times.sort_by(f64::total_cmp);
    let (least, median, most) = (times.first(), times.get(times.len() / 2), times.last());
    let summed = if json {
        output::json(&json!({
            "destination": name, "sent": args.count, "received": times.len(), "hops": hops,
            "min_seconds": least, "median_seconds": median, "max_seconds": most,
            "flow": target.flow,
        }))
    } else {
        let spread = [("min", least), ("median", median), ("max", most)].into_iter();
        let spread =
            spread.filter_map(|(what, time)| Some(format!(", {what} {}", output::time(*time?))));
        let spread: String = spread.collect();
        output::line(format!(
            "{} sent, {} received{spread}",
            args.count,
            times.len()
        ))
    };
    if times.is_empty() {
        let trace = format!("traceroute {}", target.arguments());
        let [trace, faults] = [&trace, "faults"].map(|it| target.client.command(it));
        bail!("{name} did not answer: see `{trace}` and `{faults}`");
    }
    shown.and(summed)
}

pub fn traceroute(args: Traceroute) -> Result<()> {
    let mut target = args.target.resolve()?;
    // A routed address is looked up once, so that every probe goes to the same holder.
    let first = target.probe(0)?;
    if first.prefix.is_some() {
        target.destination = first.destination.clone();
    }
    let trace = Trace::follow(|limit| match limit {
        0 => Ok(first.clone()),
        _ => target.probe(limit),
    })?;
    let shown = if target.client.json {
        let path: Vec<_> = trace.path().collect();
        output::json(&json!({
            "destination": trace.destination, "reached": trace.failure.is_none(),
            "hops": trace.steps.len(), "path": path, "steps": trace.steps, "failure": trace.failure,
            "prefix": first.prefix, "flow": target.flow,
        }))
    } else {
        print_trace(&target, &first, &trace)
    };
    match trace.failure {
        Some(cause) => bail!("{cause}: see `{}`", target.client.command("faults")),
        None => shown,
    }
}

fn describe_echo(echo: &Echoed) -> String {
    let server = &echo.server;
    let ingress = echo
        .port
        .map(|port| format!(", ingress NIC {server}/{port}"));
    format!(
        "echo from {server}: {}{}, {}",
        output::count(echo.hops.into(), "hop"),
        ingress.unwrap_or_default(),
        output::time(echo.seconds)
    )
}

fn print_trace(target: &Target, first: &Probed, trace: &Trace) -> Result<()> {
    print_connection(target)?;
    print_route(first)?;
    trace.print()?;
    match target.connection {
        Some(connection) if !trace.steps.is_empty() => output::line(format!(
            "for the path of the replies, run on {}: dpillar traceroute {}",
            trace.destination,
            connection.reversed().options()
        )),
        _ => Ok(()),
    }
}

fn print_connection(target: &Target) -> Result<()> {
    match target.connection {
        Some(connection) if !target.client.json => output::line(connection),
        _ => Ok(()),
    }
}

fn print_route(probed: &Probed) -> Result<()> {
    let holder = &probed.destination;
    match (probed.prefix, probed.has_no_holder) {
        (None, _) => Ok(()),
        (Some(prefix), false) => output::line(format!("the route to {prefix} leads to {holder}")),
        (Some(prefix), true) => output::line(format!(
            "no holder of {prefix} can be reached; this is the way to {holder}"
        )),
    }
}
