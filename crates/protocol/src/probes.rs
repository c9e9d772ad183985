//! The control frames that travel hop by hop. The requests are the probes of `ping` and
//! `traceroute` and the link queries of `top`; the replies are echoes and link reports. A join's
//! request and answer travel so too, but their two ends are the node's.
//!
//! The node of each server on the way relays them, along the path that data of the same flow takes.

use std::time::Duration;

use dpillar_forwarding::{Decision, DropReason, Forwarder, Time, TokenBucket};
use dpillar_routing::Hop;
use dpillar_routing::lanes::Lane;
use dpillar_topology::{Port, Server};
use dpillar_wire::control::{Echo, HeaderFields, LinkReport, Message};
use dpillar_wire::{MAX_HOPS, Mac};

use crate::context::Context;
use crate::output::Output;

/// A server sends, relays or answers 1,000 such frames a second, and 200 at once.
const PROBE_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(1), 200);
/// The turns of detour search that one frame may hold the control plane up for. If they are not
/// enough the frame is dropped, and the next one continues the search.
const SEARCH_TURNS: usize = 4;

/// The relaying of probes, which keeps nothing but its rate limit.
pub struct Probes {
    limit: TokenBucket,
}

/// Where a request or a reply goes, and by which path.
#[derive(Clone, Copy)]
pub struct Way {
    pub to: Server,
    pub flow: u32,
    pub lane: Lane,
}

/// What is needed to relay or to answer one frame.
pub struct Relay<'a> {
    /// The port that the frame came in at.
    pub arrival: Port,
    pub forwarder: &'a mut Forwarder,
    /// Makes the reply to the link query with this identifier.
    pub link_report: &'a dyn Fn(u32) -> LinkReport,
}

/// Where a frame goes from this server.
enum RelayStep {
    Send(Hop, Mac),
    /// The frame can go no further, since this server cannot be reached.
    Blocked(Server),
}

/// The header of a request or a reply that starts at this server.
pub fn first_header(cx: &Context, way: Way) -> HeaderFields {
    HeaderFields {
        hops: 0,
        flow: way.flow,
        lane: way.lane,
        ..cx.one_hop_header(way.to)
    }
}

impl Way {
    /// The path that a flow's hash chooses.
    pub fn hashed(to: Server, flow: u32) -> Self {
        let lane = Lane::HASHED;
        Self { to, flow, lane }
    }
}

impl Default for Probes {
    fn default() -> Self {
        Self { limit: PROBE_LIMIT }
    }
}

impl Probes {
    /// Handles a request or a reply, within the rate limit.
    pub fn relay(
        &mut self,
        cx: &mut Context,
        relay: &mut Relay,
        header: HeaderFields,
        message: Message,
    ) {
        let fabric = cx.fabric();
        let outcome = if !fabric.contains(header.source) || !fabric.contains(header.destination) {
            Err(DropReason::BadIndex)
        } else if !self.limit.allow(cx.now) {
            Err(DropReason::RateLimited)
        } else {
            relay.answer_or_forward(cx, header, message)
        };
        if let Err(reason) = outcome {
            cx.count_drop(reason);
        }
    }
}

impl Relay<'_> {
    /// Outputs a reply that has arrived, answers a request that ends here, and forwards the rest.
    /// An answer goes through this function in its turn, since it may be for this very server.
    fn answer_or_forward(
        &mut self,
        cx: &mut Context,
        mut header: HeaderFields,
        message: Message,
    ) -> Result<(), DropReason> {
        let has_arrived = header.destination == cx.settings.identity;
        let (arrival, hops) = (self.arrival, header.hops);
        let echo = |id, blocked| {
            Message::Echo(Echo {
                id,
                hops,
                arrival,
                blocked,
            })
        };
        let reply = match message {
            Message::Echo(echo) if has_arrived => {
                let from = header.source;
                cx.outputs.push(Output::Echo { from, echo });
                return Ok(());
            }
            Message::LinkReport(report) if has_arrived => {
                cx.outputs.push(Output::LinkReport(report));
                return Ok(());
            }
            Message::Probe { id, limit } if has_arrived || header.hops >= limit => echo(id, None),
            Message::LinkQuery(id) if has_arrived => Message::LinkReport((self.link_report)(id)),
            _ => match self.next_step(&mut header, &message, cx.now)? {
                RelayStep::Send(hop, to) => {
                    let hops = header.hops + 1;
                    cx.send(hop.port(), to, HeaderFields { hops, ..header }, message);
                    return Ok(());
                }
                // A request is answered with where it stopped, but a reply is just dropped.
                RelayStep::Blocked(server) => match message {
                    Message::Probe { id, .. } | Message::LinkQuery(id) => echo(id, Some(server)),
                    _ => return Err(DropReason::Unreachable),
                },
            },
        };
        let reply_header = first_header(cx, Way::hashed(header.source, header.flow));
        self.answer_or_forward(cx, reply_header, reply)
    }

    /// Chooses the next hop of a frame for another server.
    fn next_step(
        &mut self,
        header: &mut HeaderFields,
        message: &Message,
        now: Time,
    ) -> Result<RelayStep, DropReason> {
        if header.hops >= MAX_HOPS {
            return Err(DropReason::HopLimit);
        }
        let mut decision = self.decide_now(header, now)?;
        let mut blocked = header.destination;
        // With no path left, a probe follows the healthy one, to show where that breaks.
        if decision == Decision::Unreachable && matches!(message, Message::Probe { .. }) {
            let fib = self.forwarder.fib();
            let healthy_hop = fib.healthy_hop(header.destination, header.flow);
            decision = fib.resolve_hop(healthy_hop);
            blocked = healthy_hop.map_or(blocked, |hop| hop.server);
        }
        let Decision::Out(hop, adjacency) = decision else {
            return Ok(RelayStep::Blocked(blocked));
        };
        Ok(RelayStep::Send(hop, adjacency.neighbor_mac()))
    }

    /// The forwarding decision that data with this header would get. It is never `Pending`: a
    /// search that needs more than [`SEARCH_TURNS`] is an error.
    fn decide_now(&mut self, header: &mut HeaderFields, now: Time) -> Result<Decision, DropReason> {
        let forwarder = &mut self.forwarder;
        let ends = [header.source, header.destination];
        if let Some(decision) = forwarder.decide_in_lane(ends, header.lane, header.hops, now) {
            return Ok(decision);
        }
        header.lane = Lane::HASHED;
        for _ in 0..SEARCH_TURNS {
            forwarder.run_searches();
            let decision = forwarder.decide(header.destination, header.flow, header.hops);
            if decision != Decision::Pending {
                return Ok(decision);
            }
        }
        Err(DropReason::SearchBacklog)
    }
}
