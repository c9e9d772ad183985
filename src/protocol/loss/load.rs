//! How loaded one port is, which says whether congestion could explain a loss.

use std::time::Duration;

use crate::protocol::Time;
use crate::protocol::traffic::{BUSY_BITS_PER_SECOND, PortSample};
use crate::wire::control::{BitRates, Load, PortLoad};

/// At this share of its line rate a port counts as full. The rest allows for the bytes on the wire
/// that no counter sees.
const FULL_SHARE: f64 = 0.7;
/// The kernel's counts of drops are collected late, so a drop casts doubt on this much time.
const DOUBT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct LoadMeter {
    /// The NIC's line rate in bits a second, if its driver knows it.
    pub speed: Option<u64>,
    pub load: PortLoad,
    last: (Time, PortSample),
    dropping_sent_until: Time,
    overflowing_until: Time,
    missing_received_until: Time,
}

impl LoadMeter {
    pub fn read(&mut self, counters: PortSample, now: Time) {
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
