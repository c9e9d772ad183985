//! `ping`: sends probes to one server, and sums up their round trips.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use dpillar_api::ProbeEcho;
use dpillar_wire::MAX_HOPS;
use serde_json::json;

use super::target::TargetOptions;
use super::trace::describe_break;
use crate::cli::{options, output};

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
pub struct Args {
    #[command(flatten)]
    target: TargetOptions,
    /// How many probes to send
    #[arg(short, long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    count: u32,
    /// The time between probes, such as 10ms, or in seconds
    #[arg(short, long, value_name = "TIME", default_value = "200ms", value_parser = options::duration)]
    interval: Duration,
}

pub fn run(args: Args) -> Result<()> {
    let target = args.target.resolve()?;
    let json = target.client.json;
    let start = Instant::now();
    // The server that the last probe was sent to, and the hops of the last echo from it.
    let mut destination = String::new();
    let mut hops = None;
    let mut round_trips = Vec::new();
    // An error in printing is kept for the end, so that a missing echo still sets the exit status.
    let mut printed = target.print_connection();
    for number in 0..args.count {
        std::thread::sleep((args.interval * number).saturating_sub(start.elapsed()));
        let probed = target.probe(MAX_HOPS)?;
        destination = probed.destination;
        let line = match probed.echo {
            Some(echo) if echo.server == destination => {
                round_trips.push(echo.seconds);
                hops = Some(echo.hops);
                describe_echo(&echo)
            }
            Some(echo) => output::bad(describe_break(&echo)),
            None => output::bad("no echo"),
        };
        if !json {
            printed = output::line(line);
        }
        if printed.is_err() {
            break;
        }
    }

    round_trips.sort_by(f64::total_cmp);
    let (sent, received) = (args.count, round_trips.len());
    let min = round_trips.first();
    let median = round_trips.get(received / 2);
    let max = round_trips.last();
    let summary_printed = if json {
        output::json(&json!({
            "destination": destination, "sent": sent, "received": received,
            "hops": hops, "min_seconds": min, "median_seconds": median, "max_seconds": max,
            "flow": target.flow,
        }))
    } else {
        let mut times = String::new();
        for (label, time) in [("min", min), ("median", median), ("max", max)] {
            if let Some(&time) = time {
                times += &format!(", {label} {}", output::time(time));
            }
        }
        output::line(format!("{sent} sent, {received} received{times}"))
    };
    if received == 0 {
        let trace = target
            .client
            .command(&format!("traceroute {}", target.arguments()));
        let faults = target.client.command("faults");
        bail!("{destination} did not answer: see `{trace}` and `{faults}`");
    }
    printed.and(summary_printed)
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
