//! What a server tells other servers of its links and cables.

use std::cmp::Reverse;

use crate::protocol::{Node, Time};
use crate::topology::Port;
use crate::wire::control::{
    BitRates, Finding, LINKS_PER_REPORT, LinkFigures, LinkReport, LossRate, NicName,
};

impl Node {
    pub(in crate::protocol) fn lossy_cable_findings(&self) -> impl Iterator<Item = Finding> {
        Port::BOTH.into_iter().filter_map(|port| {
            let server = self.settings.identity;
            let (nic, loss) = (NicName { server, port }, self.cable_loss(port)?);
            Some(Finding::LossyCable { nic, loss })
        })
    }

    /// Half of the report is the lossiest links, and the busiest fill the rest.
    pub(in crate::protocol) fn link_report(&self, id: u32, now: Time) -> LinkReport {
        let mut links = Vec::new();
        let mut ports = [BitRates::default(); 2];
        for (port_state, total) in self.ports.iter().zip(&mut ports) {
            for (seat, link) in port_state.links.iter() {
                let Some(peer) = port_state.peer_of(link) else {
                    continue;
                };
                let rates = peer.meter.rates.bits;
                total.sent = total.sent.saturating_add(rates.sent);
                total.received = total.received.saturating_add(rates.received);
                links.push(LinkFigures {
                    port: port_state.port,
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
