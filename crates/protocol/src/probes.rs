//! The control frames that travel hop by hop. The requests are the probes of `ping` and
//! `traceroute` and the link queries of `top`; the replies are echoes and link reports.
//!
//! The node of each server on the way relays them, along the path that data of the same flow takes.

use std::time::Duration;

use dpillar_forwarding::{Decision, DropReason};
use dpillar_routing::Hop;
use dpillar_topology::{Port, Server};
use dpillar_wire::control::{Echo, HeaderFields, Message};
use dpillar_wire::{MAX_HOPS, Mac, ethernet};

use super::{Node, Output, Time, TokenBucket};

/// A server sends, relays or answers 1,000 such frames a second, and 200 at once.
pub const PROBE_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(1), 200);
/// The turns of detour search that one frame may hold the control plane up for. If they are not
/// enough the frame is dropped, and the next one continues the search.
const SEARCH_TURNS: usize = 4;

/// Where a frame that travels hop by hop goes from this server.
enum RelayStep {
    Send(Hop, Mac),
    /// The frame can go no further. The fields are those of the [`Echo`] that says so.
    Blocked {
        server: Server,
        too_old: bool,
    },
}

impl Node {
    /// Sends a probe that takes at most `limit` hops. Its echo, if one comes, is an
    /// [`Output::Echo`] with the same `id`.
    pub fn probe(&mut self, destination: Server, flow: u32, id: u32, limit: u8, now: Time) {
        self.start_request(destination, flow, Message::Probe { id, limit }, now);
    }

    /// Asks a server about its links. The answer is an [`Output::LinkReport`] with the same `id`,
    /// or an [`Output::Echo`] from where the query could go no further.
    pub fn query_links(&mut self, destination: Server, id: u32, now: Time) {
        self.start_request(destination, id, Message::LinkQuery(id), now);
    }

    /// Starts a request on its way, as if it had arrived at the left port having taken no hop.
    fn start_request(&mut self, destination: Server, flow: u32, request: Message, now: Time) {
        let header = self.first_header(destination, flow);
        self.relay(Port::Left, header, request, now);
    }

    /// The header of a request or a reply that starts at this server.
    fn first_header(&self, destination: Server, flow: u32) -> HeaderFields {
        HeaderFields {
            source: self.settings.identity,
            destination,
            flow,
            hops: 0,
        }
    }

    /// Handles a request or a reply that came in at the port `arrival`, within the rate limit.
    pub(super) fn relay(
        &mut self,
        arrival: Port,
        header: HeaderFields,
        message: Message,
        now: Time,
    ) {
        let fabric = self.fabric();
        let outcome = if !fabric.contains(header.source) || !fabric.contains(header.destination) {
            Err(DropReason::BadIndex)
        } else if !self.probe_limit.allow(now) {
            Err(DropReason::RateLimited)
        } else {
            self.answer_or_relay(arrival, header, message, now)
        };
        if let Err(reason) = outcome {
            self.outputs.push(Output::Dropped(reason));
        }
    }

    /// Outputs a reply that has arrived, answers a request that ends here, and forwards the rest.
    /// An answer goes through this function in its turn, since it may be for this very server.
    fn answer_or_relay(
        &mut self,
        arrival: Port,
        header: HeaderFields,
        message: Message,
        now: Time,
    ) -> Result<(), DropReason> {
        let has_arrived = header.destination == self.settings.identity;
        let plain_echo = |id| Echo {
            id,
            hops: header.hops,
            arrival,
            blocked: None,
            too_old: false,
        };
        let reply = match message {
            Message::Echo(echo) if has_arrived => {
                let from = header.source;
                self.outputs.push(Output::Echo { from, echo });
                return Ok(());
            }
            Message::LinkReport(report) if has_arrived => {
                self.outputs.push(Output::LinkReport(report));
                return Ok(());
            }
            Message::Probe { id, limit } if has_arrived || header.hops >= limit => {
                Message::Echo(plain_echo(id))
            }
            Message::LinkQuery(id) if has_arrived => Message::LinkReport(self.link_report(id, now)),
            _ => match self.next_relay_step(header, &message)? {
                RelayStep::Send(hop, to) => {
                    let hops = header.hops + 1;
                    self.send(hop.port(), to, HeaderFields { hops, ..header }, message);
                    return Ok(());
                }
                RelayStep::Blocked { server, too_old } => {
                    // A request is answered with where it stopped, but a reply is just dropped.
                    let (Message::Probe { id, .. } | Message::LinkQuery(id)) = message else {
                        return Err(DropReason::Unreachable);
                    };
                    Message::Echo(Echo {
                        blocked: Some(server),
                        too_old,
                        ..plain_echo(id)
                    })
                }
            },
        };
        let reply_header = self.first_header(header.source, header.flow);
        self.answer_or_relay(arrival, reply_header, reply, now)
    }

    /// Chooses the next hop of a frame for another server.
    fn next_relay_step(
        &mut self,
        header: HeaderFields,
        message: &Message,
    ) -> Result<RelayStep, DropReason> {
        if header.hops >= MAX_HOPS {
            return Err(DropReason::HopLimit);
        }
        let mut decision = self.decide_now(header)?;
        let mut blocked = header.destination;
        // With no path left, a probe follows the healthy one, to show where that breaks.
        if decision == Decision::Unreachable && matches!(message, Message::Probe { .. }) {
            let fib = self.fib();
            let healthy_hop = fib.healthy_hop(header.destination, header.flow);
            decision = fib.resolve_hop(healthy_hop);
            blocked = healthy_hop.map_or(blocked, |hop| hop.server);
        }
        let Decision::Out(hop, adjacency) = decision else {
            return Ok(RelayStep::Blocked {
                server: blocked,
                too_old: false,
            });
        };
        // An older daemon would count what it cannot read as a drop, and pass nothing on.
        let is_about_links = matches!(message, Message::LinkQuery(_) | Message::LinkReport(_));
        if is_about_links && !self.reads_link_queries(hop) {
            return Ok(RelayStep::Blocked {
                server: hop.server,
                too_old: true,
            });
        }
        let (to, ..) = ethernet::parse(&adjacency.ethernet).ok_or(DropReason::Truncated)?;
        Ok(RelayStep::Send(hop, to))
    }

    /// The forwarding decision that data with this header would get. It is never `Pending`: a
    /// search that needs more than [`SEARCH_TURNS`] is an error.
    fn decide_now(&mut self, header: HeaderFields) -> Result<Decision, DropReason> {
        let forwarder = self.forwarder();
        for _ in 0..SEARCH_TURNS {
            forwarder.run_searches();
            let decision = forwarder.decide(header.destination, header.flow, header.hops);
            if decision != Decision::Pending {
                return Ok(decision);
            }
        }
        Err(DropReason::SearchBacklog)
    }

    /// Whether the neighbour that `hop` leads to runs a release that reads link queries.
    fn reads_link_queries(&self, hop: Hop) -> bool {
        let port_state = &self.ports[hop.port().index()];
        let peer = port_state.links.get(hop.seat).peer;
        let peer = peer.and_then(|id| port_state.peers.verified.get(&id));
        peer.is_some_and(|peer| peer.hello.number.is_some())
    }
}
