//! Reports this server's own lossy cables.

use dpillar_topology::Port;
use dpillar_wire::control::LossRate;
use serde::{Deserialize, Serialize};

use crate::Diagnostics;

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

impl Diagnostics<'_> {
    /// The loss and the use of a port's cable, if that cable is lossy.
    pub fn lossy_cable(&self, port: Port) -> Option<LossyCable> {
        let loss = self.loss.cable_loss(&self.neighbors[port])?;
        Some(LossyCable {
            loss_out: loss.outbound,
            loss_in: loss.inbound,
            usage: if self.loss.is_to_be_avoided(port) {
                CableUse::Avoided
            } else if self.settings.loss.avoid {
                CableUse::Needed
            } else {
                CableUse::Kept
            },
        })
    }
}
