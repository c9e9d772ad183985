//! What it takes to go from one number of servers to another, in one shape of fabric.

use crate::topology::{Membership, Port, Server, Switch};

/// The parts that one membership has and another lacks.
pub struct Parts {
    pub servers: Vec<Server>,
    pub switches: Vec<Switch>,
    pub cables: Vec<(Server, Port)>,
}

impl Parts {
    pub fn beyond(these: &Membership, others: &Membership) -> Self {
        let mut switches = these.switches();
        switches.retain(|&switch| others.seats(switch).len() < 2);
        Self {
            servers: these.servers().filter(|&it| !others.contains(it)).collect(),
            switches,
            cables: these
                .cables()
                .filter(|&(it, port)| !others.uses(it, port))
                .collect(),
        }
    }
}
