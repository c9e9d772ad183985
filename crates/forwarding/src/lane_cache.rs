//! One thread's cache of the lanes between pairs of servers. They follow from the fault map alone, so
//! an entry says nothing of any flow, and one that is lost is only computed again.

use std::sync::Arc;
use std::time::Duration;

use dpillar_routing::lanes::Lanes;
use dpillar_topology::Server;
use rustc_hash::FxHashMap;

use super::{Fib, Time, TokenBucket};

/// The most pairs that are cached. A full cache is emptied.
const MAX_PAIRS: usize = 1024;
/// A search holds up forwarding, so there are 1,000 a second at most, and 512 at once. It counts as one
/// more for every so many hops that it has found.
const HOPS_PER_TOKEN: usize = 8;
const SEARCH_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(1), 512);

pub struct LaneCache {
    by_ends: FxHashMap<[Server; 2], Arc<Lanes>>,
    limit: TokenBucket,
}

impl Default for LaneCache {
    fn default() -> Self {
        Self {
            by_ends: FxHashMap::default(),
            limit: SEARCH_LIMIT,
        }
    }
}

impl LaneCache {
    /// Call it whenever the outages change.
    pub fn clear(&mut self) {
        self.by_ends.clear();
    }

    /// The lanes from one end to the other, unless they would take a search beyond the limit.
    pub fn get(&mut self, fib: &Fib, ends: [Server; 2], now: Time) -> Option<&Arc<Lanes>> {
        if !self.by_ends.contains_key(&ends) && self.limit.allow(now) {
            if self.by_ends.len() >= MAX_PAIRS {
                self.clear();
            }
            let lanes = Lanes::find(&fib.router, &fib.outages, ends[0], ends[1]);
            let hops: usize = lanes.iter().map(|(_, path)| path.len()).sum();
            (0..hops / HOPS_PER_TOKEN).for_each(|_| _ = self.limit.allow(now));
            self.by_ends.insert(ends, Arc::new(lanes));
        }
        self.by_ends.get(&ends)
    }
}
