//! What other servers are told of this one's loss: a finding for each lossy cable, and the reply to
//! a query about its links.

use std::cmp::Reverse;

use dpillar_topology::Port;
use dpillar_wire::control::{
    BitRates, Finding, LINKS_PER_REPORT, LinkFigures, LinkReport, LossRate, NicName,
};

use crate::{Node, Time};

impl Node {
    pub(crate) fn lossy_cable_findings(&self) -> impl Iterator<Item = Finding> {
        Port::BOTH.into_iter().filter_map(|port| {
            let server = self.settings.identity;
            Some(Finding::LossyCable {
                nic: NicName { server, port },
                loss: self.cable_loss(port)?,
            })
        })
    }

    /// Makes the reply to the query `id`. Up to half of it is the lossiest links, and the busiest
    /// fill the rest.
    pub(crate) fn link_report(&self, id: u32, now: Time) -> LinkReport {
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
        keep_lossiest_and_busiest(&mut links);
        LinkReport { id, ports, links }
    }
}

/// Cuts the links down to those that fit in a report: first the lossiest, then the busiest.
fn keep_lossiest_and_busiest(links: &mut Vec<LinkFigures>) {
    let loss = |link: &LinkFigures| link.loss_in.max(link.loss_out).unwrap_or_default();
    links.sort_by_key(|link| Reverse(loss(link)));
    let lossy = links.iter().take_while(|link| loss(link) > LossRate::NONE);
    let lossiest = lossy.take(LINKS_PER_REPORT / 2).count();
    links[lossiest..].sort_by_key(|link| Reverse(link.rates.sent.max(link.rates.received)));
    links.truncate(LINKS_PER_REPORT);
}
