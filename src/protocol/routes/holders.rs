//! How far away each server that holds a prefix is, and whether a path leads there.
//!
//! The cost follows the number of holders and not the size of the fabric: each is looked up as a
//! forwarder would look it up, a bounded number at a time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use crate::forwarding::{Fib, Holder, HolderState, Learnt};
use crate::protocol::Time;
use crate::routing::detour::{Detours, distance_among};
use crate::routing::search::{Outcome, Query};
use crate::topology::Server;

/// Holders that are checked in one step, in well under a millisecond. Measuring a distance in a
/// partly filled fabric can take searches, so it counts as many.
const CHECKS_PER_STEP: usize = 1024;
const MEASURING_COST: usize = 32;

pub struct Holders {
    me: Server,
    known: BTreeMap<Server, Standing>,
    unchecked: VecDeque<Server>,
    /// The view whose outages the checks are made against.
    fib: Option<Arc<Fib>>,
    detours: Detours,
}

#[derive(Clone, Copy)]
struct Standing {
    state: HolderState,
    distance: Option<u32>,
    /// The distance is that among the present members.
    is_measured: bool,
    /// Since when no path has led there. `None` also before the first check.
    lost_since: Option<Time>,
}

impl Standing {
    const UNCHECKED: Self = Self {
        state: HolderState::Unreachable,
        distance: None,
        is_measured: false,
        lost_since: None,
    };
}

impl Holders {
    pub fn new(me: Server) -> Self {
        Self {
            me,
            known: BTreeMap::new(),
            unchecked: VecDeque::new(),
            fib: None,
            detours: Detours::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    pub fn is_checked(&self) -> bool {
        self.unchecked.is_empty()
    }

    /// A new holder counts as unreachable until it has been checked, which is done first.
    pub fn track(&mut self, server: Server) {
        self.known.entry(server).or_insert_with(|| {
            self.unchecked.push_front(server);
            Standing::UNCHECKED
        });
    }

    pub fn keep_only(&mut self, mut servers: Vec<Server>) {
        servers.sort_unstable();
        let is_kept = |server: &Server| servers.binary_search(server).is_ok();
        self.known.retain(|server, _| is_kept(server));
        self.unchecked.retain(is_kept);
    }

    pub fn describe(&self, server: Server, learnt: Learnt) -> Holder {
        let standing = self.known.get(&server).unwrap_or(&Standing::UNCHECKED);
        let (state, distance) = match server == self.me {
            true => (HolderState::Up, Some(0)),
            false => (standing.state, standing.distance),
        };
        Holder {
            server,
            learnt,
            state,
            distance,
        }
    }

    pub fn is_lost(&self, server: Server) -> bool {
        let standing = self.known.get(&server);
        standing.is_some_and(|it| it.lost_since.is_some())
    }

    /// The holders to which no path leads, and since when.
    pub fn lost(&self) -> impl Iterator<Item = (Server, Time)> {
        let known = self.known.iter();
        known.filter_map(|(&server, standing)| Some((server, standing.lost_since?)))
    }

    /// Takes the next step of checking the holders against `fib`. Returns whether any has changed.
    pub fn check(&mut self, fib: Arc<Fib>, now: Time) -> bool {
        self.follow(&fib);
        if self.unchecked.is_empty() {
            return false;
        }
        self.detours.work(&fib.router, &fib.outages);
        let (mut changed, mut effort) = (false, 0);
        while effort < CHECKS_PER_STEP
            && let Some(&server) = self.unchecked.front()
            && let Some(state) = self.state_of(server, &fib)
        {
            self.unchecked.pop_front();
            let standing = self.known.entry(server).or_insert(Standing::UNCHECKED);
            let before = (standing.state, standing.distance);
            if !standing.is_measured {
                let members = fib.outages.members();
                standing.distance = distance_among(&fib.router, members, self.me, server);
                standing.is_measured = true;
                effort += if members.is_whole() {
                    0
                } else {
                    MEASURING_COST
                };
            }
            standing.state = state;
            standing.lost_since = match state {
                HolderState::Unreachable => standing.lost_since.or(Some(now)),
                HolderState::Up | HolderState::Drained => None,
            };
            changed |= before != (standing.state, standing.distance);
            effort += 1;
        }
        changed
    }

    /// Has every holder checked again if the outages have changed.
    fn follow(&mut self, fib: &Arc<Fib>) {
        let Some(old) = self.fib.replace(fib.clone()) else {
            return;
        };
        if Arc::ptr_eq(&old, fib) || old.outages == fib.outages {
            return;
        }
        self.detours
            .revise(&fib.outages.changes_since(&old.outages));
        if old.outages.members() != fib.outages.members() {
            for standing in self.known.values_mut() {
                standing.is_measured = false;
            }
        }
        // The round goes on from where it was, so that constant change starves no holder.
        let next = self.unchecked.front().copied().unwrap_or(Server(0));
        let round = self.known.range(next..).chain(self.known.range(..next));
        self.unchecked = round.map(|(&server, _)| server).collect();
    }

    /// `None` while a search is unfinished.
    fn state_of(&mut self, server: Server, fib: &Fib) -> Option<HolderState> {
        if server == self.me {
            return Some(HolderState::Up);
        }
        let query = Query {
            from: self.me,
            to: server,
            avoid_drained: false,
        };
        let outcome = self.detours.next_hop(&fib.router, &fib.outages, query, 0);
        Some(match outcome? {
            Outcome::Unreachable => HolderState::Unreachable,
            Outcome::Found(_) if fib.outages.is_avoided(server) => HolderState::Drained,
            Outcome::Found(_) => HolderState::Up,
        })
    }
}
