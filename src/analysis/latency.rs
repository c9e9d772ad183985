//! The paper's latency model of an idle fabric, in microseconds.
//!
//! A hop costs the protocol stack, propagation, the frame's transfer and one routing decision. The
//! first three are the authors' measurements on Gigabit Ethernet.

use crate::routing::Routing;
use crate::topology::Fabric;

const STACK: f64 = 10.0;
const PROPAGATION: f64 = 22.0;
/// A standard frame at 1 Gbit/s. The paper's tables scale this, not the 26 ns a byte of its text.
const TRANSFER: f64 = 38.0;
const STANDARD_PAYLOAD: u32 = 1472;
const JUMBO_PAYLOAD: u32 = 9000;

/// n, k, and the authors' routing latencies for DPillarMin and DPillarSP.
const PUBLISHED: [(u32, u32, f64, f64); 3] = [
    (16, 4, 5.964, 1.349),
    (32, 3, 3.325, 0.960),
    (48, 3, 3.328, 0.859),
];

/// A link rate and a frame size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ethernet {
    pub gbit: u32,
    pub jumbo: bool,
}

/// A routing latency from the paper, and the fabric it was measured for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Published {
    pub n: u32,
    pub k: u32,
    pub micros: f64,
}

impl Ethernet {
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

    pub fn frames(self) -> &'static str {
        if self.jumbo { "jumbo" } else { "standard" }
    }

    /// One hop, given the time of one routing decision.
    pub fn hop_latency(self, routing: f64) -> f64 {
        let payload = if self.jumbo {
            JUMBO_PAYLOAD
        } else {
            STANDARD_PAYLOAD
        };
        let transfer = TRANSFER * f64::from(payload) / f64::from(STANDARD_PAYLOAD * self.gbit);
        STACK + PROPAGATION + transfer + routing
    }
}

impl Published {
    /// The authors timed three fabrics. This is the one nearest in k, and then in n.
    pub fn nearest(fabric: Fabric, routing: Routing) -> Self {
        let mut timed = PUBLISHED;
        timed.sort_by_key(|(n, k, ..)| (k.abs_diff(fabric.k()), n.abs_diff(fabric.n())));
        let (n, k, min, sp) = timed[0];
        let micros = if routing.is_minimal() { min } else { sp };
        Self { n, k, micros }
    }
}
