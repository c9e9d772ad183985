//! The command line. A command's module has its arguments and its output, and leaves the work to
//! the rest of the crate. The doc comments of types that derive clap's traits are the help texts.
//!
//! | module | commands |
//! |---|---|
//! | `daemon` | `run`, `drain`, `undrain`, and the client of the control socket |
//! | `status` | `status`, `neighbors`, `faults` |
//! | `probe` | `ping`, `traceroute` |
//! | `manual` | `man`, `completions` |
//! | `analyze`, `check`, `cni`, `keygen`, `lab`, `plan` | the command of that name |
//! | `route`, `routes`, `top`, `wait` | likewise |
//!
//! The commands share `output` (tables, JSON and colour), `plots` (charts), and the arguments in
//! `size` (a fabric's shape), `endpoint` (the end of a path) and `connection` (a flow).
//!
//! A new command needs a module with its `Args` and its `run`, a variant of `Command`, and an arm
//! in `Command::run`. Its man page and completions follow from those.

mod analyze;
mod check;
mod cni;
mod connection;
mod daemon;
mod endpoint;
mod keygen;
mod lab;
mod manual;
mod output;
mod plan;
mod plots;
mod probe;
mod route;
mod routes;
mod size;
mod status;
mod top;
mod wait;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use dpillar_api::InvalidRequest;
use size::{ShapeOptions, SizeOptions};

use crate::daemon::handover::hold_carrier;

/// The exit status for bad usage or configuration. clap uses the same.
const EXIT_USAGE: u8 = 2;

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
    Run(daemon::Run),
    Check(check::Args),
    Status(status::StatusArgs),
    Neighbors(status::NeighborsArgs),
    Faults(status::FaultsArgs),
    Routes(routes::Args),
    Top(top::Args),
    Ping(probe::Ping),
    Traceroute(probe::Traceroute),
    Drain(daemon::Drain),
    Undrain(daemon::Undrain),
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

/// An error in the command's arguments.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct UsageError(String);

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Run(args) => daemon::run(args),
            Command::Check(args) => check::run(args),
            Command::Status(args) => status::status(args),
            Command::Neighbors(args) => status::neighbors(args),
            Command::Faults(args) => status::faults(args),
            Command::Routes(args) => routes::run(args),
            Command::Top(args) => top::run(args),
            Command::Ping(args) => probe::ping(args),
            Command::Traceroute(args) => probe::traceroute(args),
            Command::Drain(args) => daemon::drain(args),
            Command::Undrain(args) => daemon::undrain(args),
            Command::Wait(args) => wait::run(args),
            Command::Lab(args) => lab::run(args),
            Command::Route(args) => route::run(args),
            Command::Plan(args) => plan::run(args),
            Command::Analyze(args) => analyze::run(args),
            Command::Cni(args) => cni::run(args),
            Command::Keygen(args) => keygen::run(args),
            Command::Completions(args) => manual::completions(args),
            Command::Man(args) => manual::man(args),
            Command::HoldCarrier { socket } => hold_carrier::run(&socket),
        }
    }
}

/// Runs the command in the process's arguments, prints any error, and returns the exit status.
pub fn main() -> ExitCode {
    let Err(error) = Command::parse().run() else {
        return ExitCode::SUCCESS;
    };
    // A closed pipe is no failure: a reader such as `head` has seen all that it wants.
    if error.is::<output::StdoutClosed>() {
        return ExitCode::SUCCESS;
    }
    output::error(format_args!("{error:#}"));
    if is_users_mistake(&error) {
        ExitCode::from(EXIT_USAGE)
    } else {
        ExitCode::FAILURE
    }
}

/// Whether the fault lies in the arguments, a configuration file or a request to the daemon.
fn is_users_mistake(error: &anyhow::Error) -> bool {
    error.is::<UsageError>()
        || error.is::<dpillar_config::Error>()
        || error.is::<dpillar_plan::Error>()
        || error.is::<InvalidRequest>()
}

/// Makes an error that ends the command with [`EXIT_USAGE`].
fn usage(cause: impl std::fmt::Display) -> anyhow::Error {
    UsageError(cause.to_string()).into()
}

/// Parses a time with its unit, or a number of seconds, up to a day.
fn duration(text: &str) -> Result<Duration, &'static str> {
    let time = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let time = time.filter(|time| *time <= Duration::from_hours(24));
    time.ok_or("use a time of a day at most, such as 100ms or 5s")
}
