//! The ICMP errors that a worker makes about the packets it drops: how many, and from what address.

use std::time::Duration;

use dpillar_forwarding::{Fib, TokenBucket};
use dpillar_topology::Server;
use dpillar_wire::ip::{IPV6_MIN_MTU, IcmpError, Packet};

/// Each worker sends at most 200 ICMP errors of each kind a second, in bursts of up to 50.
const LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(5), 50);

/// One worker's rate limits. The two kinds of error are limited apart, so that a flood of
/// "unreachable" cannot suppress "too big".
pub struct IcmpErrors {
    unreachable_limit: TokenBucket,
    too_big_limit: TokenBucket,
}

impl IcmpErrors {
    pub fn new() -> Self {
        Self {
            unreachable_limit: LIMIT,
            too_big_limit: LIMIT,
        }
    }

    /// Writes the error about a packet from the server `sender` to `buffer`. Returns `None` if the
    /// rate limit is reached, or if the packet must get no error.
    pub fn write<'a>(
        &mut self,
        error: IcmpError,
        dropped: &[u8],
        sender: Server,
        fib: &Fib,
        now: u64,
        buffer: &'a mut [u8; IPV6_MIN_MTU],
    ) -> Option<Packet<'a>> {
        let packet = Packet::parse(dropped)?;
        let limit = match error {
            IcmpError::Unreachable => &mut self.unreachable_limit,
            IcmpError::TooBig { .. } => &mut self.too_big_limit,
        };
        if !limit.allow(Duration::from_nanos(now)) {
            return None;
        }
        let from = if sender == fib.identity() {
            // The host discards a packet that comes in from its own address, so the error is made
            // to come from the packet's destination.
            packet.destination
        } else {
            let mut own_addresses = fib.routes.addressing().addresses(fib.identity());
            own_addresses.find(|address| address.is_ipv4() == packet.source.is_ipv4())?
        };
        let length = packet.write_error(error, from, buffer)?;
        Packet::parse(&buffer[..length])
    }
}
