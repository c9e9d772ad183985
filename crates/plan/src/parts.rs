//! The servers, switches and cables that a rack takes, and those by which two racks of one shape
//! differ.
//!
//! An open fabric starts as a ring, in which each switch would join just two servers. A direct
//! cable stands for it. The fill order then widens one column of switches after another, and only
//! then does a column need real ones.

use std::fmt;

use dpillar_topology::{Membership, Port, Server, Switch};

/// The parts that a membership needs.
pub struct Parts {
    pub servers: Vec<Server>,
    pub switches: Vec<Switch>,
    /// The cables to switches, each named by the NIC that it starts at.
    pub cables: Vec<(Server, Port)>,
    /// Each goes from the right NIC of the first server to the left NIC of the second.
    pub direct_cables: Vec<(Server, Server)>,
}

impl Parts {
    pub fn of(members: &Membership) -> Self {
        let fabric = members.fabric();
        let mut switches = members.switches();
        switches.retain(|&switch| !is_direct(members, fabric.switch_column(switch)));
        let to_switch = |&(server, port): &_| peer(members, server, port).is_none();
        let direct = |server| Some((server, peer(members, server, Port::Right)?));
        Self {
            servers: members.servers().collect(),
            switches,
            cables: members.cables().filter(to_switch).collect(),
            direct_cables: members.servers().filter_map(direct).collect(),
        }
    }

    /// The cables of both kinds.
    pub fn cable_count(&self) -> usize {
        self.cables.len() + self.direct_cables.len()
    }

    /// The parts that `these` needs and `others` does not.
    pub fn difference(these: &Membership, others: &Membership) -> Self {
        let (mut parts, shared) = (Self::of(these), Self::of(others).switches);
        let is_new = |server, port| !is_cabled_alike(these, others, server, port);
        parts.servers.retain(|&server| !others.contains(server));
        parts
            .switches
            .retain(|it| shared.binary_search(it).is_err());
        parts.cables.retain(|&(server, port)| is_new(server, port));
        parts.direct_cables.retain(|it| is_new(it.0, Port::Right));
        parts
    }
}

/// Counts the parts, as in `3 servers, 3 direct cables`. Kinds of which there is none are left out.
impl fmt::Display for Parts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kinds = [
            (self.servers.len(), "server", "s"),
            (self.switches.len(), "switch", "es"),
            (self.cables.len(), "cable", "s"),
            (self.direct_cables.len(), "direct cable", "s"),
        ];
        let counted = kinds
            .iter()
            .filter_map(|(count, noun, plural)| match count {
                0 => None,
                1 => Some(format!("1 {noun}")),
                _ => Some(format!("{count} {noun}{plural}")),
            });
        f.write_str(&Vec::from_iter(counted).join(", "))
    }
}

/// Whether direct cables stand for the switches of a column. Retired servers still count, so that
/// retiring one takes no switch away.
pub fn is_direct(members: &Membership, column: u32) -> bool {
    members.fabric().is_open() && members.bound(column) == 1
}

pub fn has_direct_cables(members: &Membership) -> bool {
    (0..members.fabric().k()).any(|column| is_direct(members, column))
}

/// The server at the other end of a NIC's cable, if that is a direct one.
pub fn peer(members: &Membership, server: Server, port: Port) -> Option<Server> {
    let fabric = members.fabric();
    let (switch, _) = fabric.cable(server, port);
    if !is_direct(members, fabric.switch_column(switch)) {
        return None;
    }
    let mut ends = members.nics_on(switch).map(|(end, _)| end);
    ends.find(|&end| end != server)
}

/// Whether a NIC that has a cable among `these` has the same one among `others`.
pub fn is_cabled_alike(
    these: &Membership,
    others: &Membership,
    server: Server,
    port: Port,
) -> bool {
    others.needs_cable(server, port) && peer(these, server, port) == peer(others, server, port)
}

/// The ports that a switch must have, or 0 if there is no switch. With a fixed n, the numbers of
/// the ports go up to n however few are in use.
pub fn switch_ports(members: &Membership) -> u32 {
    if !members.fabric().is_open() {
        return members.fabric().n();
    }
    let switches = Parts::of(members).switches.into_iter();
    switches
        .map(|it| members.seats(it).len())
        .max()
        .unwrap_or(0)
}

/// The switches of an `earlier` rack that need more ports than its parts list asked for, and how
/// many each needs.
pub fn outgrown_switches(members: &Membership, earlier: &Membership) -> Vec<(Switch, u32)> {
    let had = switch_ports(earlier);
    let switches = Parts::of(earlier).switches.into_iter();
    let needs = switches.map(|switch| (switch, members.seats(switch).len()));
    needs.filter(|&(_, ports)| ports > had).collect()
}
