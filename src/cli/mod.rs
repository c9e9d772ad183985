//! The command line. Each command has a module with its `Args` and its `run`.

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

use crate::daemon::api::Refused;
use crate::daemon::handover::holder;
use size::{Shape, Size};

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
    #[command(name = holder::COMMAND, hide = true)]
    HoldCarrier {
        /// The control socket that the next daemon will make
        socket: std::path::PathBuf,
    },
}

/// Marks an error as the caller's, for exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

pub fn main() -> ExitCode {
    let result = match Command::parse() {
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
        Command::HoldCarrier { socket } => holder::run(&socket),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` has seen enough.
    if error.is::<output::Closed>() {
        return ExitCode::SUCCESS;
    }
    output::error(format_args!("{error:#}"));
    let callers =
        error.is::<Usage>() || error.is::<crate::config::Error>() || error.is::<Refused>();
    ExitCode::from(if callers { 2 } else { 1 })
}

fn usage(cause: impl std::fmt::Display) -> anyhow::Error {
    Usage(cause.to_string()).into()
}

/// A time with its unit, or a number of seconds. A day at most.
fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().map(Duration::try_from_secs_f64);
    let time = seconds.map_or_else(|| humantime::parse_duration(text).ok(), Result::ok);
    let time = time.filter(|time| *time <= Duration::from_hours(24));
    time.ok_or("use a time of a day at most, such as 100ms or 5s")
}
