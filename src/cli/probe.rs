//! `ping` and `traceroute`, with fabric frames instead of IP.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::json;

use super::daemon::Client;
use super::{output, usage};
use crate::daemon::api::{Echoed, MAX_PROBE_WAIT, Probed, Request};
use crate::wire::MAX_HOPS;

/// Probes sent to a hop that does not answer, before the trace ends there.
const ATTEMPTS: usize = 2;

/// Measure the round trip to a server
///
/// Uses the fabric's own frames, so it works without IP. Exits with 1 if no echo comes.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dpillar ping 1:110\n  dpillar ping -c 100 -i 10ms 10.77.0.15")]
pub struct Ping {
    #[command(flatten)]
    probe: Probe,
    /// How many probes to send
    #[arg(short, long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    count: u32,
    /// The time between probes, such as 10ms, or in seconds
    #[arg(short, long, value_name = "TIME", default_value = "200ms", value_parser = super::duration)]
    interval: Duration,
}

/// Show each hop on the way to a server
///
/// Uses the fabric's own frames, so it works without IP. If the path is broken, shows how far it
/// got and exits with 1.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar traceroute 1:110
  dpillar traceroute --flow 7 1:110    another flow may take another shortest path
  dpillar traceroute 192.0.2.7         to the server that holds a routed address")]
pub struct Traceroute {
    #[command(flatten)]
    probe: Probe,
}

#[derive(clap::Args)]
struct Probe {
    /// A server's name, such as 1:110, its address, or any address that a route leads to
    destination: String,
    /// The flow hash, by which min-ecmp chooses among shortest paths, and a route among its holders
    #[arg(long, default_value_t = 0)]
    flow: u32,
    /// How long to wait for each echo, 5s at most
    #[arg(short = 'W', long, value_name = "TIME", default_value = "1s", value_parser = super::duration)]
    timeout: Duration,
    #[command(flatten)]
    client: Client,
}

impl Probe {
    fn send(&self, limit: u8) -> Result<Probed> {
        if self.timeout > MAX_PROBE_WAIT {
            return Err(usage(format!("--timeout is {MAX_PROBE_WAIT:?} at most")));
        }
        self.client.ask(&Request::Probe {
            destination: self.destination.clone(),
            flow: self.flow,
            limit,
            wait_ms: self.timeout.as_millis() as u64,
        })
    }
}

pub fn ping(args: Ping) -> Result<()> {
    let (json, start) = (args.probe.client.json, Instant::now());
    let (mut times, mut hops, mut name) = (Vec::new(), None, String::new());
    let mut shown = Ok(());
    for number in 0..args.count {
        std::thread::sleep((args.interval * number).saturating_sub(start.elapsed()));
        let probed = args.probe.send(MAX_HOPS)?;
        name = probed.destination;
        let line = match probed.echo {
            Some(echo) if echo.server == name => {
                times.push(echo.seconds);
                hops = Some(echo.hops);
                let port = echo.port.map(|port| format!(", in at {port}"));
                let (path, port) = (
                    output::count(echo.hops.into(), "hop"),
                    port.unwrap_or_default(),
                );
                format!(
                    "echo from {name}: {path}{port}, {}",
                    output::time(echo.seconds)
                )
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
        bail!("{name} did not answer: see `dpillar traceroute {name}` and `dpillar faults`");
    }
    shown.and(summed)
}

pub fn traceroute(mut args: Traceroute) -> Result<()> {
    // A routed address is looked up once, so that every probe goes to the same holder.
    let first = args.probe.send(0)?;
    if first.prefix.is_some() {
        args.probe.destination = first.destination.clone();
    }
    let trace = Trace::follow(|limit| match limit {
        0 => Ok(first.clone()),
        _ => args.probe.send(limit),
    })?;
    let shown = if args.probe.client.json {
        let path: Vec<_> = trace.path().collect();
        output::json(&json!({
            "destination": trace.destination, "reached": trace.failure.is_none(),
            "hops": trace.steps.len(), "path": path, "steps": trace.steps, "failure": trace.failure,
            "prefix": first.prefix,
        }))
    } else {
        print_route(&first).and_then(|()| trace.print())
    };
    trace
        .failure
        .map_or(shown, |cause| bail!("{cause}: see `dpillar faults`"))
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

pub struct Trace {
    source: String,
    destination: String,
    pub steps: Vec<Echoed>,
    failure: Option<String>,
}

impl Trace {
    /// `send` sends one probe that goes no further than the given hop.
    pub fn follow(send: impl Fn(u8) -> Result<Probed>) -> Result<Self> {
        let Probed {
            source,
            destination,
            ..
        } = send(0)?;
        let mut trace = Self {
            source,
            destination,
            steps: Vec::new(),
            failure: None,
        };
        while let Some(last) = trace
            .path()
            .last()
            .filter(|&last| *last != trace.destination)
        {
            let limit = trace.steps.len() as u8 + 1;
            let mut attempts =
                (0..ATTEMPTS).filter_map(|_| send(limit).map(|it| it.echo).transpose());
            trace.failure = match attempts.next().transpose()? {
                Some(echo) if echo.hops == limit => {
                    trace.steps.push(echo);
                    continue;
                }
                Some(echo) => Some(break_at(&echo)),
                None => Some(format!("no echo from beyond {last}")),
            };
            break;
        }
        Ok(trace)
    }

    pub fn path(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.source).chain(self.steps.iter().map(|step| &step.server))
    }

    pub fn print(&self) -> Result<()> {
        let row = |step: &Echoed| {
            let (switch, port) = (
                output::or_dash(step.switch.as_ref()),
                output::or_dash(step.port),
            );
            let time = output::time(step.seconds);
            format!("{}\t{}\t{switch}\t{port}\t{time}", step.hops, step.server)
        };
        let first = std::iter::once(format!("0\t{}\t\t\t", self.source));
        let rows = first.chain(self.steps.iter().map(row));
        output::table("HOP\tSERVER\tVIA\tIN\tROUND TRIP", rows)
    }
}

fn break_at(echo: &Echoed) -> String {
    match &echo.blocked {
        Some(next) => format!(
            "the path breaks at {}, which cannot reach {next}",
            echo.server
        ),
        None => format!("the probe got no further than {}", echo.server),
    }
}
