//! The arguments that select which of a lab's servers a command acts on, and the labels that
//! distinguish those servers' output.

use anyhow::Result;
use dpillar_lab::{Lab, parse_server};
use dpillar_topology::Server;

use crate::cli::error::usage;

#[derive(clap::Args)]
pub struct Selection {
    /// Servers, by name, host name or address [default: all of them]
    #[arg(value_name = "SERVER")]
    servers: Vec<String>,
    /// Every server, as when none is named
    #[arg(long, conflicts_with = "servers")]
    all: bool,
}

impl Selection {
    pub fn is_all(&self) -> bool {
        self.all || self.servers.is_empty() || self.servers == ["all"]
    }

    /// The selected servers, without duplicates and in index order.
    pub fn servers(&self, lab: &Lab) -> Result<Vec<Server>> {
        if self.is_all() {
            return Ok(lab.members.servers().collect());
        }
        let parse = |text: &String| parse_server(&lab.members, text).map_err(usage);
        let mut servers = self.servers.iter().map(parse).collect::<Result<Vec<_>>>()?;
        servers.sort();
        servers.dedup();
        Ok(servers)
    }
}

/// The prefix for a server's lines where the output of several is mixed. All labels are equally
/// wide.
pub fn label(lab: &Lab, server: Server) -> String {
    let longest = lab.fabric.name(Server(lab.fabric.server_count() - 1)).len();
    format!("{:longest$} | ", lab.fabric.name(server))
}
