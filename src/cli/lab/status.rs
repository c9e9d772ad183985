//! `lab status`: the state of every server of a lab, and the faults that have been injected into
//! its cables.

use anyhow::Result;
use dpillar_lab::cable_state::CableState;
use dpillar_lab::faults::LabPart;
use dpillar_lab::loss::InjectedLoss;
use dpillar_lab::supervisor::DaemonProcess;
use dpillar_lab::{Lab, Place, wiring};
use dpillar_metrics::Status;
use dpillar_topology::{Port, Server};
use serde_json::{Value, json};

use super::fail;
use crate::cli::output::{self, bad};

/// Show every server of a lab
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar lab status")]
pub struct Args {
    /// Print JSON, with each server's files, process and devices
    #[arg(long)]
    json: bool,
}

/// What is known of one server's daemon.
struct DaemonSummary {
    server: Server,
    /// `None` if the daemon is dead.
    pid: Option<u32>,
    /// `None` if the daemon is dead or paused, or did not answer.
    status: Option<Status>,
}

pub fn run(lab: &Lab, args: Args) -> Result<()> {
    let daemons: Vec<_> = lab
        .members
        .servers()
        .zip(lab.daemons()?)
        .map(|(server, process)| summarize(lab, server, process))
        .collect();
    if args.json {
        return print_json(lab, &daemons);
    }
    let heading = "SERVER\tADDRESS\tSTATE\tNEIGHBORS\tORIGINATED\tFORWARDED\tDELIVERED\tDROPPED";
    output::table(heading, daemons.iter().map(|daemon| row(lab, daemon)))?;
    let broken = lab.broken_cables()?;
    if !broken.is_empty() {
        output::line(format!("\n{}", output::bold("Broken cables:")))?;
    }
    for ((server, port), state) in broken {
        let name = LabPart::Cable(server, port).name(lab.fabric);
        output::line(format!("  {name} {}", fail::describe(&state)))?;
    }
    Ok(())
}

fn summarize(lab: &Lab, server: Server, process: DaemonProcess) -> DaemonSummary {
    let pid = match process {
        DaemonProcess::Running(pid) => Some(pid),
        _ => None,
    };
    // A paused daemon is not asked, since the request would only time out.
    let status = if process.is_responsive() {
        lab.status(server).ok()
    } else {
        None
    };
    DaemonSummary {
        server,
        pid,
        status,
    }
}

/// A server's row of the table, with tabs between the cells.
fn row(lab: &Lab, daemon: &DaemonSummary) -> String {
    let name = lab.fabric.name(daemon.server);
    let start = format!("{name}\t{}", lab.address(daemon.server, false));
    let Some(status) = &daemon.status else {
        let state = if daemon.pid.is_some() {
            "silent"
        } else {
            "dead"
        };
        return format!("{start}\t{}\t-\t-\t-\t-\t-", bad(state));
    };
    let up: usize = status.ports.iter().map(|port| port.neighbors_up).sum();
    let expected: usize = status
        .ports
        .iter()
        .map(|port| port.neighbors_expected)
        .sum();
    format!(
        "{start}\t{}\t{up}/{expected}\t{}\t{}\t{}\t{}",
        crate::cli::status::health_label(status),
        status.packets.originated,
        status.packets.forwarded,
        status.packets.delivered,
        status.drops.values().sum::<u64>(),
    )
}

fn print_json(lab: &Lab, daemons: &[DaemonSummary]) -> Result<()> {
    let broken = lab.broken_cables()?;
    let server_json = |daemon: &DaemonSummary| {
        let server = daemon.server;
        let cable = |port| {
            let state = broken.get(&(server, port)).cloned().unwrap_or_default();
            cable_json(lab, server, port, &state)
        };
        json!({
            "server": lab.fabric.name(server),
            "host": lab.host_name(server),
            "pid": daemon.pid,
            "healthy": daemon.status.as_ref().is_some_and(|status| status.healthy),
            "ipv4": lab.address(server, false),
            "ipv6": lab.address(server, true),
            "config": lab.file(server, "yaml"),
            "socket": lab.file(server, "sock"),
            "log": lab.file(server, "log"),
            "namespace": lab.namespace(server.into()),
            "left": cable(Port::Left),
            "right": cable(Port::Right),
            "status": daemon.status,
        })
    };
    output::json(&json!({
        "name": lab.lab_directory.name,
        "n": lab.fabric.n(),
        "k": lab.fabric.k(),
        "directory": lab.lab_directory.directory,
        "mtu": lab.cables.mtu,
        "rate": lab.cables.rate,
        "switches_namespace": lab.namespace(Place::Switches),
        "servers": daemons.iter().map(server_json).collect::<Vec<_>>(),
    }))
}

fn cable_json(lab: &Lab, server: Server, port: Port, state: &CableState) -> Value {
    let switch = lab.fabric.cable(server, port).0;
    json!({
        "failures": Vec::from_iter(state.failures.iter().map(ToString::to_string)),
        "loss": {
            "to_server": state.loss_to_server.map_or(0.0, InjectedLoss::ratio),
            "from_server": state.loss_from_server.map_or(0.0, InjectedLoss::ratio),
        },
        "interface": wiring::NICS[port],
        "switch": lab.fabric.switch_name(switch),
        "used": lab.members.needs_cable(server, port),
        "bridge": wiring::bridge_name(switch),
        "bridge_port": wiring::switch_port_name(server, port),
    })
}
