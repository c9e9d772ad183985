//! `traceroute`: prints the path that probes take to one server.

use anyhow::{Result, bail};
use dpillar_api::ProbeResult;
use serde_json::{Value, json};

use super::target::{ProbeTarget, TargetOptions};
use super::trace::Trace;
use crate::cli::output;

/// Show each hop on the way to a server, or the path of a connection
///
/// Uses the fabric's own frames, so it works without IP. If the path is broken, shows how far it
/// got and exits with 1. Each hop leaves a server by its egress NIC, crosses a switch, and enters
/// the next server by its ingress NIC.
///
/// Each flow has its own path. With --tcp or --udp this shows the one that a connection's packets
/// take from this server, whose end comes first. The replies have their own: trace it from the far
/// end. With adaptive routing, --tcp shows the two lanes that a large flow takes in an idle fabric.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar traceroute 1:110
  dpillar traceroute --tcp 10.77.0.1:41234 10.77.0.15:443
  dpillar traceroute --udp '[fd77::1]:41234' '[fd77::f]:53'
  dpillar traceroute --flow 7 1:110    another flow may take another shortest path
  dpillar traceroute 192.0.2.7         to the server that holds a routed address")]
pub struct Args {
    #[command(flatten)]
    target: TargetOptions,
}

pub fn run(args: Args) -> Result<()> {
    let mut target = args.target.resolve()?;
    // A routed address is looked up once, so that every probe goes to the same holder.
    let first = target.probe(0)?;
    if first.prefix.is_some() {
        target.destination = first.destination.clone();
    }
    let follow = |lane| {
        Trace::follow(|limit| match limit {
            0 => Ok(first.clone()),
            _ => target.probe_in_lane(lane, limit),
        })
    };
    let lanes = first
        .lanes
        .filter(|_| target.connection.is_some_and(|it| it.is_tcp()));
    let trace = follow(lanes.map_or(0, |[lane, _]| lane))?;
    let second = lanes.map(|[_, lane]| follow(lane)).transpose()?;
    let printed = if target.client.json {
        let mut json = to_json(&trace);
        json["prefix"] = json!(first.prefix);
        json["flow"] = json!(target.flow);
        if let Some(second) = &second {
            json["second_lane"] = to_json(second);
        }
        output::json(&json)
    } else {
        print_trace(&target, &first, &trace, second.as_ref())
    };
    match trace.failure.or(second.and_then(|it| it.failure)) {
        Some(cause) => bail!("{cause}: see `{}`", target.client.command("faults")),
        None => printed,
    }
}

fn to_json(trace: &Trace) -> Value {
    json!({
        "destination": trace.destination, "reached": trace.failure.is_none(),
        "hops": trace.steps.len(), "path": Vec::from_iter(trace.path()), "steps": trace.steps,
        "failure": trace.failure,
    })
}

/// Prints a trace as text. `first` is the probe of no hops, which looked the destination up.
fn print_trace(
    target: &ProbeTarget,
    first: &ProbeResult,
    trace: &Trace,
    second: Option<&Trace>,
) -> Result<()> {
    target.print_connection()?;
    let holder = &first.destination;
    match (first.prefix, first.has_no_holder) {
        (None, _) => {}
        (Some(prefix), false) => output::line(format!("the route to {prefix} leads to {holder}"))?,
        (Some(prefix), true) => output::line(format!(
            "no holder of {prefix} can be reached; this is the way to {holder}"
        ))?,
    }
    trace.print()?;
    if let Some(second) = second {
        output::line("second lane, for a large flow:")?;
        second.print()?;
    }
    match target.connection {
        Some(connection) if !trace.steps.is_empty() => output::line(format!(
            "for the path of the replies, run on {}: dpillar traceroute {}",
            trace.destination,
            connection.reversed().options()
        )),
        _ => Ok(()),
    }
}
