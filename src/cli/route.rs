use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;

use super::{Size, output, usage};
use crate::plan::diagram::Diagram;
use crate::routing::detour::path_among;
use crate::routing::outages::Outages;
use crate::routing::{Router, Routing};
use crate::topology::Addressing;

/// Print the path between two servers of a healthy fabric
///
/// Needs no daemon. `traceroute` shows the path that real frames take.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar route -n 4 -k 3 0:000 1:110
  dpillar route -n 8 --servers 20 0:20 1:03
  dpillar route -n 4 -k 3 --routing sp 10.77.0.1 10.77.0.15 --json
  dpillar route -n 4 -k 3 0:000 1:110 --svg route.svg")]
pub struct Args {
    #[command(flatten)]
    size: Size,
    /// min-ecmp, min, sp or sp-anticlockwise
    #[arg(long, default_value_t)]
    routing: Routing,
    /// The flow hash, by which min-ecmp chooses among shortest paths
    #[arg(long, default_value_t = 0)]
    flow: u32,
    /// A server's name, such as 0:000, or its address under the default prefixes
    source: String,
    /// The same, for the other end
    destination: String,
    /// Also draw the path on the wiring diagram, in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let members = args.size.members()?;
    let fabric = members.fabric();
    let member = |text| {
        let server = Addressing::with_defaults(fabric).parse_server(text);
        members.check(server.map_err(usage)?).map_err(usage)
    };
    let (source, destination) = (member(&args.source)?, member(&args.destination)?);
    let router = Router::new(fabric, args.routing);
    let healthy = Outages::among(members.clone());
    let hops: Vec<_> = path_among(&router, &healthy, source, destination, args.flow).collect();
    if let Some(file) = &args.svg {
        let diagram = Diagram::of_route(&members, source, &hops).map_err(usage)?;
        std::fs::write(file, diagram.to_string())
            .with_context(|| format!("cannot write {}", file.display()))?;
    }
    let servers = || std::iter::once(source).chain(hops.iter().map(|hop| hop.server));
    let path: Vec<_> = servers().map(|server| fabric.name(server)).collect();
    let steps = servers().zip(&hops).map(|(from, hop)| {
        let switch = fabric.switch_name(fabric.cable(from, hop.port()).0);
        (fabric.name(from), hop, switch, fabric.name(hop.server))
    });
    if args.json {
        let steps = steps.map(|(from, hop, switch, to)| {
            json!({
                "from": from, "move": hop.kind.to_string(), "out": hop.port(),
                "switch": switch, "in": hop.kind.arrival(), "to": to,
            })
        });
        let steps: Vec<_> = steps.collect();
        let routing = args.routing.as_str();
        return output::json(
            &json!({ "routing": routing, "hops": hops.len(), "path": path, "steps": steps }),
        );
    }
    output::line(format!(
        "{} ({}, {})",
        path.join(" -> "),
        output::count(hops.len(), "hop"),
        args.routing
    ))?;
    if hops.is_empty() {
        return Ok(());
    }
    let row = |(number, (from, hop, switch, to)): (
        u32,
        (String, &crate::routing::Hop, String, String),
    )| {
        format!(
            "{number}\t{}\t{from}\t{}\t{switch}\t{}\t{to}",
            hop.kind,
            hop.port(),
            hop.kind.arrival()
        )
    };
    output::table(
        "HOP\tMOVE\tFROM\tOUT\tSWITCH\tIN\tTO",
        (1..).zip(steps).map(row),
    )
}
