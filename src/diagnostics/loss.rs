//! What an operator is told of this server's lossy cables.

use serde::{Deserialize, Serialize};

use super::sentences::list;
use crate::protocol::Node;
use crate::topology::Port;
use crate::wire::control::LossRate;

/// One of this server's own cables that loses frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LossyCable {
    /// From this server to the switch, and back.
    pub loss_out: LossRate,
    pub loss_in: LossRate,
    #[serde(rename = "use")]
    pub usage: CableUse,
}

/// Whether a lossy cable carries data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CableUse {
    /// Traffic goes round it, or will in a moment.
    Avoided,
    /// Without it some server would be cut off, or left to a worse cable.
    Needed,
    /// The configuration turns avoidance off.
    Kept,
}

impl Node {
    pub fn lossy_cable(&self, port: Port) -> Option<LossyCable> {
        let loss = self.cable_loss(port)?;
        Some(LossyCable {
            loss_out: loss.outbound,
            loss_in: loss.inbound,
            usage: match self.ports()[port.index()].avoidance.due {
                Some(_) => CableUse::Avoided,
                None if self.settings().loss.avoid => CableUse::Needed,
                None => CableUse::Kept,
            },
        })
    }

    /// Names the neighbours whose release cannot measure loss, if there are any.
    pub fn too_old_to_measure(&self) -> Option<String> {
        let peers = self.ports().iter().flat_map(|port| port.heard());
        let old = peers.filter(|it| it.hello.number.is_none() && self.fabric().contains(it.server));
        let mut servers = Vec::from_iter(old.map(|it| it.server));
        servers.sort();
        servers.dedup();
        (!servers.is_empty()).then(|| {
            let names = list(self.fabric(), &servers);
            format!("loss is not measured on the links to {names}: upgrade the daemon there")
        })
    }
}
