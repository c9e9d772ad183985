//! Reports this server's own lossy cables, and the links on which loss cannot be measured.

use dpillar_topology::Port;
use dpillar_wire::control::LossRate;
use serde::{Deserialize, Serialize};

use super::sentences::server_list;
use crate::Node;

/// One of this server's own cables that loses frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LossyCable {
    /// The share of frames lost on the way from this server to the switch.
    pub loss_out: LossRate,
    /// The share of frames lost on the way from the switch to this server.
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
    /// It stays in use, since without it some server would be cut off, or left to a worse cable.
    Needed,
    /// It stays in use, since `loss.avoid` is off.
    Kept,
}

impl Node {
    /// The loss and the use of a port's cable, if that cable is lossy.
    pub fn lossy_cable(&self, port: Port) -> Option<LossyCable> {
        let loss = self.cable_loss(port)?;
        Some(LossyCable {
            loss_out: loss.outbound,
            loss_in: loss.inbound,
            usage: match self.ports()[port].avoidance.due {
                Some(_) => CableUse::Avoided,
                None if self.settings().loss.avoid => CableUse::Needed,
                None => CableUse::Kept,
            },
        })
    }

    /// A sentence that names the neighbours whose release cannot measure loss, if there are any.
    pub fn too_old_to_measure(&self) -> Option<String> {
        let mut servers: Vec<_> = self
            .ports()
            .iter()
            .flat_map(|port| port.heard())
            // A release that measures loss numbers its hellos.
            .filter(|peer| peer.hello.number.is_none() && self.fabric().contains(peer.server))
            .map(|peer| peer.server)
            .collect();
        if servers.is_empty() {
            return None;
        }
        servers.sort();
        servers.dedup();
        let names = server_list(self.fabric(), &servers);
        Some(format!(
            "loss is not measured on the links to {names}: upgrade the daemon there"
        ))
    }
}
