//! The command line. A command's module has its arguments and its output, and leaves the work to
//! the other crates. The doc comments of types that derive clap's traits are the help texts.
//!
//! Each command is in the file or the directory of its name, except that `undrain` is in `drain`,
//! `ping` and `traceroute` are in `probe`, and `man` and `completions` are in `manual`. The commands
//! share the rest:
//!
//! | module | holds |
//! |---|---|
//! | `options` | The arguments that name a daemon, a fabric's size, a server or a flow. |
//! | `output` | Tables, JSON, CSV, colour and charts. |
//! | `error` | The exit status that an error gives. |
//!
//! A new command needs a module with its `Args` and its `run`, a variant of `Command`, and an arm
//! in `Command::run`. Its man page and completions follow from those.

mod analyze;
mod check;
mod cni;
mod drain;
mod error;
mod faults;
mod keygen;
mod lab;
mod manual;
mod neighbors;
mod options;
mod output;
mod plan;
mod probe;
mod route;
mod routes;
mod run;
mod status;
mod top;
mod wait;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::daemon::handover::hold_carrier;

/// A DPillar datacenter fabric: servers with two NICs forward each other's traffic.
#[derive(Parser)]
#[command(
    name = "dpillar",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  dpillar lab demo                       try a 24-server fabric on this machine
  dpillar plan --servers 20 --out rack   configurations and cabling for a real one
  dpillar status                         is this server healthy?

Exit status: 0 for success, 1 for a failure, 2 for bad usage or configuration."
)]
enum Command {
    Run(run::Args),
    Check(check::Args),
    Status(status::Args),
    Neighbors(neighbors::Args),
    Faults(faults::Args),
    Routes(routes::Args),
    Top(top::Args),
    Ping(probe::ping::Args),
    Traceroute(probe::traceroute::Args),
    Drain(drain::Drain),
    Undrain(drain::Undrain),
    Wait(wait::Args),
    Lab(lab::Args),
    Route(route::Args),
    Plan(plan::Args),
    Analyze(analyze::Args),
    Cni(cni::Args),
    Keygen(keygen::Args),
    Completions(manual::Completions),
    Man(manual::Man),
    /// Keep the host device's carrier for a few seconds. A daemon runs this as it stops
    #[command(name = hold_carrier::COMMAND, hide = true)]
    HoldCarrier {
        /// The control socket that the next daemon will make
        socket: std::path::PathBuf,
    },
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Run(args) => run::run(args),
            Command::Check(args) => check::run(args),
            Command::Status(args) => status::run(args),
            Command::Neighbors(args) => neighbors::run(args),
            Command::Faults(args) => faults::run(args),
            Command::Routes(args) => routes::run(args),
            Command::Top(args) => top::run(args),
            Command::Ping(args) => probe::ping::run(args),
            Command::Traceroute(args) => probe::traceroute::run(args),
            Command::Drain(args) => drain::drain(args),
            Command::Undrain(args) => drain::undrain(args),
            Command::Wait(args) => wait::run(args),
            Command::Lab(args) => lab::run(args),
            Command::Route(args) => route::run(args),
            Command::Plan(args) => plan::run(args),
            Command::Analyze(args) => analyze::run(args),
            Command::Cni(args) => cni::run(args),
            Command::Keygen(args) => keygen::run(args),
            Command::Completions(args) => manual::completions(args, Self::command()),
            Command::Man(args) => manual::man(args, Self::command()),
            Command::HoldCarrier { socket } => hold_carrier::run(&socket),
        }
    }
}

/// Runs the command in the process's arguments, prints any error, and returns the exit status.
pub fn main() -> ExitCode {
    let Err(error) = Command::parse().run() else {
        return ExitCode::SUCCESS;
    };
    error::report(&error)
}
