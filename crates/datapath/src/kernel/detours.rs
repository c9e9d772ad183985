//! The programs' cache of detours: four-way set-associative, keyed by destination, with random
//! replacement. `cached_hop` in `bpf/route.h` reads it.
//!
//! The programs cannot search. A frame whose usual path is broken goes up to a worker, which finds
//! the detour and enters it here, so that later frames stay in the kernel. So does the first
//! frame in a lane, which is a probe.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use dpillar_forwarding::{Fib, Forwarder, LATE_HOPS};
use dpillar_routing::Hop;
use dpillar_routing::filter::Footprint;
use dpillar_routing::lanes::Lane;
use dpillar_topology::Server;
use rustc_hash::FxHashMap;

use super::layout::{DETOUR_SETS, DETOUR_WAYS};
use super::maps::Maps;

// An entry is one word. Its lowest 32 bits are the destination, and these fields lie above.
const SEAT_AT: u32 = 32;
const PORT_AT: u32 = 40;
/// The seat and the port together, which are the entry's value. The other bits are its key.
const HOP_BITS: u64 = 0x1ff << SEAT_AT;
/// Marks an entry for frames that have taken [`LATE_HOPS`], and no longer avoid drained servers.
const LATE: u64 = 1 << 41;
/// Marks an entry for a lane. The rest of its key is 53 bits of a hash of the lane and its two ends.
const LANE: u64 = 1 << 42;
const IN_USE: u64 = 1 << 63;

/// The writing side of the cache. The workers add entries, and the control thread removes them.
pub struct DetourCache {
    maps: Arc<Maps>,
    state: Mutex<CacheState>,
}

/// What the daemon knows about the entries, beyond what the programs need.
#[derive(Default)]
struct CacheState {
    /// The FIB that every entry is valid for.
    fib: Option<Arc<Fib>>,
    /// The switches that each entry depends on, keyed by the entry's set and way.
    footprints: FxHashMap<(u16, u8), Footprint>,
}

impl DetourCache {
    pub(super) fn new(maps: Arc<Maps>) -> Self {
        let state = Mutex::default();
        Self { maps, state }
    }

    /// Enters the forwarder's detour for a frame that it has just routed, if it has one. This never
    /// waits: if the cache is locked or belongs to another FIB, nothing is entered, and the flow's
    /// next frame comes to the worker again.
    pub(crate) fn learn(&self, forwarder: &Forwarder, destination: Server, hops: u8) {
        let Some((hop, footprint)) = forwarder.known_detour(destination, hops) else {
            return;
        };
        let late = if hops >= LATE_HOPS { LATE } else { 0 };
        self.enter(
            forwarder.fib(),
            late | u64::from(destination.0),
            hop,
            footprint,
        );
    }

    /// The same for the next hop of a lane between two servers. Any fault can change that.
    pub(crate) fn learn_lane(&self, fib: &Arc<Fib>, ends: [Server; 2], lane: Lane, hop: Hop) {
        let mix = |word: u64| word.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let pair = mix(u64::from(ends[0].0) << 32 | u64::from(ends[1].0));
        let hash = mix(pair ^ pair >> 32 ^ u64::from(lane.number()));
        self.enter(
            fib,
            (hash ^ hash >> 32) & !HOP_BITS | LANE,
            hop,
            Footprint::FULL,
        );
    }

    fn enter(&self, fib: &Arc<Fib>, key: u64, hop: Hop, footprint: Footprint) {
        let Ok(mut state) = self.state.try_lock() else {
            return;
        };
        if !state.fib.as_ref().is_some_and(|it| Arc::ptr_eq(it, fib)) {
            return;
        }
        // The higher bits of the key's first half are folded into the index of its set.
        let (key, low) = (key | IN_USE, key as u32);
        let set = (low ^ low >> DETOUR_SETS.ilog2()) as usize % DETOUR_SETS;
        let ways = &self.maps.shared().detours[set];
        let way_holding = |key| {
            ways.iter()
                .position(|entry| entry.load(Relaxed) & !HOP_BITS == key)
        };
        let way = way_holding(key).or_else(|| way_holding(0));
        let way = way.unwrap_or_else(|| fastrand::usize(..DETOUR_WAYS));
        let hop = (hop.port().index() as u64) << PORT_AT | u64::from(hop.seat) << SEAT_AT;
        ways[way].store(key | hop, Relaxed);
        state.footprints.insert((set as u16, way as u8), footprint);
    }

    /// Moves the cache to a newer FIB, and removes the entries that depend on a `changed` switch.
    pub(super) fn revise(&self, fib: &Arc<Fib>, changed: &Footprint) {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        state.fib = Some(fib.clone());
        let footprints = &mut state.footprints;
        for ((set, way), _) in footprints.extract_if(|_, footprint| footprint.may_overlap(changed))
        {
            self.maps.shared().detours[usize::from(set)][usize::from(way)].store(0, Relaxed);
        }
    }
}
