//! `lab` and its subcommands.

mod demo;
mod exec;
mod experiment;
mod fail;
mod list;
mod logs;
mod reload;
mod repair;
mod selection;
mod start;
mod status;

use std::path::PathBuf;

use anyhow::Result;

use super::output;
use crate::lab::lab_directory::{self, LabDirectory};
use crate::lab::{Lab, supervisor};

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
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Demo(demo::Args),
    Up(start::Args),
    List(list::Args),
    Exec(exec::Args),
    Status(status::Args),
    Logs(logs::Args),
    Fail(fail::Args),
    Repair(repair::Args),
    Reload(reload::Args),
    /// Grow or shrink a running lab, as an operator would a rack
    ///
    /// It cables and starts the new servers, or drains those that go, and reloads the others one at
    /// a time. No packet between the servers that stay is lost.
    #[command(
        alias = "grow",
        after_help = "Example:\n  dpillar lab resize --servers 27"
    )]
    Resize {
        /// How many servers there are to be
        #[arg(long, value_name = "COUNT")]
        servers: u32,
    },
    /// Stop a lab's daemons and remove all of it
    #[command(after_help = "Example:\n  dpillar lab down")]
    Down,
    Experiment(experiment::Args),
    #[command(hide = true)]
    Keep {
        directory: PathBuf,
        blueprint: String,
    },
}

pub fn run(Args { name, command }: Args) -> Result<()> {
    let open = || Lab::open(LabDirectory::named(&name)?);
    match command {
        Command::Demo(args) => demo::run(&name, args),
        Command::Experiment(args) => experiment::run(args),
        Command::Up(args) => start::up(&name, args),
        Command::Exec(args) => exec::run(&open()?, args),
        Command::Status(args) => status::run(&open()?, args),
        Command::List(args) => list::run(&LabDirectory::named(&name)?, args),
        Command::Logs(args) => logs::run(open()?, args),
        Command::Fail(args) => fail::run(&open()?, args),
        Command::Repair(args) => repair::run(&open()?, args),
        Command::Reload(args) => reload::run(&open()?, args),
        Command::Resize { servers } => start::resize(&mut open()?, servers),
        Command::Down => {
            // What a killed lab left goes too.
            let lab_directory = LabDirectory::named(&name)?;
            let stale = lab_directory.directory.exists() && lab_directory.create().is_ok();
            match stale {
                true => lab_directory.remove(),
                false => open()?.down()?,
            }
            output::line(format!("the lab {name:?} is down"))
        }
        Command::Keep {
            directory,
            blueprint,
        } => supervisor::run(
            LabDirectory { name, directory },
            serde_json::from_str(&blueprint)?,
        ),
    }
}
