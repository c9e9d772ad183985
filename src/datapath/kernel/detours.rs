//! The detours that the programs know: a four-way set-associative cache, by destination.
//!
//! The programs cannot search. A frame whose usual path is broken goes up to a worker, which finds
//! the detour and enters it here, so that later frames stay in the kernel.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;

use super::Maps;
use super::layout::{DETOUR_SETS, DETOUR_WAYS};
use crate::forwarding::{Fib, Forwarder, LATE_HOPS};
use crate::routing::filter::Footprint;
use crate::topology::Server;

// An entry has its destination in the lowest 32 bits, and these above.
const SEAT_AT: u32 = 32;
const PORT_AT: u32 = 40;
const HOP_BITS: u64 = 0x1ff << SEAT_AT;
/// The entry is for frames that no longer avoid drained servers.
const LATE: u64 = 1 << 41;
const IN_USE: u64 = 1 << 63;

pub struct DetourCache {
    maps: Arc<Maps>,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    /// The view that every entry is right for.
    fib: Option<Arc<Fib>>,
    /// By set and way: the switches that the entry depends on.
    footprints: FxHashMap<(u16, u8), Footprint>,
}

impl DetourCache {
    pub fn new(maps: Arc<Maps>) -> Self {
        let contents = Mutex::default();
        Self { maps, contents }
    }

    /// Enters the forwarder's detour for a frame that it has just routed, if it has one. It never
    /// waits: if the cache is busy or has a newer view, the flow's next frame comes here again.
    pub fn learn(&self, forwarder: &Forwarder, destination: Server, hops: u8) {
        let Some((hop, footprint)) = forwarder.known_detour(destination, hops) else {
            return;
        };
        let Ok(mut contents) = self.contents.try_lock() else {
            return;
        };
        let fib = contents.fib.as_ref();
        if !fib.is_some_and(|fib| Arc::ptr_eq(fib, forwarder.fib())) {
            return;
        }
        let late = if hops >= LATE_HOPS { LATE } else { 0 };
        let key = IN_USE | late | u64::from(destination.0);
        let set = (destination.0 ^ destination.0 >> 14) as usize % DETOUR_SETS;
        let ways = &self.maps.shared().detours[set];
        let holding = |key| {
            ways.iter()
                .position(|it| it.load(Relaxed) & !HOP_BITS == key)
        };
        let way = holding(key).or_else(|| holding(0));
        let way = way.unwrap_or_else(|| fastrand::usize(..DETOUR_WAYS));
        let hop = (hop.port().index() as u64) << PORT_AT | u64::from(hop.seat) << SEAT_AT;
        ways[way].store(key | hop, Relaxed);
        contents
            .footprints
            .insert((set as u16, way as u8), footprint);
    }

    /// Goes over to a newer view, and removes the entries that depend on a switch that has changed.
    pub(super) fn revise(&self, fib: &Arc<Fib>, changed: &Footprint) {
        let mut contents = self.contents.lock().unwrap_or_else(PoisonError::into_inner);
        contents.fib = Some(fib.clone());
        let footprints = &mut contents.footprints;
        for ((set, way), _) in footprints.extract_if(|_, read| read.may_overlap(changed)) {
            self.maps.shared().detours[usize::from(set)][usize::from(way)].store(0, Relaxed);
        }
    }
}
