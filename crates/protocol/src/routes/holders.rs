//! Tracks how far away each holder of a prefix is, and whether a path leads there, much as next-hop
//! tracking does for BGP.
//!
//! The cost follows the number of holders and not the size of the fabric: each is looked up as a
//! forwarder would look it up, a bounded number at a time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use dpillar_forwarding::{Fib, Holder, HolderState, Learnt, Time};
use dpillar_routing::detour::{Detours, distance_among_members};
use dpillar_routing::search::{Query, SearchOutcome};
use dpillar_topology::Server;

/// The most holders that are checked in one step, which then takes well under a millisecond.
const CHECKS_PER_STEP: usize = 1024;
/// Measuring a distance in a partly filled fabric can take searches, so it counts as this many
/// checks.
const MEASURING_COST: usize = 32;

/// The state of every server that holds a prefix, as seen from the server `me`.
pub struct HolderTracker {
    me: Server,
    known: BTreeMap<Server, HolderStatus>,
    /// The holders that have not been checked against the present outages, the next one first.
    unchecked: VecDeque<Server>,
    /// The FIB whose outages the checks are made against.
    fib: Option<Arc<Fib>>,
    detours: Detours,
}

/// What the last check found of one holder.
#[derive(Clone, Copy)]
struct HolderStatus {
    state: HolderState,
    /// Hops from this server while nothing is broken. `None` if the holder does not exist.
    distance: Option<u32>,
    /// Whether `distance` has been measured in the present membership.
    is_measured: bool,
    /// Since when no path has led to the holder. `None` also before its first check.
    lost_since: Option<Time>,
}

impl HolderStatus {
    const UNCHECKED: Self = Self {
        state: HolderState::Unreachable,
        distance: None,
        is_measured: false,
        lost_since: None,
    };
}

impl HolderTracker {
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

    /// Whether every holder has been checked against the present outages.
    pub fn is_checked(&self) -> bool {
        self.unchecked.is_empty()
    }

    /// Starts tracking a holder. A new one counts as unreachable until it has been checked, and
    /// goes to the front of the queue for that.
    pub fn track(&mut self, server: Server) {
        self.known.entry(server).or_insert_with(|| {
            self.unchecked.push_front(server);
            HolderStatus::UNCHECKED
        });
    }

    /// Stops tracking every holder that is not among `servers`.
    pub fn keep_only(&mut self, mut servers: Vec<Server>) {
        servers.sort_unstable();
        let is_kept = |server: &Server| servers.binary_search(server).is_ok();
        self.known.retain(|server, _| is_kept(server));
        self.unchecked.retain(is_kept);
    }

    /// The route table's entry for a holder.
    pub fn describe(&self, server: Server, learnt: Learnt) -> Holder {
        let status = self.known.get(&server).unwrap_or(&HolderStatus::UNCHECKED);
        let (state, distance) = if server == self.me {
            (HolderState::Up, Some(0))
        } else {
            (status.state, status.distance)
        };
        Holder {
            server,
            learnt,
            state,
            forwards: true,
            distance,
        }
    }

    /// Whether a check has found that no path leads to this holder.
    pub fn is_lost(&self, server: Server) -> bool {
        let status = self.known.get(&server);
        status.is_some_and(|status| status.lost_since.is_some())
    }

    /// The holders to which no path leads, and since when.
    pub fn lost(&self) -> impl Iterator<Item = (Server, Time)> {
        let known = self.known.iter();
        known.filter_map(|(&server, status)| Some((server, status.lost_since?)))
    }

    /// Takes the next step of checking the holders against `fib`. Returns whether any has changed.
    pub fn check(&mut self, fib: Arc<Fib>, now: Time) -> bool {
        self.follow(&fib);
        if self.unchecked.is_empty() {
            return false;
        }
        self.detours.run_searches(&fib.router, &fib.outages);
        let mut changed = false;
        let mut effort = 0;
        while effort < CHECKS_PER_STEP
            && let Some(&server) = self.unchecked.front()
            && let Some(state) = self.state_of(server, &fib)
        {
            self.unchecked.pop_front();
            let status = self.known.entry(server).or_insert(HolderStatus::UNCHECKED);
            let before = (status.state, status.distance);
            if !status.is_measured {
                let members = fib.outages.members();
                status.distance = distance_among_members(&fib.router, members, self.me, server);
                status.is_measured = true;
                if !members.is_whole() {
                    effort += MEASURING_COST;
                }
            }
            status.state = state;
            status.lost_since = match state {
                HolderState::Unreachable => status.lost_since.or(Some(now)),
                HolderState::Up | HolderState::Drained => None,
            };
            changed |= before != (status.state, status.distance);
            effort += 1;
        }
        changed
    }

    /// Adopts a FIB. If its outages differ from the last one's, every holder is queued to be
    /// checked again.
    fn follow(&mut self, fib: &Arc<Fib>) {
        let Some(old) = self.fib.replace(fib.clone()) else {
            return;
        };
        if Arc::ptr_eq(&old, fib) || old.outages == fib.outages {
            return;
        }
        self.detours
            .invalidate(&fib.outages.changes_since(&old.outages));
        if old.outages.members() != fib.outages.members() {
            for status in self.known.values_mut() {
                status.is_measured = false;
            }
        }
        // The round goes on from where it was, so that constant change starves no holder.
        let next = self.unchecked.front().copied().unwrap_or(Server(0));
        let round = self.known.range(next..).chain(self.known.range(..next));
        self.unchecked = round.map(|(&server, _)| server).collect();
    }

    /// Looks up whether a holder can be reached. `None` while the search for a detour is
    /// unfinished.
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
            SearchOutcome::Unreachable => HolderState::Unreachable,
            SearchOutcome::Found(_) if fib.outages.is_avoided(server) => HolderState::Drained,
            SearchOutcome::Found(_) => HolderState::Up,
        })
    }
}
