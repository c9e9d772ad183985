//! `drain` and `undrain`: move transit traffic off this server, and let it back.

use anyhow::Result;
use dpillar_api::{DrainReply, Request};

use super::options::Client;
use super::output;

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
