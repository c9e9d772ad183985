//! `neighbors`: the state of the link to each server on this one's switches.

use anyhow::Result;
use dpillar_api::Request;
use dpillar_diagnostics::Neighbor;
use dpillar_protocol::LinkState;
use serde_json::json;

use super::options::Client;
use super::output::{self, age, bad, good};

pub fn run(client: &Client) -> Result<()> {
    let neighbors: Vec<Neighbor> = client.ask(&Request::Neighbors)?;
    if client.json {
        return output::json(&json!({ "neighbors": neighbors }));
    }
    let row = |neighbor: &Neighbor| {
        let paint = if neighbor.state == LinkState::Up {
            good
        } else {
            bad
        };
        format!(
            "{}\t{}\t{}\t{}\t{} port {}\t{}\t{}\t{}\t{}\t{} / {}",
            neighbor.port,
            neighbor.server,
            paint(neighbor.state.label()),
            format_args!("{} ago", age(neighbor.state_seconds)),
            neighbor.switch,
            neighbor.switch_port,
            output::or_dash(neighbor.mac.as_ref()),
            output::or_dash(neighbor.mtu),
            match neighbor.state {
                LinkState::Up if neighbor.folded => "yes",
                LinkState::Up => "no",
                _ => "-",
            },
            output::or_dash(neighbor.round_trip_seconds.map(output::time)),
            output::or_dash(neighbor.loss_in),
            output::or_dash(neighbor.loss_out),
        )
    };
    let heading = "PORT\tSERVER\tSTATE\tSINCE\tSWITCH\tMAC\tMTU\tFOLDED\tRTT\tLOSS IN / OUT";
    output::table(heading, neighbors.iter().map(row))
}
