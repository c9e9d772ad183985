//! `ping` and `traceroute`, which probe with the fabric's own frames instead of IP.
//!
//! The daemon sends each probe. `target.rs` has the options that say where to, and `trace.rs` finds
//! a path hop by hop.

mod target;
mod trace;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use dpillar_api::{ProbeEcho, ProbeResult};
use dpillar_wire::MAX_HOPS;
use serde_json::json;
use target::{ProbeTarget, TargetOptions};
pub use trace::Trace;
use trace::describe_break;

use super::output;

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
/// take from this server, whose end comes first. The replies have their own: trace it from the far
/// end.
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

/// What the probes of one `ping` have found.
#[derive(Default)]
struct PingResults {
    /// The name of the server that the last probe was sent to.
    destination: String,
    /// The round-trip time of each echo from the destination, in seconds.
    round_trips: Vec<f64>,
    /// The length of the path that the last of those probes took.
    hops: Option<u8>,
}

pub fn ping(args: Ping) -> Result<()> {
    let target = args.target.resolve()?;
    let json = target.client.json;
    let start = Instant::now();
    let mut results = PingResults::default();
    // An error in printing is kept for the end, so that a missing echo still sets the exit status.
    let mut printed = print_connection(&target);
    for number in 0..args.count {
        std::thread::sleep((args.interval * number).saturating_sub(start.elapsed()));
        let line = results.record(target.probe(MAX_HOPS)?);
        if !json {
            printed = output::line(line);
        }
        if printed.is_err() {
            break;
        }
    }
    let summary_printed = results.print_summary(&target, args.count);
    if results.round_trips.is_empty() {
        let name = results.destination;
        let trace = target
            .client
            .command(&format!("traceroute {}", target.arguments()));
        let faults = target.client.command("faults");
        bail!("{name} did not answer: see `{trace}` and `{faults}`");
    }
    printed.and(summary_printed)
}

impl PingResults {
    /// Records the result of one probe, and returns the line that describes it.
    fn record(&mut self, probed: ProbeResult) -> String {
        self.destination = probed.destination;
        match probed.echo {
            Some(echo) if echo.server == self.destination => {
                self.round_trips.push(echo.seconds);
                self.hops = Some(echo.hops);
                describe_echo(&echo)
            }
            Some(echo) => output::bad(describe_break(&echo)),
            None => output::bad("no echo"),
        }
    }

    fn print_summary(&mut self, target: &ProbeTarget, sent: u32) -> Result<()> {
        self.round_trips.sort_by(f64::total_cmp);
        let received = self.round_trips.len();
        let min = self.round_trips.first();
        let median = self.round_trips.get(received / 2);
        let max = self.round_trips.last();
        if target.client.json {
            return output::json(&json!({
                "destination": self.destination, "sent": sent, "received": received,
                "hops": self.hops, "min_seconds": min, "median_seconds": median, "max_seconds": max,
                "flow": target.flow,
            }));
        }
        let mut times = String::new();
        for (label, time) in [("min", min), ("median", median), ("max", max)] {
            if let Some(&time) = time {
                times += &format!(", {label} {}", output::time(time));
            }
        }
        output::line(format!("{sent} sent, {received} received{times}"))
    }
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
    let printed = if target.client.json {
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
        None => printed,
    }
}

fn describe_echo(echo: &ProbeEcho) -> String {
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

/// Prints a trace as text. `first` is the probe of no hops, which looked the destination up.
fn print_trace(target: &ProbeTarget, first: &ProbeResult, trace: &Trace) -> Result<()> {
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

/// Prints the connection that is being followed, if there is one, unless the output is JSON.
fn print_connection(target: &ProbeTarget) -> Result<()> {
    match target.connection {
        Some(connection) if !target.client.json => output::line(connection),
        _ => Ok(()),
    }
}

/// Prints which holder a routed address led to. Prints nothing if the destination was a server.
fn print_route(probed: &ProbeResult) -> Result<()> {
    let holder = &probed.destination;
    match (probed.prefix, probed.has_no_holder) {
        (None, _) => Ok(()),
        (Some(prefix), false) => output::line(format!("the route to {prefix} leads to {holder}")),
        (Some(prefix), true) => output::line(format!(
            "no holder of {prefix} can be reached; this is the way to {holder}"
        )),
    }
}
