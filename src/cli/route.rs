//! `route`: the path between two servers, computed without a daemon.

use std::iter::once;
use std::path::PathBuf;

use anyhow::{Context, Result};
use dpillar_plan::diagram::Diagram;
use dpillar_plan::{fitting_ipv4, shape};
use dpillar_routing::detour::path_with_outages;
use dpillar_routing::lanes::idle_pair;
use dpillar_routing::outages::Outages;
use dpillar_routing::{Hop, Move, Router, Routing};
use dpillar_topology::{Addressing, Fabric, Membership, Server};
use ipnet::{Ipv4Net, Ipv6Net};
use itertools::izip;
use serde_json::{Value, json};

use super::error::usage;
use super::options::connection::FlowOptions;
use super::options::endpoint;
use super::options::size::{self, Ports};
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
  dpillar route -n any --servers 20 --absent 1:00 dp-0-20 dp-1-03
  dpillar route -n 4 -k 3 --routing sp 10.77.0.1 10.77.0.15 --json
  dpillar route -n 4 -k 3 --routing adaptive 0:000 1:110    both lanes
  dpillar route -n 4 -k 3 --tcp 10.77.0.1:41234 10.77.0.15:443
  dpillar route -n 4 -k 3 0:000 1:110 --svg route.svg")]
pub struct Args {
    /// Ports on a switch: an even number from 2 to 256, or any, as in the configuration's fabric.n
    #[arg(short)]
    n: Ports,
    /// Columns: from 2 to 16 [default with --servers: as `plan` chooses them]
    #[arg(short, required_unless_present = "servers")]
    k: Option<u32>,
    /// How many servers there are [default: all that the shape holds]
    #[arg(long, value_name = "COUNT")]
    servers: Option<u32>,
    /// Leave out these servers, which have been retired. Separate them with commas
    #[arg(long, value_name = "SERVER", value_delimiter = ',')]
    absent: Vec<String>,
    /// The servers' IPv4 prefix [default: 10.77.0.0/16, widened if it is too small]
    #[arg(long, value_name = "PREFIX")]
    ipv4: Option<Ipv4Net>,
    /// The servers' IPv6 prefix
    #[arg(long, value_name = "PREFIX", default_value_t = Addressing::DEFAULT_IPV6)]
    ipv6: Ipv6Net,
    /// How paths are chosen: adaptive, min-ecmp, min, sp or sp-anticlockwise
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
    let filled = args.n.members(args.k, args.servers, args.ipv4)?;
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
    let is_spread = args.routing == Routing::Adaptive && connection.is_none_or(|it| it.is_tcp());
    let lanes = is_spread.then(|| idle_pair(&router, &healthy, source, destination, flow));
    let (hops, second) = match lanes.flatten() {
        Some([(_, first), (_, second)]) => (first, Some(second)),
        None => (
            path_with_outages(&router, &healthy, source, destination, flow).collect(),
            None,
        ),
    };
    if hops.last().map_or(source, |hop| hop.server) != destination {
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
    let named = |hops| NamedPath::new(fabric, source, hops);
    let (first, second) = (named(hops), second.map(named));
    if args.json {
        let mut json = first.to_json();
        json["routing"] = json!(args.routing.as_str());
        json["flow"] = json!(flow);
        if is_spread {
            json["second_lane"] = json!(second.as_ref().map(NamedPath::to_json));
        }
        return output::json(&json);
    }
    if let Some(connection) = connection {
        output::line(connection)?;
    }
    first.print(args.routing.as_str())?;
    match second {
        Some(second) => second.print("second lane, for a large TCP flow"),
        None if is_spread && source != destination => output::line("There is no second lane."),
        None => Ok(()),
    }
}

/// A path, with the names of its servers and of the switches between them.
struct NamedPath {
    hops: Vec<Hop>,
    servers: Vec<String>,
    switches: Vec<String>,
}

impl NamedPath {
    fn new(fabric: Fabric, source: Server, hops: Vec<Hop>) -> Self {
        let servers = once(source).chain(hops.iter().map(|hop| hop.server));
        let switch = |hop: &Hop| fabric.switch_name(fabric.cable(hop.server, hop.kind.arrival()).0);
        Self {
            servers: servers.map(|server| fabric.name(server)).collect(),
            switches: hops.iter().map(switch).collect(),
            hops,
        }
    }

    /// Each hop, with the server that it leaves, its switch and the server that it enters.
    fn steps(&self) -> impl Iterator<Item = (&Hop, &String, &String, &String)> {
        izip!(
            &self.hops,
            &self.servers,
            &self.switches,
            &self.servers[1..]
        )
    }

    fn to_json(&self) -> Value {
        let steps = self.steps().map(|(hop, from, switch, to)| {
            json!({
                "from": from, "move": hop.kind.to_string(), "out": hop.port(),
                "switch": switch, "in": hop.kind.arrival(), "to": to,
            })
        });
        json!({ "hops": self.hops.len(), "path": self.servers, "steps": Vec::from_iter(steps) })
    }

    fn print(&self, remark: &str) -> Result<()> {
        let length = output::count(self.hops.len(), "hop");
        output::line(format!(
            "{} ({length}, {remark})",
            self.servers.join(" -> ")
        ))?;
        if self.hops.is_empty() {
            return Ok(());
        }
        let mut rows = vec![format!("0\t{}\t\t\t\t", self.servers[0])];
        for (number, (hop, from, switch, to)) in (1..).zip(self.steps()) {
            let (egress, ingress) = (hop.port(), hop.kind.arrival());
            let direction = describe_move(hop.kind);
            rows.push(format!(
                "{number}\t{to}\t{from}/{egress}\t{switch}\t{to}/{ingress}\t{direction}"
            ));
        }
        output::table("HOP\tSERVER\tEGRESS NIC\tSWITCH\tINGRESS NIC\tMOVE", rows)
    }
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
