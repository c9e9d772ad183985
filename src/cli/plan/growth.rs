//! What a plan's report says of the room that a rack has to grow.

use dpillar_analysis::partial::FabricFigures;
use dpillar_plan::parts::{self, Parts};
use dpillar_plan::{Plan, shape};
use dpillar_routing::Router;
use dpillar_topology::{Fabric, Membership};

/// The size at which a ring's columns are compared with two: a rack that has grown onto switches.
const GROWN: u32 = 16;

/// The lines of the report. `given_ports` is the size of the operator's switches, if it is known.
pub fn outlook(plan: &Plan, given_ports: Option<u32>) -> Vec<String> {
    let (members, fabric) = (&plan.members, plan.fabric());
    let most = fabric.server_count();
    let line = match (fabric.is_open(), members.is_all_filled()) {
        (false, true) => format!(
            "none without new addresses: for room to grow, plan with -k {} --servers {most} in a new directory",
            fabric.k()
        ),
        (false, false) => format!("to {most} servers without recabling"),
        (true, true) => "none without new addresses: the IPv4 prefix is full".into(),
        (true, false) => format!("to {most} servers with the same names and addresses"),
    };
    let mut lines = vec![line];
    if fabric.is_open() && !members.is_all_filled() {
        match parts::switch_ports(members) {
            0 => lines.extend(first_switch(plan).into_iter().chain(two_columns(plan))),
            used => {
                let ports = given_ports.unwrap_or(shape::common_switch(used));
                let most = shape::most_servers(fabric, ports);
                lines.push(format!("to {most} on switches of {ports} ports"));
            }
        }
    }
    lines
}

/// How a ring gets its first switch.
fn first_switch(plan: &Plan) -> Option<String> {
    let fabric = plan.fabric();
    let [ring, next] = [0, 1].map(|more| Membership::first(fabric, fabric.k() + more).ok());
    let replaced = Parts::difference(&ring?, &next?).direct_cables;
    let &(from, to) = replaced.first()?;
    Some(format!(
        "with {} servers, a switch takes the place of the cable from {} to {}; the others follow in turn",
        fabric.k() + 1,
        plan.host_name(from),
        plan.host_name(to)
    ))
}

/// What a ring of more than two columns costs once it has grown.
fn two_columns(plan: &Plan) -> Option<String> {
    let own = Some(plan.fabric()).filter(|fabric| fabric.k() > 2)?;
    let two = Fabric::open(2, plan.addressing.ipv4_prefix()).ok()?;
    let grown = |fabric| {
        let members = Membership::first(fabric, GROWN).ok()?;
        let figures = FabricFigures::new(&Router::new(fabric, plan.routing), &members)?;
        Some((figures.max_hops(), figures.abt()? / f64::from(GROWN)))
    };
    let ((hops, throughput), (own_hops, own_throughput)) = (grown(two)?, grown(own)?);
    Some(format!(
        "-k 2 is wiser if you expect many more: {GROWN} servers then have {hops} hops at most, not \
         {own_hops}, and a throughput of {throughput:.2}, not {own_throughput:.2}"
    ))
}
