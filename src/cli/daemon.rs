//! `run`, `drain` and `undrain`, and [`Client`], through which commands query a running daemon.

use std::path::PathBuf;

use anyhow::Result;
use dpillar_api::{self as api, DrainReply, Request};
use dpillar_config as config;
use serde::de::DeserializeOwned;

use super::output;

const SOCKET_VARIABLE: &str = "DPILLAR_SOCKET";

/// Run this server's daemon
///
/// Needs CAP_NET_RAW, CAP_NET_ADMIN and /dev/net/tun. SIGHUP reloads the configuration. SIGTERM
/// moves transit traffic away and then exits.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar run /etc/dpillar/dpillar.yaml")]
pub struct Run {
    /// The configuration file
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
    /// The same as FILE
    #[arg(short, long, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
}

/// Move transit traffic off this server, for maintenance
///
/// Flows to its prefixes move to other holders. The server stays reachable, and still forwards what
/// has no other way. A restart ends the drain.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar drain")]
pub struct Drain {
    #[command(flatten)]
    client: Client,
}

/// Let transit traffic use this server again
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dpillar undrain")]
pub struct Undrain {
    #[command(flatten)]
    client: Client,
}

/// The options of every command that asks a running daemon.
#[derive(clap::Args)]
pub struct Client {
    /// The daemon's control socket
    #[arg(long, value_name = "PATH", env = SOCKET_VARIABLE, default_value = config::DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Client {
    /// Sends one request over the control socket, and waits for the reply.
    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        api::ask(&self.socket, request)
    }

    /// A command line to suggest to the user. It includes `--socket` if that is needed to reach the
    /// same daemon.
    pub fn command(&self, arguments: &str) -> String {
        let default_socket =
            std::env::var_os(SOCKET_VARIABLE).unwrap_or(config::DEFAULT_SOCKET.into());
        if self.socket == default_socket {
            return format!("dpillar {arguments}");
        }
        let socket = output::shell_word(&self.socket.to_string_lossy());
        format!("dpillar {arguments} --socket {socket}")
    }
}

pub fn run(args: Run) -> Result<()> {
    crate::daemon::run(&args.file.unwrap_or(args.config))
}

pub fn drain(args: Drain) -> Result<()> {
    change_drain(&args.client, &Request::Drain)
}

pub fn undrain(args: Undrain) -> Result<()> {
    change_drain(&args.client, &Request::Undrain)
}

/// Sends a request to drain or undrain, and prints the server's new state.
fn change_drain(client: &Client, request: &Request) -> Result<()> {
    let reply: DrainReply = client.ask(request)?;
    if client.json {
        return output::json(&reply);
    }
    let state = match (reply.drained, reply.forwarding) {
        (false, _) => "is in service",
        (true, false) => "is drained, and carries no transit traffic",
        (true, true) => "is drained, but still forwards traffic that has no other way",
    };
    output::line(format!("{} {state}", reply.server))
}
