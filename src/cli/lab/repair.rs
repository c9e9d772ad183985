//! `lab repair`: undoes injected faults, and reports success only once it has seen the part work.

use anyhow::{Context, Result};
use dpillar_lab::Lab;
use dpillar_lab::faults::LabPart;
use dpillar_metrics::Status;
use dpillar_topology::{Port, Server};

use super::{fail, start};
use crate::cli::error::usage;
use crate::cli::output;

/// Repair what `lab fail` broke, and wait until it works
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dpillar lab repair 1:010\n  dpillar lab repair")]
pub struct Args {
    /// As for `lab fail`. Without it, repairs everything and waits for the fabric to be healthy
    part: Vec<String>,
}

pub fn run(lab: &Lab, args: Args) -> Result<()> {
    if args.part.is_empty() || args.part == ["all"] {
        return repair_everything(lab);
    }
    let part = LabPart::parse(&lab.members, &args.part.join(" ")).map_err(usage)?;
    let name = part.name(lab.fabric);
    let cables = cables_at(lab, part);
    if !matches!(part, LabPart::Server(_)) {
        let broken = lab.broken_cables()?;
        if !cables.iter().any(|cable| broken.contains_key(cable)) {
            output::remark(format!("note: {name} was not broken"));
        }
    }
    repair(lab, part, &cables).with_context(|| format!("{name} is not repaired"))?;
    let remaining = remaining_faults(lab, &cables)?;
    output::line(match part {
        _ if remaining.is_empty() => format!("{name} is repaired"),
        LabPart::Server(_) => format!("the daemon of {name} runs, but:"),
        _ => format!("{name} passes frames, but:"),
    })?;
    print_indented(remaining.into_iter().chain(still_lossy_notes(lab, &cables)))
}

fn repair_everything(lab: &Lab) -> Result<()> {
    lab.repair_all()?;
    let cables = Vec::from_iter(lab.members.cables());
    let notes = still_lossy_notes(lab, &cables);
    if notes.is_empty() {
        start::wait_healthy(lab)?;
    } else {
        // The fabric is not healthy until the lossy cables' hold-down ends, which can take minutes.
        lab.wait_linked(&cables)?;
    }
    output::line("everything is repaired")?;
    print_indented(notes.into_iter())
}

fn print_indented(mut lines: impl Iterator<Item = String>) -> Result<()> {
    lines.try_for_each(|line| output::line(format!("  {line}")))
}

/// A sentence for each of these cables that its daemon still counts as lossy.
fn still_lossy_notes(lab: &Lab, cables: &[(Server, Port)]) -> Vec<String> {
    let counts_as_lossy = |&&(server, port): &&(Server, Port)| {
        let is_lossy = |status: Status| status.ports[port.index()].lossy.is_some();
        lab.ensure_responsive(server).is_ok() && lab.status(server).is_ok_and(is_lossy)
    };
    let sentence = |&(server, port): &(Server, Port)| {
        let name = LabPart::Cable(server, port).name(lab.fabric);
        format!("{name} counts as lossy until it has been clean for a while: 30 s by default")
    };
    cables
        .iter()
        .filter(counts_as_lossy)
        .map(sentence)
        .collect()
}

/// Repairs a part, and waits until the links over its `cables` are up.
fn repair(lab: &Lab, part: LabPart, cables: &[(Server, Port)]) -> Result<()> {
    lab.repair(part)?;
    if let LabPart::Server(server) = part {
        lab.wait_running(server)?;
    }
    lab.wait_linked(cables)
}

/// The cables that end at a server or a switch, or the one that is named.
fn cables_at(lab: &Lab, part: LabPart) -> Vec<(Server, Port)> {
    match part {
        LabPart::Server(server) => lab
            .members
            .cables()
            .filter(|&(owner, _)| owner == server)
            .collect(),
        _ => lab.cables_of(part),
    }
}

/// A sentence for each fault that still keeps one of these cables out of use, with the command that
/// repairs it.
fn remaining_faults(lab: &Lab, cables: &[(Server, Port)]) -> Result<Vec<String>> {
    let broken = lab.broken_cables()?;
    let mut faults = Vec::new();
    for &(server, port) in cables {
        if let Err(fault) = lab.ensure_responsive(server) {
            faults.push(fault.to_string());
        }
        if let Some(state) = broken.get(&(server, port)) {
            let name = LabPart::Cable(server, port).name(lab.fabric);
            let fault = fail::describe(state);
            let repair = lab.lab_directory.command(&format!("repair {name}"));
            faults.push(format!("{name} {fault}: repair it with `{repair}`"));
        }
    }
    Ok(faults)
}
