//! `lab` and its subcommands.

mod demo;
mod exec;
mod experiment;
mod fail;
mod start;
mod status;

use std::path::PathBuf;

use anyhow::Result;

use super::{output, usage};
use crate::lab::faults::Part;
use crate::lab::site::{self, Site};
use crate::lab::{Lab, keeper};

/// Run a whole fabric on this machine
///
/// Each server is a network namespace with a real daemon in it, and each switch a Linux bridge.
/// Needs root, or else user namespaces and access to /dev/net/tun.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar lab demo
  dpillar lab up -n 4 -k 3
  dpillar lab exec 0:000 -- ping -c 3 10.77.0.15
  dpillar lab fail 1:010/left
  dpillar lab exec 0:000 -- dpillar faults
  dpillar lab down")]
pub struct Args {
    /// Which lab, so that several can be up at once
    #[arg(long, global = true, env = "DPILLAR_LAB", default_value = "default", value_parser = site::check_name)]
    name: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Demo(demo::Args),
    Up(start::Args),
    Exec(exec::Args),
    Status(status::Args),
    Fail(fail::Args),
    /// Mend what `lab fail` broke
    #[command(after_help = "Examples:\n  dpillar lab repair 1:010\n  dpillar lab repair")]
    Repair {
        /// As for `lab fail`. Without it, mends everything and waits for the fabric to be healthy
        part: Option<String>,
    },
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
    let open = || Lab::open(Site::named(&name)?);
    let parse = |lab: &Lab, text: &str| Part::parse(&lab.members, text).map_err(usage);
    match command {
        Command::Demo(args) => demo::run(args),
        Command::Experiment(args) => experiment::run(args),
        Command::Up(args) => start::up(&name, args),
        Command::Exec(args) => exec::run(&open()?, args),
        Command::Status(args) => status::run(&open()?, args),
        Command::Fail(args) => fail::run(&open()?, args),
        Command::Repair { part: Some(text) } if text != "all" => {
            let lab = open()?;
            lab.repair(parse(&lab, &text)?)?;
            output::line(format!("{text} is repaired"))
        }
        Command::Repair { .. } => {
            let lab = open()?;
            lab.repair_all()?;
            start::wait_healthy(&lab)?;
            output::line("everything is repaired")
        }
        Command::Resize { servers } => start::resize(&mut open()?, servers),
        Command::Down => {
            // What a killed lab left goes too.
            let site = Site::named(&name)?;
            let stale = site.directory.exists() && site.create().is_ok();
            match stale {
                true => site.remove(),
                false => open()?.down()?,
            }
            output::line(format!("the lab {name:?} is down"))
        }
        Command::Keep {
            directory,
            blueprint,
        } => keeper::run(Site { name, directory }, serde_json::from_str(&blueprint)?),
    }
}
