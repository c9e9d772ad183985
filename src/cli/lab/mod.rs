//! `dpillar lab` and its subcommands: their arguments and their output. The lab itself is in
//! [`dpillar_lab`].
//!
//! Each subcommand is in the file of its name, except that `down` is here. `start` has the steps of
//! starting a lab, and `selection` the arguments that choose servers for `logs` and `reload`.

mod demo;
mod exec;
mod experiment;
mod fail;
mod list;
mod logs;
mod reload;
mod repair;
mod resize;
mod selection;
mod start;
mod status;
mod up;

use std::path::PathBuf;

use anyhow::Result;
use dpillar_lab::lab_directory::{self, LabDirectory};
use dpillar_lab::{Lab, supervisor};

use super::output;

/// Run a whole fabric on this machine
///
/// Each server is a network namespace with a real daemon in it, and each switch a Linux bridge.
/// Needs root, or else user namespaces and access to /dev/net/tun.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar lab demo
  dpillar lab up -n 4 -k 3
  dpillar lab exec 0:000 -- ping -c 3 dp-1-110
  dpillar lab fail 1:010/left
  dpillar lab exec 0:000 -- dpillar faults
  dpillar lab down")]
pub struct Args {
    /// Which lab, so that several can be up at once
    #[arg(long, global = true, env = "DPILLAR_LAB", default_value = lab_directory::DEFAULT_NAME, value_parser = lab_directory::check_name)]
    name: String,
    #[command(subcommand)]
    command: LabCommand,
}

#[derive(clap::Subcommand)]
enum LabCommand {
    Demo(demo::Args),
    Up(up::Args),
    List(list::Args),
    Exec(exec::Args),
    Status(status::Args),
    Logs(logs::Args),
    Fail(fail::Args),
    Repair(repair::Args),
    Reload(reload::Args),
    Resize(resize::Args),
    /// Stop a lab's daemons and remove all of it
    #[command(after_help = "Example:\n  dpillar lab down")]
    Down,
    Experiment(experiment::Args),
    // Runs a lab's supervisor. Only `Lab::build` uses it.
    #[command(hide = true)]
    Keep {
        directory: PathBuf,
        blueprint: String,
    },
}

pub fn run(Args { name, command }: Args) -> Result<()> {
    let open = || Lab::open(LabDirectory::named(&name)?);
    match command {
        LabCommand::Demo(args) => demo::run(&name, args),
        LabCommand::Experiment(args) => experiment::run(args),
        LabCommand::Up(args) => up::run(&name, args),
        LabCommand::Exec(args) => exec::run(&open()?, args),
        LabCommand::Status(args) => status::run(&open()?, args),
        LabCommand::List(args) => list::run(&LabDirectory::named(&name)?, args),
        LabCommand::Logs(args) => logs::run(open()?, args),
        LabCommand::Fail(args) => fail::run(&open()?, args),
        LabCommand::Repair(args) => repair::run(&open()?, args),
        LabCommand::Reload(args) => reload::run(&open()?, args),
        LabCommand::Resize(args) => resize::run(&mut open()?, args),
        LabCommand::Down => down(&name),
        LabCommand::Keep {
            directory,
            blueprint,
        } => supervisor::run(
            LabDirectory { name, directory },
            serde_json::from_str(&blueprint)?,
        ),
    }
}

/// Takes a lab down, or removes the files that a killed one has left.
fn down(name: &str) -> Result<()> {
    let lab_directory = LabDirectory::named(name)?;
    // `create` succeeds on an existing directory only if no live lab holds it.
    let is_stale = lab_directory.directory.exists() && lab_directory.create().is_ok();
    if is_stale {
        lab_directory.remove();
    } else {
        Lab::open(lab_directory)?.down()?;
    }
    output::line(format!("the lab {name:?} is down"))
}
