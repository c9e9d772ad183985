//! `route`: the path between two servers, computed without a daemon.

use std::iter::once;
use std::path::PathBuf;

use anyhow::{Context, Result};
use dpillar_plan::diagram::Diagram;
use dpillar_plan::{fitting_ipv4, shape};
use dpillar_routing::detour::path_with_outages;
use dpillar_routing::outages::Outages;
use dpillar_routing::{Move, Router, Routing};
use dpillar_topology::{Addressing, Membership, Server};
use ipnet::{Ipv4Net, Ipv6Net};
use serde_json::json;

use super::error::usage;
use super::options::connection::FlowOptions;
use super::options::endpoint;
use super::options::size::{self, SizeOptions};
use super::output;

/// Print the path between two servers of a healthy fabric
///
/// Needs no daemon. `traceroute` shows the path that real frames take. Each hop leaves a server by
/// its egress NIC, crosses a switch, and enters the next server by its ingress NIC.
///
/// The JSON names each move by the paper's letter: c goes clockwise to the next column, a goes
/// anticlockwise to the previous one, and b and d stay in the column, by its right and left switch.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar route -n 4 -k 3 0:000 1:110
  dpillar route -n 8 --servers 20 --absent 1:00 dp-0-20 dp-1-03
  dpillar route -n 4 -k 3 --routing sp 10.77.0.1 10.77.0.15 --json
  dpillar route -n 4 -k 3 --tcp 10.77.0.1:41234 10.77.0.15:443
  dpillar route -n 4 -k 3 0:000 1:110 --svg route.svg")]
pub struct Args {
    #[command(flatten)]
    size: SizeOptions,
    /// Leave out these servers, which have been retired. Separate them with commas
    #[arg(long, value_name = "SERVER", value_delimiter = ',')]
    absent: Vec<String>,
    /// The servers' IPv4 prefix [default: 10.77.0.0/16, widened if it is too small]
    #[arg(long, value_name = "PREFIX")]
    ipv4: Option<Ipv4Net>,
    /// The servers' IPv6 prefix
    #[arg(long, value_name = "PREFIX", default_value_t = Addressing::DEFAULT_IPV6)]
    ipv6: Ipv6Net,
    /// How paths are chosen: min-ecmp, min, sp or sp-anticlockwise
    #[arg(long, default_value_t, long_help = size::ROUTING_HELP)]
    routing: Routing,
    #[command(flatten)]
    flow: FlowOptions,
    /// A server, as 0:000, dp-0-000 or its address
    #[arg(required_unless_present_any = ["tcp", "udp"], conflicts_with_all = ["tcp", "udp"])]
    source: Option<String>,
    /// The same, for the other end
    #[arg(required_unless_present_any = ["tcp", "udp"])]
    destination: Option<String>,
    /// Also draw the path on the wiring diagram, in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let filled = args.size.members()?;
    let fabric = filled.fabric();
    let ipv4 = args.ipv4.or_else(|| fitting_ipv4(fabric));
    let addressing = Addressing::new(fabric, ipv4, Some(args.ipv6)).map_err(usage)?;
    let members = shape::retire(&filled, addressing, &args.absent).map_err(usage)?;
    let (flow, connection) = args.flow.resolve()?;
    let [source, destination] = match connection {
        Some(connection) => [connection.from, connection.to].map(|end| end.ip().to_string()),
        None => [args.source, args.destination].map(Option::unwrap_or_default),
    };
    let source = parse_member(&source, addressing, &members)?;
    let destination = parse_member(&destination, addressing, &members)?;

    let router = Router::new(fabric, args.routing);
    let healthy = Outages::healthy(members.clone());
    let hops: Vec<_> = path_with_outages(&router, &healthy, source, destination, flow).collect();
    let servers: Vec<_> = once(source)
        .chain(hops.iter().map(|hop| hop.server))
        .collect();
    if servers.last() != Some(&destination) {
        let [source, destination] = [source, destination].map(|server| fabric.name(server));
        return Err(usage(format!(
            "--absent: without those servers, no path joins {source} and {destination}"
        )));
    }
    if let Some(file) = &args.svg {
        let diagram = Diagram::of_path(&members, source, &hops).map_err(usage)?;
        dpillar_config::file::write(file, diagram.to_string())
            .with_context(|| format!("cannot write {}", file.display()))?;
    }
    let path: Vec<_> = servers.iter().map(|&server| fabric.name(server)).collect();
    // Each hop, with the names of the server that it leaves, its switch and the server that it enters.
    let steps = hops.iter().enumerate().map(|(index, hop)| {
        let switch = fabric.switch_name(fabric.cable(servers[index], hop.port()).0);
        (hop, &path[index], switch, &path[index + 1])
    });
    if args.json {
        let steps = steps.map(|(hop, from, switch, to)| {
            json!({
                "from": from, "move": hop.kind.to_string(), "out": hop.port(),
                "switch": switch, "in": hop.kind.arrival(), "to": to,
            })
        });
        return output::json(&json!({
            "routing": args.routing.as_str(), "flow": flow, "hops": hops.len(),
            "path": path, "steps": Vec::from_iter(steps),
        }));
    }
    if let Some(connection) = connection {
        output::line(connection)?;
    }
    let length = output::count(hops.len(), "hop");
    output::line(format!(
        "{} ({length}, {})",
        path.join(" -> "),
        args.routing
    ))?;
    if hops.is_empty() {
        return Ok(());
    }
    let mut rows = vec![format!("0\t{}\t\t\t\t", path[0])];
    for (number, (hop, from, switch, to)) in (1..).zip(steps) {
        let (egress, ingress) = (hop.port(), hop.kind.arrival());
        let direction = describe_move(hop.kind);
        rows.push(format!(
            "{number}\t{to}\t{from}/{egress}\t{switch}\t{to}/{ingress}\t{direction}"
        ));
    }
    output::table("HOP\tSERVER\tEGRESS NIC\tSWITCH\tINGRESS NIC\tMOVE", rows)
}

/// Parses one end of the path, which must be a server that exists.
fn parse_member(text: &str, addressing: Addressing, members: &Membership) -> Result<Server> {
    let server = addressing.parse_server(&endpoint::server_or_address(text)?);
    members.check(server.map_err(usage)?).map_err(usage)
}

fn describe_move(kind: Move) -> &'static str {
    match kind {
        Move::A => "to the previous column",
        Move::B | Move::D => "within the column",
        Move::C => "to the next column",
    }
}
