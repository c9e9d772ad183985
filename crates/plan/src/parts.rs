//! The servers, switches and cables by which two memberships of one shape of fabric differ.

use dpillar_topology::{Membership, Port, Server, Switch};

/// The parts that one membership needs and another does not.
pub struct Parts {
    pub servers: Vec<Server>,
    pub switches: Vec<Switch>,
    /// Each cable is named by the NIC that it starts at.
    pub cables: Vec<(Server, Port)>,
}

impl Parts {
    /// The parts that `these` needs and `others` does not.
    pub fn difference(these: &Membership, others: &Membership) -> Self {
        let mut switches = these.switches();
        // A switch is needed only once it joins two servers.
        switches.retain(|&switch| others.seats(switch).len() < 2);
        Self {
            servers: these
                .servers()
                .filter(|&server| !others.contains(server))
                .collect(),
            switches,
            cables: these
                .cables()
                .filter(|&(server, port)| !others.needs_cable(server, port))
                .collect(),
        }
    }
}
