//! `drain` and `undrain`: move transit traffic off this server, and let it back.

use anyhow::Result;
use dpillar_api::{DrainReply, Request};

use super::options::Client;
use super::output;

/// Sends a request to drain or undrain, and prints the server's new state.
pub fn run(client: &Client, request: &Request) -> Result<()> {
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
