//! `lab fail`: injects a failure or random loss. It also has the description of a cable's faults
//! that `lab status` and `lab repair` print.

use anyhow::{Result, ensure};
use dpillar_lab::Lab;
use dpillar_lab::cable_state::CableState;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::loss::{DropDirection, InjectedLoss};
use dpillar_lab::supervisor::DaemonProcess;

use crate::cli::error::usage;
use crate::cli::output;

/// Break a server, a cable or a switch
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar lab fail 1:010
  dpillar lab fail 1:010/left --how deaf
  dpillar lab fail 1:010/left --loss 3%
  dpillar lab fail sw0:01 --how silent")]
pub struct Args {
    /// A server such as 1:010 or dp-1-010; a cable such as 1:010/left, 1:010/eth0 or sw0:01 port 3;
    /// or a switch such as sw0:01
    #[arg(required = true)]
    part: Vec<String>,
    /// The way in which it fails
    #[arg(long, default_value = "dead")]
    how: FailureMode,
    /// Lose only this share of a cable's frames, at random: 0.001% to 100%. It applies to both
    /// directions, or to one with --how deaf or --how mute
    #[arg(long, value_name = "PERCENT", allow_hyphen_values = true)]
    loss: Option<InjectedLoss>,
}

pub fn run(lab: &Lab, args: Args) -> Result<()> {
    let part = LabPart::parse(&lab.members, &args.part.join(" ")).map_err(usage)?;
    if let Some(rate) = args.loss {
        return inject_loss(lab, part, rate, args.how);
    }
    part.check(args.how).map_err(usage)?;
    let name = part.name(lab.fabric);
    if let LabPart::Server(server) = part {
        if !matches!(lab.daemon(server)?, DaemonProcess::Running(_)) {
            return output::line(format!("{name} had failed already: its daemon is dead"));
        }
        lab.fail(part, args.how)?;
    } else {
        fail_cables(lab, part, args.how)?;
    }
    output::line(format!("{name} has failed"))
}

/// Fails a cable or a switch, and checks that the change took effect.
fn fail_cables(lab: &Lab, part: LabPart, how: FailureMode) -> Result<()> {
    let name = part.name(lab.fabric);
    let cables = lab.cables_of(part);
    let count_failed = |how| -> Result<usize> {
        let broken = lab.broken_cables()?;
        let states = cables.iter().filter_map(|cable| broken.get(cable));
        Ok(states.filter(|state| state.failures.contains(&how)).count())
    };
    // A silent cable is in no bridge, and so has no bridge port to lock.
    ensure!(
        how != FailureMode::Mute || count_failed(FailureMode::Silent)? == 0,
        "a silent cable cannot be made mute: first run `{}`",
        lab.lab_directory.command(&format!("repair {name}"))
    );
    lab.fail(part, how)?;
    // An old kernel silently ignores a setting that it does not know, such as a locked port.
    ensure!(
        count_failed(how)? == cables.len(),
        "{name} has not failed: this kernel ignores --how {how}"
    );
    Ok(())
}

/// Handles `--loss`. Here `how` selects the direction, and its default, `dead`, means both.
fn inject_loss(lab: &Lab, part: LabPart, rate: InjectedLoss, how: FailureMode) -> Result<()> {
    let name = part.name(lab.fabric);
    let subject = match part {
        LabPart::Cable(..) => name,
        LabPart::Switch(_) => format!("each cable of {name}"),
        LabPart::Server(_) => {
            return Err(usage(format!(
                "--loss is for a cable or a switch: name one, such as {name}/left"
            )));
        }
    };
    let directions: &[_] = match how {
        FailureMode::Dead => &DropDirection::BOTH,
        FailureMode::Deaf => &[DropDirection::ToServer],
        FailureMode::Mute => &[DropDirection::FromServer],
        _ => {
            return Err(usage(
                "--loss goes with --how deaf or --how mute, or without --how for both directions",
            ));
        }
    };
    lab.inject_loss(part, rate, directions)?;
    output::line(format!("{subject} {}", describe_loss(rate, directions)))
}

/// Describes a cable's faults, in words that follow its name: "is deaf, and has its NIC down".
pub fn describe(state: &CableState) -> String {
    let failure = |how: &FailureMode| match how {
        FailureMode::Nic => "has its NIC down".to_owned(),
        _ => format!("is {how}"),
    };
    let mut phrases: Vec<_> = state.failures.iter().map(failure).collect();
    match (state.loss_to_server, state.loss_from_server) {
        (Some(to), Some(from)) if to == from => {
            phrases.push(describe_loss(to, &DropDirection::BOTH))
        }
        (to, from) => {
            phrases.extend(to.map(|rate| describe_loss(rate, &[DropDirection::ToServer])));
            phrases.extend(from.map(|rate| describe_loss(rate, &[DropDirection::FromServer])));
        }
    }
    phrases.join(", and ")
}

fn describe_loss(rate: InjectedLoss, directions: &[DropDirection]) -> String {
    let which = match directions {
        [DropDirection::ToServer] => "to the server",
        [DropDirection::FromServer] => "from the server",
        _ => "in each direction",
    };
    format!("loses {rate} of frames {which}")
}
