//! The frames that travel hop by hop: the probes of `ping` and `traceroute`, the link queries of
//! `top`, and their answers. They take the path that data of the same flow takes.

use std::time::Duration;

use super::{Node, Output, Time};
use crate::forwarding::{Decision, DropReason};
use crate::topology::{Port, Server};
use crate::wire::control::{Echo, HeaderFields, Message};
use crate::wire::{MAX_HOPS, ethernet};

/// A server relays or answers 1,000 such frames a second.
pub const PERIOD: Duration = Duration::from_millis(1);
pub const BURST: u32 = 200;
/// Turns of search that one probe may hold the control plane up for. The next one carries on.
const SEARCH_TURNS: usize = 4;

impl Node {
    /// Sends a probe. Its echo, if one comes, is an [`Output::Echo`] with the same `id`.
    pub fn probe(&mut self, destination: Server, flow: u32, id: u32, limit: u8, now: Time) {
        let route = HeaderFields {
            source: self.settings.identity,
            destination,
            flow,
            hops: 0,
        };
        self.relay(Port::Left, route, Message::Probe { id, limit }, now);
    }

    /// Asks a server about its links. The answer is an [`Output::LinkReport`] with the same `id`,
    /// or an [`Output::Echo`] from where the query could go no further.
    pub fn query_links(&mut self, destination: Server, id: u32, now: Time) {
        let route = HeaderFields {
            source: self.settings.identity,
            destination,
            flow: id,
            hops: 0,
        };
        self.relay(Port::Left, route, Message::LinkQuery(id), now);
    }

    pub(super) fn relay(
        &mut self,
        arrival: Port,
        route: HeaderFields,
        message: Message,
        now: Time,
    ) {
        let outcome = if !self.fabric().contains(route.source)
            || !self.fabric().contains(route.destination)
        {
            Err(DropReason::BadIndex)
        } else if !self.probes.allow(now) {
            Err(DropReason::RateLimited)
        } else {
            self.carry(arrival, route, message, now)
        };
        self.outputs.extend(outcome.err().map(Output::Dropped));
    }

    fn carry(
        &mut self,
        arrival: Port,
        route: HeaderFields,
        message: Message,
        now: Time,
    ) -> Result<(), DropReason> {
        let (me, arrived) = (
            self.settings.identity,
            route.destination == self.settings.identity,
        );
        let back = HeaderFields {
            source: me,
            destination: route.source,
            hops: 0,
            ..route
        };
        let echo = |id, blocked, too_old| {
            Message::Echo(Echo {
                id,
                hops: route.hops,
                arrival,
                blocked,
                too_old,
            })
        };
        let question = match message {
            Message::Echo(echo) if arrived => {
                self.outputs.push(Output::Echo {
                    from: route.source,
                    echo,
                });
                return Ok(());
            }
            Message::Probe { id, limit } if arrived || route.hops >= limit => {
                return self.carry(arrival, back, echo(id, None, false), now);
            }
            Message::LinkQuery(id) if arrived => {
                let report = Message::LinkReport(self.link_report(id, now));
                return self.carry(arrival, back, report, now);
            }
            Message::LinkReport(report) if arrived => {
                self.outputs.push(Output::LinkReport(report));
                return Ok(());
            }
            _ if route.hops >= MAX_HOPS => return Err(DropReason::HopLimit),
            Message::Probe { id, .. } | Message::LinkQuery(id) => Some(id),
            _ => None,
        };
        let forwarder = self.forwarder();
        let attempts = (0..SEARCH_TURNS).map(|_| {
            forwarder.work();
            forwarder.route(route.destination, route.flow, route.hops)
        });
        let mut way = { attempts }
            .find(|way| *way != Decision::Pending)
            .ok_or(DropReason::SearchBacklog)?;
        let fib = forwarder.fib();
        // With no path left, a probe follows the healthy one, to show where that breaks.
        let mut usual = None;
        if way == Decision::Unreachable && matches!(message, Message::Probe { .. }) {
            usual = fib.healthy_hop(route.destination, route.flow);
            way = fib.way(usual);
        }
        // An older daemon would count what it cannot read as a drop, and pass nothing on.
        let mut too_old = false;
        if let (Decision::Out(hop, _), Message::LinkQuery(_) | Message::LinkReport(_)) =
            (way, &message)
        {
            let port_state = &self.ports[hop.port().index()];
            let next = port_state.links.get(hop.seat).peer;
            if !next.is_some_and(|id| port_state.peers.measures_loss(id)) {
                (way, usual, too_old) = (Decision::Unreachable, Some(hop), true);
            }
        }
        match (way, question) {
            (Decision::Out(hop, next), _) => {
                let (to, ..) = ethernet::parse(&next.ethernet).ok_or(DropReason::Truncated)?;
                self.send(
                    hop.port(),
                    to,
                    HeaderFields {
                        hops: route.hops + 1,
                        ..route
                    },
                    message,
                );
                Ok(())
            }
            (_, Some(id)) => {
                let blocked = usual.map_or(route.destination, |hop| hop.server);
                self.carry(arrival, back, echo(id, Some(blocked), too_old), now)
            }
            (_, None) => Err(DropReason::Unreachable),
        }
    }
}
