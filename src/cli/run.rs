//! `run`: starts the daemon, which is in [`crate::daemon`].

use std::path::PathBuf;

use anyhow::Result;
use dpillar_config as config;

/// Run this server's daemon
///
/// Needs CAP_NET_RAW, CAP_NET_ADMIN and /dev/net/tun. SIGHUP reloads the configuration. SIGTERM
/// moves transit traffic away and then exits.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar run /etc/dpillar/dpillar.yaml")]
pub struct Args {
    /// The configuration file
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
    /// The same as FILE
    #[arg(short, long, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    crate::daemon::run(&args.file.unwrap_or(args.config))
}
