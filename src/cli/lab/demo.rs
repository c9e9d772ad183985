use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::start;
use crate::cli::output;
use crate::cli::output::bold;
use crate::cli::probe::Trace;
use crate::config::Kernel;
use crate::daemon::api::Request;
use crate::diagnostics::Diagnosis;
use crate::lab::faults::{How, Part};
use crate::lab::traffic::{Connection, Ends, Stream};
use crate::lab::wiring::Cables;
use crate::lab::{Lab, lab_directory, wait_for};
use crate::routing::Routing;
use crate::topology::{Fabric, Membership};

const TRANSFER_TIME: Duration = Duration::from_secs(2);

/// Build a 24-server fabric, use it, break it, and clean up
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dpillar lab demo\n  dpillar lab demo --kernel xdp")]
pub struct Args {
    /// Forward in the kernel, which takes root
    #[arg(long, value_name = "MODE", default_value = "off")]
    kernel: Kernel,
}

/// The demo has a lab of its own. `chosen_name` is only for its closing hint.
pub fn run(chosen_name: &str, args: Args) -> Result<()> {
    let (fabric, began) = (Fabric::new(4, 3)?, Instant::now());
    let name = format!("demo-{}", std::process::id());
    let lab = start::start(
        &name,
        Membership::whole(fabric),
        Cables::default(),
        |config| {
            config.datapath.kernel = args.kernel;
        },
    )?;
    output::line(start::announcement(&lab, began)?)?;

    let mut times = lab.ping_all(&fabric.servers().collect::<Vec<_>>(), false)?;
    times.sort();
    let median = output::time(times[times.len() / 2].as_secs_f64());
    output::line(format!(
        "{} all {} pairs answer, median {median}",
        bold("Ping:"),
        times.len()
    ))?;

    let [from, to] = ["0:000", "0:111"];
    let ends = Ends::new(fabric.parse_server(from)?, fabric.parse_server(to)?);
    let (connection, began) = (Connection::open(&lab, ends)?, Instant::now());
    let bytes = connection.transfer(|_| began.elapsed() < TRANSFER_TIME)? as f64;
    let rate = bytes * 8e-9 / began.elapsed().as_secs_f64();
    output::line(format!(
        "{} {:.0} MB from {from} to {to} at {rate:.2} Gbit/s, hash checked",
        bold("TCP:"),
        bytes / 1e6
    ))?;

    survive_a_death(&lab, ends)?;
    if args.kernel != Kernel::Off {
        show_kernel_share(&lab)?;
    }
    drop(lab);
    let up = lab_directory::command(chosen_name, "up -n 4 -k 3");
    output::line(format!("Cleaned up. `{up}` keeps one running."))
}

fn show_kernel_share(lab: &Lab) -> Result<()> {
    let (mut all, mut in_kernel) = (0, 0);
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

fn survive_a_death(lab: &Lab, ends: Ends) -> Result<()> {
    let stream = Stream::start(lab, ends, 64)?;
    let trace = || {
        Trace::follow(|limit| {
            let probe = Request::Probe {
                destination: lab.fabric.name(ends.to),
                flow: stream.flow,
                limit,
                wait_ms: 1000,
            };
            lab.ask(ends.from, &probe)
        })
    };
    let route = |trace: Trace| trace.path().cloned().collect::<Vec<_>>().join(" -> ");
    output::line(format!("{} {}", bold("Path:"), route(trace()?)))?;
    let path = stream.path(lab, Routing::default());
    let victim = path.first().context("the two ends are one server")?.server;
    let name = lab.fabric.name(victim);
    output::line(format!(
        "{} killing {name} under 1,000 packets a second",
        bold("Failure:")
    ))?;
    lab.fail(Part::Server(victim), How::Dead)?;
    let cause = wait_for("the death to be noticed", || {
        let diagnosis: Diagnosis = lab.ask(ends.to, &Request::Faults)?;
        let mut faults = diagnosis.faults.into_iter();
        Ok(faults.next().filter(|_| diagnosis.unreachable_count > 0))
    })?;
    stream.wait_flowing()?;
    let detour = route(trace()?);
    output::line(format!(
        "  {} reports: {}",
        lab.fabric.name(ends.to),
        cause.cause
    ))?;
    lab.repair(Part::Server(victim))?;
    lab.wait_healthy(|_| ())?;
    let (restored, gap) = (route(trace()?), stream.finish()?.gap.as_millis());
    output::line(format!("  after a gap of {gap} ms: {detour}"))?;
    output::line(format!("{} {restored}", bold("Repaired:")))
}
