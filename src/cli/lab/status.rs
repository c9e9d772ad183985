use anyhow::Result;
use serde_json::json;

use super::fail;
use crate::cli::output::{self, bad};
use crate::lab::faults::Part;
use crate::lab::loss::LossRate;
use crate::lab::supervisor::Process;
use crate::lab::{Lab, Place, wiring};
use crate::metrics::Status;
use crate::topology::{Port, Server};

/// Show every server of a lab
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar lab status")]
pub struct Args {
    /// Print JSON, with each server's files, process and devices
    #[arg(long)]
    json: bool,
}

pub fn run(lab: &Lab, args: Args) -> Result<()> {
    let fabric = lab.fabric;
    let look = |(server, process)| {
        let pid = match process {
            Process::Running(pid) => Some(pid),
            _ => None,
        };
        // A paused daemon would keep its caller waiting.
        let status = pid
            .filter(|_| process.answers())
            .and_then(|_| lab.status(server).ok());
        (server, pid, status)
    };
    let servers: Vec<_> = lab
        .members
        .servers()
        .zip(lab.daemons()?)
        .map(look)
        .collect();
    if args.json {
        return print_json(lab, &servers);
    }
    let row = |(server, pid, status): &(Server, Option<u32>, Option<Status>)| {
        let start = format!("{}\t{}", fabric.name(*server), lab.address(*server, false));
        let Some(status) = status else {
            return format!(
                "{start}\t{}\t-\t-\t-\t-\t-",
                bad(if pid.is_some() { "silent" } else { "dead" })
            );
        };
        let ports = || status.ports.iter();
        let up: usize = ports().map(|port| port.neighbors_up).sum();
        format!(
            "{start}\t{}\t{up}/{}\t{}\t{}\t{}\t{}",
            crate::cli::status::verdict(status),
            ports().map(|port| port.neighbors_expected).sum::<usize>(),
            status.packets.originated,
            status.packets.forwarded,
            status.packets.delivered,
            status.drops.values().sum::<u64>(),
        )
    };
    let heading = "SERVER\tADDRESS\tSTATE\tNEIGHBORS\tORIGINATED\tFORWARDED\tDELIVERED\tDROPPED";
    output::table(heading, servers.iter().map(row))?;
    print_broken_cables(lab)
}

fn print_broken_cables(lab: &Lab) -> Result<()> {
    let broken = lab.broken_cables()?;
    if !broken.is_empty() {
        output::line(format!("\n{}", output::bold("Broken cables:")))?;
    }
    for ((server, port), state) in broken {
        let name = Part::Cable(server, port).name(lab.fabric);
        output::line(format!("  {name} {}", fail::describe(&state)))?;
    }
    Ok(())
}

fn print_json(lab: &Lab, servers: &[(Server, Option<u32>, Option<Status>)]) -> Result<()> {
    let (fabric, broken) = (lab.fabric, lab.broken_cables()?);
    let server = |&(server, pid, ref status): &(Server, Option<u32>, Option<Status>)| {
        let cable = |port: Port| {
            let switch = fabric.cable(server, port).0;
            let state = broken.get(&(server, port)).cloned().unwrap_or_default();
            json!({
                "failures": Vec::from_iter(state.failures.iter().map(ToString::to_string)),
                "loss": {
                    "to_server": state.loss_to_server.map_or(0.0, LossRate::ratio),
                    "from_server": state.loss_from_server.map_or(0.0, LossRate::ratio),
                },
                "interface": wiring::NICS[port.index()],
                "switch": fabric.switch_name(switch),
                "used": lab.members.uses(server, port),
                "bridge": wiring::bridge_name(switch),
                "bridge_port": wiring::switch_port_name(server, port),
            })
        };
        json!({
            "server": fabric.name(server), "host": lab.host_name(server), "pid": pid,
            "healthy": status.as_ref().is_some_and(|status| status.healthy),
            "ipv4": lab.address(server, false), "ipv6": lab.address(server, true),
            "config": lab.file(server, "yaml"), "socket": lab.file(server, "sock"),
            "log": lab.file(server, "log"), "namespace": lab.namespace(server.into()),
            "left": cable(Port::Left), "right": cable(Port::Right), "status": status,
        })
    };
    output::json(&json!({
        "name": lab.lab_directory.name, "n": fabric.n(), "k": fabric.k(), "directory": lab.lab_directory.directory,
        "mtu": lab.cables.mtu, "rate": lab.cables.rate,
        "switches_namespace": lab.namespace(Place::Switches),
        "servers": servers.iter().map(server).collect::<Vec<_>>(),
    }))
}
