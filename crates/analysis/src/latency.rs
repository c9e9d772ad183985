//! The paper's latency model of an idle fabric, in microseconds.
//!
//! A hop costs the protocol stack, propagation, the frame's transfer and one routing decision. The
//! first three are the authors' measurements on Gigabit Ethernet.

use dpillar_routing::Routing;
use dpillar_topology::Fabric;

/// The time that one hop spends in the protocol stack.
const STACK_MICROS: f64 = 10.0;
/// The propagation delay of one hop.
const PROPAGATION_MICROS: f64 = 22.0;
/// The time to transfer a standard frame at 1 Gbit/s. The paper's tables scale this figure to other
/// rates and sizes, and not the 26 ns a byte that its text gives.
const TRANSFER_MICROS: f64 = 38.0;
const STANDARD_PAYLOAD_BYTES: u32 = 1472;
const JUMBO_PAYLOAD_BYTES: u32 = 9000;

/// The authors' times for one routing decision (the paper's table 5).
const TIMINGS: [Timing; 3] = [
    Timing {
        n: 16,
        k: 4,
        min_micros: 5.964,
        sp_micros: 1.349,
    },
    Timing {
        n: 32,
        k: 3,
        min_micros: 3.325,
        sp_micros: 0.960,
    },
    Timing {
        n: 48,
        k: 3,
        min_micros: 3.328,
        sp_micros: 0.859,
    },
];

/// The routing latencies of DPillarMin and DPillarSP in DPillar(n, k).
struct Timing {
    n: u32,
    k: u32,
    min_micros: f64,
    sp_micros: f64,
}

/// A link rate and a frame size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EthernetCase {
    /// The link rate in Gbit/s.
    pub gbit: u32,
    /// Whether frames are jumbo frames, and not standard ones.
    pub jumbo: bool,
}

/// A routing latency from the paper, and the fabric it was measured for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PublishedLatency {
    pub n: u32,
    pub k: u32,
    pub micros: f64,
}

impl EthernetCase {
    /// The paper's four cases, in its order.
    pub const ALL: [Self; 4] = [
        Self::new(1, false),
        Self::new(10, false),
        Self::new(1, true),
        Self::new(10, true),
    ];

    pub const fn new(gbit: u32, jumbo: bool) -> Self {
        Self { gbit, jumbo }
    }

    /// The frame size's name in reports.
    pub fn frames(self) -> &'static str {
        if self.jumbo { "jumbo" } else { "standard" }
    }

    /// The latency of one hop in microseconds, given the time of one routing decision.
    pub fn hop_latency(self, routing_micros: f64) -> f64 {
        let payload = if self.jumbo {
            JUMBO_PAYLOAD_BYTES
        } else {
            STANDARD_PAYLOAD_BYTES
        };
        let transfer =
            TRANSFER_MICROS * f64::from(payload) / f64::from(STANDARD_PAYLOAD_BYTES * self.gbit);
        STACK_MICROS + PROPAGATION_MICROS + transfer + routing_micros
    }
}

impl PublishedLatency {
    /// The latency in whichever of the three timed fabrics is nearest in k, and then in n.
    pub fn nearest(fabric: Fabric, routing: Routing) -> Self {
        let timing = TIMINGS
            .iter()
            .min_by_key(|timing| (timing.k.abs_diff(fabric.k()), timing.n.abs_diff(fabric.n())))
            .unwrap_or(&TIMINGS[0]);
        let micros = if routing.is_minimal() {
            timing.min_micros
        } else {
            timing.sp_micros
        };
        Self {
            n: timing.n,
            k: timing.k,
            micros,
        }
    }
}
