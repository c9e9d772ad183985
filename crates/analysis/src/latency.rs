//! The paper's latency model of an idle fabric, in microseconds.
//!
//! A hop costs the protocol stack, propagation, the frame's transfer and one routing decision. The
//! first three are the authors' measurements on Gigabit Ethernet.

/// The time that one hop spends in the protocol stack.
const STACK_MICROS: f64 = 10.0;
/// The propagation delay of one hop.
const PROPAGATION_MICROS: f64 = 22.0;
/// The time to transfer a standard frame at 1 Gbit/s. The paper's tables scale this figure to other
/// rates and sizes, and not the 26 ns a byte that its text gives.
const TRANSFER_MICROS: f64 = 38.0;
const STANDARD_PAYLOAD_BYTES: u32 = 1472;
const JUMBO_PAYLOAD_BYTES: u32 = 9000;

/// A link rate and a frame size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EthernetCase {
    /// The link rate in Gbit/s.
    pub gbit: u32,
    /// Whether frames are jumbo frames, and not standard ones.
    pub jumbo: bool,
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
