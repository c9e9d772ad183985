//! Finds a shortest surviving path by A* search (Hart, Nilsson and Raphael, 1968). The heuristic
//! is DPillarMin's distance in the healthy fabric, which outages can only lengthen.
//!
//! - Two independent searches take steps in turn, one from each end, and the first to finish
//!   decides. Damage close to one end is cheap to get round from that end, and the search from a
//!   server that is cut off runs out of servers at once.
//! - If an end has only one working NIC, the heuristic aims at that NIC's switch, so damage at both
//!   ends is cheap too.
//! - The open list holds groups of neighbours, and not single servers, so the work of a step does
//!   not grow with the size of a switch.
//! - A search can be paused after any step, so that it does not hold up forwarding.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use dpillar_topology::{Fabric, Port, Seat, SeatSet, Server, Switch};
use rustc_hash::FxHashSet;

use super::filter::Footprint;
use super::outages::Outages;
use super::{Hop, Move, Position, Router};

/// The most servers that the search from one end may visit. Beyond that, the destination is taken
/// to be unreachable.
pub const MAX_VISITS: usize = 1 << 15;
/// The cost, in hops, of passing through a drained server. It is high so that a path that avoids
/// drained servers wins.
const DRAIN_COST: u32 = 1 << 10;

/// A request for a path between two different servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    /// The server that is to send the packet on.
    pub from: Server,
    /// The packet's destination.
    pub to: Server,
    /// Whether to pass through as few drained servers as possible, even at the price of more hops.
    pub avoid_drained: bool,
}

/// The answer to a [`Query`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SearchOutcome {
    /// The first hop of a best path.
    Found(Hop),
    /// No path exists, or the search reached its limit without finding one.
    Unreachable,
}

/// Runs one search at a time, and reuses its allocations for the next.
#[derive(Debug, Default)]
pub struct Search {
    /// From the query's source to its destination.
    forward: OneWaySearch,
    /// From the destination to the source. Links work both ways, so its path can be reversed.
    backward: OneWaySearch,
}

/// An A* search from one end, its start, to the other, its goal.
#[derive(Debug, Default)]
struct OneWaySearch {
    /// `None` before the first search.
    query: Option<Query>,
    /// The switch through which the goal must be reached, if one of the goal's NICs has no link.
    goal_switch: Option<Switch>,
    /// A*'s closed set.
    visited: FxHashSet<Server>,
    /// A*'s open list, with the most promising group on top.
    open: BinaryHeap<SeatGroup>,
    footprint: Footprint,
}

/// An entry of the open list: neighbours of one visited server, on one switch, that have the same
/// estimate. The order of the fields sets the priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct SeatGroup {
    /// A*'s f: `cost`, plus the heuristic's hops from these neighbours to the goal.
    estimate: Reverse<u32>,
    /// A*'s g: the cost from the start to these neighbours. Among equal estimates the highest cost
    /// goes first, which heads straight for the goal.
    cost: u32,
    seats: SeatSet,
    switch: Switch,
    /// The seat of the visited server that these are neighbours of.
    parent: Seat,
    /// The first hop of the path that leads here. `None` for the start's own neighbours.
    first_hop: Option<(Switch, Seat)>,
    /// Whether [`DRAIN_COST`] has been added for this group, which is then one drained server.
    penalised: bool,
}

/// What one step of a [`OneWaySearch`] came to.
enum StepResult {
    Unfinished,
    /// The goal has been reached.
    Arrived {
        /// Where the start's neighbour on the path is seated.
        next_to_start: (Switch, Seat),
        /// Where the goal's neighbour on the path is seated.
        next_to_goal: (Switch, Seat),
    },
    /// No server is left to visit, or [`MAX_VISITS`] have been visited.
    Exhausted,
}

impl Search {
    /// Abandons any search under way and begins this one. The two ends must differ.
    pub fn start(&mut self, router: &Router, outages: &Outages, query: Query) {
        let reverse = Query {
            from: query.to,
            to: query.from,
            ..query
        };
        self.forward.start(router, outages, query);
        self.backward.start(router, outages, reverse);
    }

    /// Continues the search, and subtracts the steps that it takes from `budget`. Returns `None` if
    /// the budget runs out first, or if no search was started.
    pub fn run(
        &mut self,
        router: &Router,
        outages: &Outages,
        budget: &mut u32,
    ) -> Option<SearchOutcome> {
        let from = self.forward.query?.from;
        let found =
            |(switch, seat)| SearchOutcome::Found(hop_to(router.fabric(), from, switch, seat));
        while *budget > 0 {
            *budget -= 1;
            match self.forward.step(router, outages) {
                StepResult::Unfinished => {}
                StepResult::Arrived { next_to_start, .. } => return Some(found(next_to_start)),
                StepResult::Exhausted => return Some(SearchOutcome::Unreachable),
            }
            match self.backward.step(router, outages) {
                StepResult::Unfinished => {}
                StepResult::Arrived { next_to_goal, .. } => return Some(found(next_to_goal)),
                StepResult::Exhausted => return Some(SearchOutcome::Unreachable),
            }
        }
        None
    }

    /// After [`SearchOutcome::Unreachable`]: every server that the source can reach, if the search
    /// from that end visited them all.
    pub(super) fn source_component(&self) -> Option<&FxHashSet<Server>> {
        self.forward.component()
    }

    /// Like [`Self::source_component`], for the destination.
    pub(super) fn destination_component(&self) -> Option<&FxHashSet<Server>> {
        self.backward.component()
    }

    /// The switches whose links or servers the search has looked at. While none of them changes, a
    /// new search would take the very same steps.
    pub fn footprint(&self) -> Footprint {
        self.forward.footprint.union(self.backward.footprint)
    }

    /// The heap memory held, in bytes.
    pub fn memory(&self) -> usize {
        // A hash set has one control byte for each entry.
        let bytes = |search: &OneWaySearch| {
            search.open.capacity() * size_of::<SeatGroup>()
                + search.visited.capacity() * (size_of::<Server>() + 1)
        };
        bytes(&self.forward) + bytes(&self.backward)
    }
}

impl OneWaySearch {
    fn start(&mut self, router: &Router, outages: &Outages, query: Query) {
        self.query = Some(query);
        self.goal_switch = only_usable_switch(outages, query.to);
        self.visited.clear();
        self.open.clear();
        self.footprint = Footprint::default();
        self.visit(router, outages, query.to, query.from, None);
    }

    /// The start's connected component, once the open list is empty.
    fn component(&self) -> Option<&FxHashSet<Server>> {
        self.open.is_empty().then_some(&self.visited)
    }

    /// Takes one server from the most promising group, and visits it.
    fn step(&mut self, router: &Router, outages: &Outages) -> StepResult {
        let (Some(query), Some(mut group)) = (self.query, self.open.pop()) else {
            return StepResult::Exhausted;
        };
        let Some((seat, server)) = self.take_unvisited(router, query, &group) else {
            return StepResult::Unfinished;
        };
        let first_hop = group.first_hop.unwrap_or((group.switch, seat));
        if server == query.to {
            return StepResult::Arrived {
                next_to_start: first_hop,
                next_to_goal: (group.switch, group.parent),
            };
        }
        if query.avoid_drained && !group.penalised && outages.is_avoided(server) {
            // A drained server goes back on the open list, alone and at its true cost.
            self.open.push(SeatGroup {
                estimate: Reverse(group.estimate.0 + DRAIN_COST),
                cost: group.cost + DRAIN_COST,
                seats: SeatSet::only(seat),
                penalised: true,
                ..group
            });
            return StepResult::Unfinished;
        }
        group.first_hop = Some(first_hop);
        self.visit(router, outages, query.to, server, Some(&group));
        if self.visited.len() > MAX_VISITS && !self.open.is_empty() {
            return StepResult::Exhausted;
        }
        StepResult::Unfinished
    }

    /// Finds a server in `group` that has not been visited, and puts the seats that it did not get
    /// to back on the open list.
    #[inline]
    fn take_unvisited(
        &mut self,
        router: &Router,
        query: Query,
        group: &SeatGroup,
    ) -> Option<(Seat, Server)> {
        let fabric = router.fabric();
        // The scan starts at a seat that depends on both ends and wraps round, which spreads the
        // detours of different pairs over different neighbours.
        let offset = (router.position(query.from).salt >> 16).wrapping_add(query.to.0);
        let from_offset = group.seats - SeatSet::all(offset % fabric.n());
        let mut remaining = group.seats;
        for seat in from_offset.iter().chain(group.seats.iter()) {
            remaining.remove(seat);
            let (server, _) = fabric.seated(group.switch, seat);
            if self.visited.contains(&server) {
                continue;
            }
            if !remaining.is_empty() {
                self.open.push(SeatGroup {
                    seats: remaining,
                    ..*group
                });
            }
            return Some((seat, server));
        }
        None
    }

    /// Marks `server` as visited, and adds its neighbours to the open list. `via` is the group that
    /// it came from, or `None` for the start.
    fn visit(
        &mut self,
        router: &Router,
        outages: &Outages,
        goal: Server,
        server: Server,
        via: Option<&SeatGroup>,
    ) {
        self.visited.insert(server);
        let fabric = router.fabric();
        let at = router.position(server);
        let at_goal = router.position(goal);
        let cost = via.map_or(0, |group| group.cost) + 1;
        for port in Port::BOTH {
            let (switch, parent) = fabric.cable(server, port);
            self.footprint.insert(switch.0);
            let mut links = outages.links(switch, parent);
            if let Some(via) = via.filter(|via| via.switch == switch) {
                // The previous server is on this switch too, and its own links are a hop shorter.
                links = links - outages.links(switch, via.parent) - SeatSet::only(via.parent);
            }
            for seats in group_by_distance(router, &at, goal, port, links) {
                let Some(sample) = seats.first() else {
                    continue;
                };
                let (neighbor, _) = fabric.seated(switch, sample);
                self.open.push(SeatGroup {
                    estimate: Reverse(cost + self.heuristic(router, &at_goal, neighbor)),
                    cost,
                    seats,
                    switch,
                    parent,
                    first_hop: via.and_then(|group| group.first_hop),
                    penalised: false,
                });
            }
        }
    }

    /// A*'s h: the hops from `server` to the goal if nothing were broken but the goal's own NIC.
    fn heuristic(&self, router: &Router, goal: &Position, server: Server) -> u32 {
        let switch = match self.goal_switch {
            Some(switch) if server != goal.server() => switch,
            _ => return router.distance(goal, server),
        };
        // The last hop must cross that switch. In each of its two columns, the server on it that is
        // nearest to `server` is the one that shares the digit of the switch's column with it.
        let fabric = router.fabric();
        let at = router.position(server);
        let digit = fabric.digit(server, fabric.switch_column(switch));
        let distance_to = |seat: u32| router.distance(&at, fabric.seated(switch, seat as Seat).0);
        distance_to(digit).min(distance_to(fabric.m() + digit)) + 1
    }
}

/// Splits the `links` on one of a server's ports into four sets, in each of which all neighbours
/// are equally far from `goal`. Each of the switch's two columns gives two: the one neighbour that
/// has the goal's digit, and all the others.
#[inline]
fn group_by_distance(
    router: &Router,
    at: &Position,
    goal: Server,
    port: Port,
    links: SeatSet,
) -> [SeatSet; 4] {
    let fabric = router.fabric();
    let right_nics = links & SeatSet::range(0..fabric.m());
    let left_nics = links & SeatSet::range(fabric.m()..fabric.n());
    let with_goal_digit =
        |arrival| SeatSet::only(router.hop(at, goal, Move::between(port, arrival)).seat);
    let best_right = with_goal_digit(Port::Right);
    let best_left = with_goal_digit(Port::Left);
    [
        right_nics & best_right,
        right_nics - best_right,
        left_nics & best_left,
        left_nics - best_left,
    ]
}

/// The hop from `from` to a seat of one of its two switches.
fn hop_to(fabric: Fabric, from: Server, switch: Switch, seat: Seat) -> Hop {
    let own_column = fabric.switch_column(switch) == fabric.column(from);
    let port = if own_column { Port::Right } else { Port::Left };
    let (server, arrival) = fabric.seated(switch, seat);
    let kind = Move::between(port, arrival);
    Hop { kind, seat, server }
}

/// If one of a server's NICs has no working link, the switch of its other NIC.
fn only_usable_switch(outages: &Outages, server: Server) -> Option<Switch> {
    let cable = |port| outages.fabric().cable(server, port);
    let dead = Port::BOTH.into_iter().find(|&port| {
        let (switch, seat) = cable(port);
        outages.links(switch, seat).is_empty()
    });
    dead.map(|port| cable(port.other()).0)
}
