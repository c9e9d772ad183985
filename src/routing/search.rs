//! A shortest surviving path, by A* with DPillarMin's distance as the estimate.
//!
//! Two searches race, one from each end, and the first to finish wins. Damage close to one end
//! is cheap to get round from that end, and a server that is cut off exhausts its own side at once.
//! An end with one working NIC is approached through that NIC's switch, so damage at both ends is
//! cheap too.
//! A search can be paused after any step.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::FxHashSet;

use super::filter::Footprint;
use super::outages::Outages;
use super::{Hop, Move, Position, Router};
use crate::topology::{Port, Seat, SeatSet, Server, Switch};

/// Servers one side may visit before the destination is given up as unreachable.
pub const MAX_VISITS: usize = 1 << 15;
/// Passing through a drained server costs more than any path that avoids one.
const DRAIN_COST: u32 = 1 << 10;

/// What to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    pub from: Server,
    pub to: Server,
    pub avoid_drained: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The first hop of a best path.
    Found(Hop),
    Unreachable,
}

/// One search at a time; its memory is used again by the next.
#[derive(Debug, Default)]
pub struct Search {
    sides: [Side; 2],
}

#[derive(Debug, Default)]
struct Side {
    query: Option<Query>,
    /// The only switch through which the goal can be reached, if it has just one.
    gate: Option<Switch>,
    visited: FxHashSet<Server>,
    open: BinaryHeap<Group>,
    footprint: Footprint,
}

/// Neighbours of one server that are equally promising. A switch's seats fall into four such
/// groups, so a step costs the same whatever n is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    estimate: Reverse<u32>,
    /// Among equal estimates the deepest goes first, which heads straight for the goal.
    cost: u32,
    seats: SeatSet,
    switch: Switch,
    /// The seat of the server that these are neighbours of.
    parent: Seat,
    /// Where the path that leads here left the start.
    opening: Option<(Switch, Seat)>,
    penalised: bool,
}

enum Step {
    Busy,
    Arrived {
        opening: (Switch, Seat),
        last: (Switch, Seat),
    },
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
        for (side, query) in self.sides.iter_mut().zip([query, reverse]) {
            side.query = Some(query);
            side.gate = gate(outages, query.to);
            side.visited.clear();
            side.open.clear();
            side.footprint = Footprint::default();
            side.visit(router, outages, query.to, query.from, None);
        }
    }

    /// Takes steps out of `budget` until it has an outcome or the budget is spent.
    pub fn run(&mut self, router: &Router, outages: &Outages, budget: &mut u32) -> Option<Outcome> {
        let (fabric, from) = (router.fabric(), self.sides[0].query?.from);
        while *budget > 0 {
            *budget -= 1;
            for (index, side) in self.sides.iter_mut().enumerate() {
                let (switch, seat) = match side.step(router, outages) {
                    Step::Busy => continue,
                    Step::Exhausted => return Some(Outcome::Unreachable),
                    Step::Arrived { opening, last } => [opening, last][index],
                };
                let own_column = fabric.switch_column(switch) == fabric.column(from);
                let port = if own_column { Port::Right } else { Port::Left };
                let (server, arrival) = fabric.seated(switch, seat);
                let kind = Move::between(port, arrival);
                return Some(Outcome::Found(Hop { kind, seat, server }));
            }
        }
        None
    }

    /// For the start and for the goal: if the last search used up that end's side, every server
    /// that the end can reach.
    pub fn islands(&self) -> [Option<&FxHashSet<Server>>; 2] {
        let sides = self.sides.each_ref();
        sides.map(|side| side.open.is_empty().then_some(&side.visited))
    }

    /// All that the search has read of the outages is about these switches and the servers on them.
    /// While none of them changes, a new search would take the very same steps.
    pub fn footprint(&self) -> Footprint {
        self.sides[0].footprint.union(self.sides[1].footprint)
    }

    /// The heap memory held, in bytes.
    #[cfg(any(test, feature = "internals"))]
    pub fn memory(&self) -> usize {
        let bytes = |side: &Side| {
            side.open.capacity() * size_of::<Group>()
                + side.visited.capacity() * (size_of::<Server>() + 1)
        };
        self.sides.iter().map(bytes).sum()
    }
}

impl Side {
    fn step(&mut self, router: &Router, outages: &Outages) -> Step {
        let (Some(query), Some(mut group)) = (self.query, self.open.pop()) else {
            return Step::Exhausted;
        };
        let fabric = router.fabric();
        // Each pair of ends starts its round of a switch elsewhere, which spreads detours out.
        let offset = (router.position(query.from).salt() >> 16).wrapping_add(query.to.0);
        let mut seats = (group.seats - SeatSet::all(offset % fabric.n()))
            .iter()
            .chain(group.seats.iter());
        let mut seen = SeatSet::EMPTY;
        let fresh = seats.find_map(|seat| {
            seen.insert(seat);
            let server = fabric.seated(group.switch, seat).0;
            (!self.visited.contains(&server)).then_some((seat, server))
        });
        let Some((seat, server)) = fresh else {
            return Step::Busy;
        };
        if group.seats != seen {
            self.open.push(Group {
                seats: group.seats - seen,
                ..group
            });
        }
        let opening = group.opening.unwrap_or((group.switch, seat));
        if server == query.to {
            return Step::Arrived {
                opening,
                last: (group.switch, group.parent),
            };
        }
        if query.avoid_drained && !group.penalised && outages.is_avoided(server) {
            group.estimate.0 += DRAIN_COST;
            group.cost += DRAIN_COST;
            self.open.push(Group {
                seats: SeatSet::only(seat),
                penalised: true,
                ..group
            });
            return Step::Busy;
        }
        group.opening = Some(opening);
        self.visit(router, outages, query.to, server, Some(&group));
        if self.visited.len() > MAX_VISITS && !self.open.is_empty() {
            return Step::Exhausted;
        }
        Step::Busy
    }

    fn visit(
        &mut self,
        router: &Router,
        outages: &Outages,
        goal: Server,
        server: Server,
        via: Option<&Group>,
    ) {
        self.visited.insert(server);
        let (fabric, at, target) = (
            router.fabric(),
            router.position(server),
            router.position(goal),
        );
        let cost = via.map_or(0, |group| group.cost) + 1;
        for port in Port::BOTH {
            let (switch, parent) = fabric.cable(server, port);
            self.footprint.insert(switch.0);
            let mut links = outages.links(switch, parent);
            if let Some(via) = via.filter(|via| via.switch == switch) {
                // Whoever the previous server reaches itself is closer that way.
                links = links - outages.links(switch, via.parent) - SeatSet::only(via.parent);
            }
            for (arrival, half) in [
                (Port::Right, 0..fabric.m()),
                (Port::Left, fabric.m()..fabric.n()),
            ] {
                let half = links & SeatSet::range(half);
                let fixing =
                    SeatSet::only(router.hop(&at, goal, Move::between(port, arrival)).seat);
                for seats in [half & fixing, half - fixing] {
                    let Some(sample) = seats.first() else {
                        continue;
                    };
                    let left = self.estimate(router, &target, fabric.seated(switch, sample).0);
                    self.open.push(Group {
                        estimate: Reverse(cost + left),
                        cost,
                        seats,
                        switch,
                        parent,
                        opening: via.and_then(|group| group.opening),
                        penalised: false,
                    });
                }
            }
        }
    }

    /// Hops from `server` to the goal if nothing were broken but the goal's own NIC.
    fn estimate(&self, router: &Router, goal: &Position, server: Server) -> u32 {
        let Some(gate) = self.gate.filter(|_| server != goal.server()) else {
            return router.distance(goal, server);
        };
        // In each of the gate's two columns, the nearest server needs no change of the gate's digit.
        let (fabric, at) = (router.fabric(), router.position(server));
        let digit = fabric.digit(server, fabric.switch_column(gate));
        let [own, next] = [digit, fabric.m() + digit]
            .map(|seat| router.distance(&at, fabric.seated(gate, seat as Seat).0));
        own.min(next) + 1
    }
}

/// The switch at a server's other NIC, if one of them has no link.
fn gate(outages: &Outages, server: Server) -> Option<Switch> {
    let cable = |port| outages.fabric().cable(server, port);
    let dead = Port::BOTH.into_iter().find(|&port| {
        let (switch, seat) = cable(port);
        outages.links(switch, seat).is_empty()
    });
    dead.map(|port| cable(port.other()).0)
}
