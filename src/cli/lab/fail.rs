//! `lab fail`: injects a failure or random loss. It also has the description of a cable's faults
//! that `lab status` and `lab repair` print.

use anyhow::{Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use dpillar_lab::Lab;
use dpillar_lab::cable_state::CableState;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::loss::{DropDirection, InjectedLoss};
use dpillar_lab::supervisor::DaemonProcess;
use dpillar_topology::Server;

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
    #[arg(long, default_value = "dead", value_parser = mode_parser())]
    how: FailureMode,
    /// Lose only this share of a cable's frames, at random: 0.001% to 100%. It applies to both
    /// directions, or to one with --how deaf or --how mute
    #[arg(long, value_name = "PERCENT", allow_hyphen_values = true)]
    loss: Option<InjectedLoss>,
}

/// Parses `--how`, and explains its values in the help.
fn mode_parser() -> impl TypedValueParser<Value = FailureMode> {
    use FailureMode::{Dead, Deaf, Graceful, Mute, Nic, Silent};
    let modes = [
        (
            Dead,
            "A server's daemon is killed; a cable or a switch loses its carrier",
        ),
        (
            Silent,
            "A server's daemon hangs; a cable or a switch keeps its carrier but passes nothing",
        ),
        (Graceful, "A server's daemon gets SIGTERM"),
        (Deaf, "A cable carries frames from the server but not to it"),
        (Mute, "A cable carries frames to the server but not from it"),
        (Nic, "A cable's NIC is taken down"),
    ];
    let values = modes.map(|(mode, help)| PossibleValue::new(mode.as_str()).help(help));
    PossibleValuesParser::new(values).try_map(move |name| {
        let found = modes.iter().find(|(mode, _)| mode.as_str() == name);
        found.map(|&(mode, _)| mode).ok_or("no such mode")
    })
}

pub fn run(lab: &Lab, args: Args) -> Result<()> {
    let part = LabPart::parse(&lab.members, &args.part.join(" ")).map_err(usage)?;
    if let Some(rate) = args.loss {
        return inject_loss(lab, part, rate, args.how);
    }
    part.check(args.how).map_err(usage)?;
    let outcome = match part {
        LabPart::Server(server) => fail_server(lab, server, args.how)?,
        _ => fail_cables(lab, part, args.how)?,
    };
    output::line(format!("{} {outcome}", part.name(lab.fabric)))
}

/// Fails a server, and returns the words that follow its name in the report.
fn fail_server(lab: &Lab, server: Server, how: FailureMode) -> Result<&'static str> {
    if !matches!(lab.daemon(server)?, DaemonProcess::Running(_)) {
        return Ok("had failed already: its daemon is dead");
    }
    lab.fail(LabPart::Server(server), how)?;
    Ok("has failed")
}

/// Fails a cable or a switch, and checks that the change took effect. Returns the words that follow
/// the part's name in the report.
fn fail_cables(lab: &Lab, part: LabPart, how: FailureMode) -> Result<&'static str> {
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
        "{name} has not failed: this kernel ignores --how {}",
        how.as_str()
    );
    Ok("has failed")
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
        _ => format!("is {}", how.as_str()),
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
