//! The command line. A command's module has its arguments and its output, and leaves the work to
//! the other crates. The doc comments of types that derive clap's traits are the help texts.
//!
//! Each command is in the file or the directory of its name, except that `undrain` is in `drain`,
//! `init` and `join` are in `setup`, `ping` and `traceroute` are in `probe`, and `man` and
//! `completions` are in `manual`. The commands share the rest:
//!
//! | module | holds |
//! |---|---|
//! | `options` | The arguments that name a daemon, a fabric's size, a server or a flow. |
//! | `output` | Tables, JSON, CSV, colour and charts. |
//! | `error` | The exit status that an error gives. |
//!
//! A new command needs a module with its `Args` and its `run`, a variant of `Command`, and an arm
//! in `Command::run`. Its man page and completions follow from those. One that takes only the
//! options of `Client` has no `Args`, and its variant carries its help.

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
mod retire;
mod route;
mod routes;
mod run;
mod setup;
mod status;
mod top;
mod wait;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use dpillar_api::Request;
use options::Client;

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
  dpillar init                           make the first server of a real one
  dpillar join --key fabric.key          and each further server
  dpillar status                         is this server healthy?

Exit status: 0 for success, 1 for a failure, 2 for bad usage or configuration."
)]
enum Command {
    Init(setup::init::Args),
    Join(setup::join::Args),
    Retire(retire::Args),
    Run(run::Args),
    Check(check::Args),
    Status(status::Args),
    /// List the servers on this server's two switches, and the loss on the link to each
    #[command(after_help = "Example:\n  dpillar neighbors")]
    Neighbors(Client),
    /// List what has failed anywhere in the fabric
    #[command(after_help = "Example:\n  dpillar faults")]
    Faults(Client),
    /// List the prefixes behind servers, and who holds each
    ///
    /// A holder is "in use" if it gets some of this server's flows, and on "standby" if a nearer one
    /// does. HOPS is its distance while nothing is broken. SOURCE is `routes` for this server's own
    /// list, and otherwise what the holder announces it from: `prefixes`, an `address` or the `table`.
    #[command(after_help = "Example:\n  dpillar routes")]
    Routes(Client),
    Top(top::Args),
    Ping(probe::ping::Args),
    Traceroute(probe::traceroute::Args),
    /// Move transit traffic off this server, for maintenance
    ///
    /// Flows to its prefixes move to other holders. The server stays reachable, and still forwards what
    /// has no other way. A restart ends the drain.
    #[command(after_help = "Example:\n  dpillar drain")]
    Drain(Client),
    /// Let transit traffic use this server again
    #[command(after_help = "Example:\n  dpillar undrain")]
    Undrain(Client),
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
            Command::Init(args) => setup::init::run(args),
            Command::Join(args) => setup::join::run(args),
            Command::Retire(args) => retire::run(args),
            Command::Run(args) => run::run(args),
            Command::Check(args) => check::run(args),
            Command::Status(args) => status::run(args),
            Command::Neighbors(client) => neighbors::run(&client),
            Command::Faults(client) => faults::run(&client),
            Command::Routes(client) => routes::run(&client),
            Command::Top(args) => top::run(args),
            Command::Ping(args) => probe::ping::run(args),
            Command::Traceroute(args) => probe::traceroute::run(args),
            Command::Drain(client) => drain::run(&client, &Request::Drain),
            Command::Undrain(client) => drain::run(&client, &Request::Undrain),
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
