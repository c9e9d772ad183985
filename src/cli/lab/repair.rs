//! `lab repair`, which reports success only once it has seen the part work.

use anyhow::{Context, Result};

use super::{fail, start};
use crate::cli::{output, usage};
use crate::lab::Lab;
use crate::lab::faults::Part;
use crate::metrics::Status;
use crate::topology::{Port, Server};

/// Mend what `lab fail` broke, and wait until it works
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dpillar lab repair 1:010\n  dpillar lab repair")]
pub struct Args {
    /// As for `lab fail`. Without it, mends everything and waits for the fabric to be healthy
    part: Vec<String>,
}

pub fn run(lab: &Lab, args: Args) -> Result<()> {
    if args.part.is_empty() || args.part == ["all"] {
        return repair_everything(lab);
    }
    let part = Part::parse(&lab.members, &args.part.join(" ")).map_err(usage)?;
    let (name, cables) = (part.name(lab.fabric), cables_at(lab, part));
    if !matches!(part, Part::Server(_)) {
        let broken = lab.broken_cables()?;
        if !cables.iter().any(|it| broken.contains_key(it)) {
            output::remark(format!("note: {name} was not broken"));
        }
    }
    repair(lab, part, &cables).with_context(|| format!("{name} is not repaired"))?;
    let remaining = remaining_faults(lab, &cables)?;
    match (part, remaining.is_empty()) {
        (_, true) => output::line(format!("{name} is repaired"))?,
        (Part::Server(_), false) => output::line(format!("the daemon of {name} runs, but:"))?,
        (_, false) => output::line(format!("{name} passes frames, but:"))?,
    }
    print_indented(remaining.into_iter().chain(distrusted(lab, &cables)))
}

fn repair_everything(lab: &Lab) -> Result<()> {
    lab.repair_all()?;
    let cables = Vec::from_iter(lab.members.cables());
    let distrusted = distrusted(lab, &cables);
    match distrusted.is_empty() {
        true => start::wait_healthy(lab)?,
        // The fabric is not healthy until their hold-down ends, which can take minutes.
        false => lab.wait_linked(&cables)?,
    }
    output::line("everything is repaired")?;
    print_indented(distrusted.into_iter())
}

fn print_indented(mut lines: impl Iterator<Item = String>) -> Result<()> {
    lines.try_for_each(|line| output::line(format!("  {line}")))
}

/// A sentence for each of these cables that its daemon still holds to be lossy.
fn distrusted(lab: &Lab, cables: &[(Server, Port)]) -> Vec<String> {
    let is_distrusted = |&&(server, port): &&(Server, Port)| {
        let is_lossy = |status: Status| status.ports[port.index()].lossy.is_some();
        lab.ensure_answers(server).is_ok() && lab.status(server).is_ok_and(is_lossy)
    };
    let sentence = |&(server, port): &(Server, Port)| {
        let name = Part::Cable(server, port).name(lab.fabric);
        format!("{name} counts as lossy until it has been clean for a while: 30 s by default")
    };
    cables.iter().filter(is_distrusted).map(sentence).collect()
}

fn repair(lab: &Lab, part: Part, cables: &[(Server, Port)]) -> Result<()> {
    lab.repair(part)?;
    if let Part::Server(server) = part {
        lab.wait_running(server)?;
    }
    lab.wait_linked(cables)
}

/// The cables that end at a server or a switch, or the one that is named.
fn cables_at(lab: &Lab, part: Part) -> Vec<(Server, Port)> {
    match part {
        Part::Server(server) => lab.members.cables().filter(|it| it.0 == server).collect(),
        _ => lab.cables_of(part),
    }
}

/// What still keeps these cables from being of use, each with the command that mends it.
fn remaining_faults(lab: &Lab, cables: &[(Server, Port)]) -> Result<Vec<String>> {
    let (broken, mut faults) = (lab.broken_cables()?, Vec::new());
    for &(server, port) in cables {
        if let Err(fault) = lab.ensure_answers(server) {
            faults.push(fault.to_string());
        }
        if let Some(state) = broken.get(&(server, port)) {
            let name = Part::Cable(server, port).name(lab.fabric);
            let (fault, repair) = (fail::describe(state), format!("repair {name}"));
            let repair = lab.lab_directory.command(&repair);
            faults.push(format!("{name} {fault}: mend it with `{repair}`"));
        }
    }
    Ok(faults)
}
