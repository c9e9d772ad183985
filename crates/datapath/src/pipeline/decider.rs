//! A worker's choice of the next hop: it follows the published FIB, times a sample of the
//! decisions, and shares the detours that it finds with the kernel path.

use std::sync::Arc;

use arc_swap::{ArcSwap, Cache};
use dpillar_forwarding::counters::{Counters, DECISION_BOUNDS};
use dpillar_forwarding::{Decision, Fib, Forwarder};
use dpillar_wire::Header;

use crate::clock;
use crate::kernel::DetourCache;

/// One decision in this many is timed.
const SAMPLE_EVERY: u32 = 64;

/// One worker's [`Forwarder`]. Its methods take a header as it will be sent.
pub struct Decider {
    /// The latest FIB that the control thread has published.
    published_fib: Cache<Arc<ArcSwap<Fib>>, Arc<Fib>>,
    forwarder: Forwarder,
    kernel_detours: Option<Arc<DetourCache>>,
    /// [`Forwarder::search_progress`] at the last call of [`Self::take_progress`].
    progress_seen: u64,
    /// The number of decisions made, for choosing which to time. It wraps.
    decisions: u32,
    /// The nanoseconds that reading the clock takes, or `None` if nothing is timed.
    clock_overhead: Option<u64>,
}

impl Decider {
    pub fn new(
        published_fib: Arc<ArcSwap<Fib>>,
        timed: bool,
        kernel_detours: Option<Arc<DetourCache>>,
    ) -> Self {
        Self {
            forwarder: Forwarder::new(published_fib.load_full()),
            published_fib: Cache::new(published_fib),
            kernel_detours,
            progress_seen: 0,
            decisions: 0,
            clock_overhead: timed.then(clock::overhead),
        }
    }

    #[inline]
    pub fn fib(&self) -> &Fib {
        self.forwarder.fib()
    }

    /// Adopts the latest FIB. This is done for every packet and not for every batch, because a new
    /// neighbour may start to send as soon as the FIB that admits it is published.
    #[inline]
    pub fn refresh_fib(&mut self) {
        let fib = self.published_fib.load();
        if !Arc::ptr_eq(fib, self.forwarder.fib()) {
            self.forwarder.adopt(fib.clone());
        }
    }

    #[inline(always)]
    pub fn decide(&mut self, header: &Header) -> Decision {
        self.forwarder
            .decide(header.destination, header.flow, hops_taken(header))
    }

    /// Like [`Self::decide`], and records how long a sample of the decisions takes.
    #[inline]
    pub fn decide_timed(&mut self, header: &Header, counters: &Counters) -> Decision {
        let is_sampled = self.decisions.is_multiple_of(SAMPLE_EVERY);
        self.decisions = self.decisions.wrapping_add(1);
        let start = match self.clock_overhead {
            Some(overhead) if is_sampled => Some(clock::now() + overhead),
            _ => None,
        };
        let decision = self.decide(header);
        if let Some(start) = start {
            // This keeps the compiler from moving the decision past the reading of the clock.
            std::hint::black_box(&decision);
            let spent = clock::now().saturating_sub(start);
            counters.route_time.observe(&DECISION_BOUNDS, spent, 1);
        }
        decision
    }

    /// Gives the kernel path, if there is one, any detour that this header has needed.
    #[inline]
    pub fn share_detour(&self, header: &Header) {
        if let Some(detours) = &self.kernel_detours {
            detours.learn(&self.forwarder, header.destination, hops_taken(header));
        }
    }

    /// Spends a bounded effort on the searches for detours.
    #[inline]
    pub fn run_searches(&mut self) {
        self.forwarder.run_searches();
    }

    /// Whether a decision that was [`Decision::Pending`] at the last call may be known by now.
    #[inline]
    pub fn take_progress(&mut self) -> bool {
        let progress = self.forwarder.search_progress();
        std::mem::replace(&mut self.progress_seen, progress) != progress
    }
}

/// The hops that a packet has taken so far. An outgoing header already counts the next one.
#[inline(always)]
pub fn hops_taken(outgoing: &Header) -> u8 {
    outgoing.hops - 1
}
