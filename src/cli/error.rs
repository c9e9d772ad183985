//! How a command's error ends the process: with one status for the user's mistake, and another for
//! any other failure.

use std::process::ExitCode;

use dpillar_api::InvalidRequest;

use super::output;

/// The exit status for bad usage or configuration. clap uses the same.
const EXIT_USAGE: u8 = 2;

/// An error in the command's arguments.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct UsageError(String);

/// Prints an error, and returns the exit status for it.
pub fn report(error: &anyhow::Error) -> ExitCode {
    // A closed pipe is no failure: a reader such as `head` has seen all that it wants.
    if error.is::<output::StdoutClosed>() {
        return ExitCode::SUCCESS;
    }
    output::error(format_args!("{error:#}"));
    if is_users_mistake(error) {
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
pub fn usage(cause: impl std::fmt::Display) -> anyhow::Error {
    UsageError(cause.to_string()).into()
}
