//! `lab demo`: builds a temporary lab, sends traffic through it, kills a server, shows the detour,
//! and fills two cables with one connection.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dpillar_api::Request;
use dpillar_config::KernelMode;
use dpillar_diagnostics::Diagnosis;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::{Lab, lab_directory, wait_for};
use dpillar_routing::Routing;
use dpillar_topology::Fabric;

use super::start;
use crate::cli::output::{self, bold};
use crate::cli::probe::Trace;

/// How long the TCP transfer runs.
const TRANSFER_TIME: Duration = Duration::from_secs(2);
/// The same for the transfer on limited cables, and their rate in bits a second.
const LANES_TIME: Duration = Duration::from_secs(3);
const CABLE_RATE: u64 = 200_000_000;

/// Build a 24-server fabric, use it, break it, and clean up
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dpillar lab demo\n  dpillar lab demo --kernel xdp")]
pub struct Args {
    /// Forward in the kernel, which takes root
    #[arg(long, value_name = "MODE", default_value = "off")]
    kernel: KernelMode,
}

/// Runs the demo in a lab of its own. `chosen_name`, the value of `--name`, only appears in the
/// closing hint.
pub fn run(chosen_name: &str, args: Args) -> Result<()> {
    let fabric = Fabric::new(4, 3)?;
    let began = Instant::now();
    let lab = start::temporary("demo", fabric, |config| {
        config.routing = Routing::Adaptive;
        config.datapath.kernel = args.kernel;
    })?;
    output::line(start::startup_summary(&lab, began)?)?;
    show_pings(&lab)?;
    let ends = Ends::new(fabric.parse_server("0:000")?, fabric.parse_server("0:111")?);
    show_transfer(&lab, ends)?;
    show_failover(&lab, ends)?;
    if args.kernel != KernelMode::Off {
        show_kernel_share(&lab)?;
    }
    show_lanes(&lab, ends)?;
    drop(lab);
    let up = lab_directory::command(chosen_name, "up -n 4 -k 3");
    output::line(format!("Cleaned up. `{up}` keeps one running."))
}

/// Pings between all pairs of servers, and prints the median round-trip time.
fn show_pings(lab: &Lab) -> Result<()> {
    let mut times = lab.ping_all(&lab.fabric.servers().collect::<Vec<_>>(), false)?;
    times.sort();
    let median = output::time(times[times.len() / 2].as_secs_f64());
    output::line(format!(
        "{} all {} pairs answer, median {median}",
        bold("Ping:"),
        times.len()
    ))
}

/// Runs a verified TCP transfer, and prints its rate.
fn show_transfer(lab: &Lab, ends: Ends) -> Result<()> {
    let connection = TcpConnection::open(lab, ends)?;
    let began = Instant::now();
    let bytes = connection.transfer(|_| began.elapsed() < TRANSFER_TIME)? as f64;
    let rate = bytes * 8e-9 / began.elapsed().as_secs_f64();
    let [from, to] = [ends.from, ends.to].map(|server| lab.fabric.name(server));
    output::line(format!(
        "{} {:.0} MB from {from} to {to} at {rate:.2} Gbit/s, hash checked",
        bold("TCP:"),
        bytes / 1e6
    ))
}

/// Limits every cable, and prints how many of them one transfer fills.
fn show_lanes(lab: &Lab, ends: Ends) -> Result<()> {
    lab.limit_links(Some(CABLE_RATE))?;
    let connection = TcpConnection::open(lab, ends)?;
    let began = Instant::now();
    let bytes = connection.transfer(|_| began.elapsed() < LANES_TIME)? as f64;
    let rate = bytes * 8.0 / began.elapsed().as_secs_f64();
    output::line(format!(
        "{} with every cable limited to {} Mbit/s, one connection carries {:.0} Mbit/s: {:.1} cables",
        bold("Lanes:"),
        CABLE_RATE / 1_000_000,
        rate / 1e6,
        rate / CABLE_RATE as f64
    ))
}

/// Prints how many packets the kernel path left to the daemons.
fn show_kernel_share(lab: &Lab) -> Result<()> {
    let mut all = 0;
    let mut in_kernel = 0;
    for server in lab.fabric.servers() {
        let status = lab.status(server)?;
        all += status.packets.total();
        in_kernel += status.kernel_packets.total();
    }
    output::line(format!(
        "{} of {all} packets that servers handled, {} visited a daemon",
        bold("Kernel:"),
        all.saturating_sub(in_kernel)
    ))
}

/// Kills the first server on a stream's path and repairs it, and prints the path at each stage.
fn show_failover(lab: &Lab, ends: Ends) -> Result<()> {
    let stream = UdpStream::start(lab, ends, 64)?;
    let trace = || trace_path(lab, ends, stream.flow);
    output::line(format!("{} {}", bold("Path:"), trace()?))?;
    let path = stream.path(lab, Routing::default());
    let victim = path.first().context("the two ends are one server")?.server;
    let name = lab.fabric.name(victim);
    output::line(format!(
        "{} killing {name} under 1,000 packets a second",
        bold("Failure:")
    ))?;
    lab.fail(LabPart::Server(victim), FailureMode::Dead)?;
    let fault = wait_for("the death to be noticed", || {
        let diagnosis: Diagnosis = lab.ask(ends.to, &Request::Faults)?;
        if diagnosis.unreachable_count == 0 {
            return Ok(None);
        }
        Ok(diagnosis.faults.into_iter().next())
    })?;
    stream.wait_flowing()?;
    let detour = trace()?;
    output::line(format!(
        "  {} reports: {}",
        lab.fabric.name(ends.to),
        fault.cause
    ))?;
    lab.repair(LabPart::Server(victim))?;
    lab.wait_healthy(|_| ())?;
    let restored = trace()?;
    let gap = stream.finish()?.gap.as_millis();
    output::line(format!("  after a gap of {gap} ms: {detour}"))?;
    output::line(format!("{} {restored}", bold("Repaired:")))
}

/// The path that a flow takes now, found with probes as `traceroute` does, and joined with arrows.
fn trace_path(lab: &Lab, ends: Ends, flow: u32) -> Result<String> {
    let trace = Trace::follow(|limit| {
        let probe = Request::Probe {
            destination: lab.fabric.name(ends.to),
            flow,
            lane: 0,
            limit,
            wait_ms: 1000,
        };
        lab.ask(ends.from, &probe)
    })?;
    Ok(trace.path().cloned().collect::<Vec<_>>().join(" -> "))
}
