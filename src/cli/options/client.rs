//! The options that name a running daemon, and the client that queries it.

use std::path::PathBuf;

use anyhow::Result;
use dpillar_api::{self as api, Request};
use dpillar_config as config;
use serde::de::DeserializeOwned;

use crate::cli::output;

const SOCKET_VARIABLE: &str = "DPILLAR_SOCKET";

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
