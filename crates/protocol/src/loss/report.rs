//! The reply to another server's query about this one's links.

use std::cmp::Reverse;

use dpillar_forwarding::Time;
use dpillar_topology::PerPort;
use dpillar_wire::control::{BitRates, LINKS_PER_REPORT, LinkFigures, LinkReport, LossRate};

use super::port::PortLoss;
use crate::neighbors::Neighbors;

/// Makes the reply to the query `id`. Up to half of it is the lossiest links, and the busiest fill
/// the rest.
pub fn link_report(
    neighbors: &Neighbors,
    loss: &PerPort<PortLoss>,
    id: u32,
    now: Time,
) -> LinkReport {
    let mut links = Vec::new();
    let mut ports = [BitRates::default(); 2];
    for (heard, total) in neighbors.ports().iter().zip(&mut ports) {
        for (seat, link) in heard.links.iter() {
            let Some(meter) = link.peer.and_then(|id| loss[heard.port].meters.get(id)) else {
                continue;
            };
            let rates = meter.rates.bits;
            total.sent = total.sent.saturating_add(rates.sent);
            total.received = total.received.saturating_add(rates.received);
            links.push(LinkFigures {
                port: heard.port,
                seat,
                rates,
                loss_out: Some(meter.outbound_loss(now)),
                loss_in: Some(meter.inbound_loss()),
            });
        }
    }
    keep_lossiest_and_busiest(&mut links);
    LinkReport { id, ports, links }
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
