//! How loaded one port is, which says whether congestion could explain a loss.

use std::time::Duration;

use crate::node::Time;
use crate::wire::control::{BitRates, Load, PortLoad};

/// A queue that is full for 1% of the time on a link of 100 Mbit/s passes twice this.
const BUSY_BITS_PER_SECOND: u64 = 500_000;
/// At this share of its line rate a port counts as full. The rest allows for the bytes on the wire
/// that no counter sees.
const FULL_SHARE: f64 = 0.7;
/// The kernel's counts of drops are collected late, so a drop casts doubt on this much time.
const DOUBT: Duration = Duration::from_secs(3);

/// The counters of a port, which never go down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortCounters {
    pub sent_bytes: u64,
    pub received_bytes: u64,
    /// Frames that the NIC's qdisc or driver had no room for.
    pub send_drops: u64,
    /// Frames that arrived, but that the server's sockets had no room for.
    pub receive_drops: u64,
}

#[derive(Default)]
pub struct Gauge {
    /// The NIC's line rate in bits a second, if its driver knows it.
    pub speed: Option<u64>,
    pub load: PortLoad,
    last: (Time, PortCounters),
    dropping_sent_until: Time,
    overflowing_until: Time,
    missing_received_until: Time,
}

impl Gauge {
    pub fn read(&mut self, counters: PortCounters, now: Time) {
        let (then, before) = std::mem::replace(&mut self.last, (now, counters));
        if counters.send_drops > before.send_drops {
            self.dropping_sent_until = now + DOUBT;
        }
        if counters.receive_drops > before.receive_drops {
            self.note_overflow(now);
        }
        let rate = |bytes: u64| (8.0 * bytes as f64 / (now - then).as_secs_f64()) as u64;
        let rates = BitRates {
            sent: rate(counters.sent_bytes.saturating_sub(before.sent_bytes)),
            received: rate(
                counters
                    .received_bytes
                    .saturating_sub(before.received_bytes),
            ),
        };
        let level = |rate, is_full| match is_full {
            true => Load::Full,
            false if rate > BUSY_BITS_PER_SECOND => Load::Busy,
            false => Load::Quiet,
        };
        let is_saturated = |speed| rates.received as f64 >= FULL_SHARE * speed as f64;
        self.load = PortLoad {
            sending: level(rates.sent, self.is_dropping_sent(now)),
            receiving: level(
                rates.received,
                now < self.overflowing_until || self.speed.is_some_and(is_saturated),
            ),
        };
    }

    /// Says that frames arrive faster than this server takes them.
    pub fn note_overflow(&mut self, now: Time) {
        self.overflowing_until = now + DOUBT;
        self.doubt_received(now);
    }

    /// Says that this server may itself have missed frames that arrived, or read them late.
    pub fn doubt_received(&mut self, now: Time) {
        self.missing_received_until = now + DOUBT;
    }

    pub fn is_dropping_sent(&self, now: Time) -> bool {
        now < self.dropping_sent_until
    }

    pub fn is_missing_received(&self, now: Time) -> bool {
        now < self.missing_received_until
    }
}
