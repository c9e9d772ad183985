//! `ping`: sends probes to one server, and sums up their round trips.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use dpillar_api::{ProbeEcho, ProbeResult};
use dpillar_wire::MAX_HOPS;
use serde_json::json;

use super::target::{ProbeTarget, TargetOptions};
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

pub fn run(args: Args) -> Result<()> {
    let target = args.target.resolve()?;
    let json = target.client.json;
    let start = Instant::now();
    let mut results = PingResults::default();
    // An error in printing is kept for the end, so that a missing echo still sets the exit status.
    let mut printed = target.print_connection();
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
