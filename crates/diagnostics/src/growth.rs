//! Says where the next server's cables go.

use dpillar_protocol::joining::next_place;
use dpillar_topology::{Fabric, Membership, Port, Server, Switch};
use serde::{Deserialize, Serialize};

/// The place that a further server gets if it is cabled as told here, and runs `dpillar join`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NextServer {
    pub server: String,
    pub cables: Vec<NextCable>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NextCable {
    pub port: Port,
    pub switch: String,
    /// The members that are on that switch. With none, the cable is not needed yet.
    pub servers: Vec<String>,
    /// Where the cable goes, in words.
    pub text: String,
}

impl NextServer {
    /// `None` if the fabric is full.
    pub fn of(members: &Membership) -> Option<Self> {
        let (fabric, place) = (members.fabric(), next_place(members)?);
        let cable = |port| {
            let (switch, _) = fabric.cable(place, port);
            let name = fabric.switch_name(switch);
            let servers = Vec::from_iter(members.nics_on(switch).map(|(server, _)| server));
            let nic = |server| nic_on(fabric, switch, server);
            let text = match servers[..] {
                [] => format!(
                    "to a new switch, {name}, or to nothing until a later server needs that"
                ),
                [only] => format!("to {}, directly or by a switch, {name}", nic(only)),
                [one, other] => format!(
                    "to {name}, the switch between {} and {}: if that is a plain cable, put a switch in",
                    nic(one),
                    nic(other)
                ),
                [first, ..] => format!("to {}", switch_beside(fabric, switch, Some(first))),
            };
            NextCable {
                port,
                switch: name,
                servers: servers.into_iter().map(|it| fabric.name(it)).collect(),
                text,
            }
        };
        Some(Self {
            server: fabric.name(place),
            cables: Port::BOTH.map(cable).into(),
        })
    }
}

/// Names a switch together with a member on it, since the switch may have no label.
pub fn switch_beside(fabric: Fabric, switch: Switch, member: Option<Server>) -> String {
    let name = fabric.switch_name(switch);
    match member {
        Some(member) => format!("{name}, the switch of {}", nic_on(fabric, switch, member)),
        None => format!("a new switch, {name}"),
    }
}

fn nic_on(fabric: Fabric, switch: Switch, server: Server) -> String {
    let is_left = fabric.cable(server, Port::Left).0 == switch;
    let port = if is_left { Port::Left } else { Port::Right };
    format!("the {port} NIC of {}", fabric.name(server))
}
