//! What a server tells of its links and cables: to its operator, and to any server that asks.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::node::sentences::list;
use crate::node::{Node, Time};
use crate::topology::Port;
use crate::wire::control::{
    BitRates, Finding, LINKS_PER_REPORT, LinkFigures, LinkReport, LossRate, NicName,
};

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
            usage: match self.ports[port.index()].avoidance.due {
                Some(_) => CableUse::Avoided,
                None if self.settings.loss.avoid => CableUse::Needed,
                None => CableUse::Kept,
            },
        })
    }

    /// Names the neighbours whose release cannot measure loss, if there are any.
    pub fn too_old_to_measure(&self) -> Option<String> {
        let peers = self.ports.iter().flat_map(|port| port.heard());
        let old = peers.filter(|it| it.hello.number.is_none() && self.fabric().contains(it.server));
        let mut servers = Vec::from_iter(old.map(|it| it.server));
        servers.sort();
        servers.dedup();
        (!servers.is_empty()).then(|| {
            let names = list(self.fabric(), &servers);
            format!("loss is not measured on the links to {names}: upgrade the daemon there")
        })
    }

    pub(in crate::node) fn lossy_cable_findings(&self) -> impl Iterator<Item = Finding> {
        Port::BOTH.into_iter().filter_map(|port| {
            let server = self.settings.identity;
            let (nic, loss) = (NicName { server, port }, self.cable_loss(port)?);
            Some(Finding::LossyCable { nic, loss })
        })
    }

    /// Half of the report is the lossiest links, and the busiest fill the rest.
    pub(in crate::node) fn link_report(&self, id: u32, now: Time) -> LinkReport {
        let mut links = Vec::new();
        let mut ports = [BitRates::default(); 2];
        for (attachment, total) in self.ports.iter().zip(&mut ports) {
            for (seat, link) in attachment.links.iter() {
                let Some(peer) = attachment.peer_of(link) else {
                    continue;
                };
                let rates = peer.meter.rates.bits;
                total.sent = total.sent.saturating_add(rates.sent);
                total.received = total.received.saturating_add(rates.received);
                links.push(LinkFigures {
                    port: attachment.port,
                    seat,
                    rates,
                    loss_out: peer.outbound_loss(now),
                    loss_in: peer.inbound_loss(),
                });
            }
        }
        let loss = |link: &LinkFigures| link.loss_in.max(link.loss_out).unwrap_or_default();
        links.sort_by_key(|link| Reverse(loss(link)));
        let lossy = links.iter().take_while(|link| loss(link) > LossRate::NONE);
        let lossiest = lossy.take(LINKS_PER_REPORT / 2).count();
        links[lossiest..].sort_by_key(|link| Reverse(link.rates.sent.max(link.rates.received)));
        links.truncate(LINKS_PER_REPORT);
        LinkReport { id, ports, links }
    }
}
