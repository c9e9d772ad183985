//! Grades the load on one port in each direction, which says whether congestion could explain a
//! loss there.

use std::time::Duration;

use crate::protocol::Time;
use crate::protocol::traffic::{BUSY_BITS_PER_SECOND, PortSample};
use crate::wire::control::{LoadLevel, PortLoad};

/// At this share of its line rate a port counts as full. The rest allows for the bytes on the wire
/// that no counter sees.
const FULL_SHARE: f64 = 0.7;
/// A drop on this server is taken to affect this much time after it, since the kernel's counts of
/// drops are collected late.
const DROP_WINDOW: Duration = Duration::from_secs(3);

/// The load on one port, and whether this server has lately dropped frames there itself.
#[derive(Default)]
pub struct LoadMeter {
    /// The NIC's line rate in bits a second, if its driver knows it.
    pub speed: Option<u64>,
    /// The load at the last reading.
    pub load: PortLoad,
    /// The last sample, and when it was taken.
    last: (Time, PortSample),
    dropping_sent_until: Time,
    overflowing_until: Time,
    missing_received_until: Time,
}

impl LoadMeter {
    /// Works out the load since the last sample.
    pub fn read(&mut self, sample: PortSample, now: Time) {
        let (then, before) = std::mem::replace(&mut self.last, (now, sample));
        if sample.send_drops > before.send_drops {
            self.dropping_sent_until = now + DROP_WINDOW;
        }
        if sample.receive_drops > before.receive_drops {
            self.note_overflow(now);
        }
        let bit_rate = |bytes: u64| (8.0 * bytes as f64 / (now - then).as_secs_f64()) as u64;
        let sent = bit_rate(sample.sent_bytes.saturating_sub(before.sent_bytes));
        let received = bit_rate(sample.received_bytes.saturating_sub(before.received_bytes));
        let is_saturated = self
            .speed
            .is_some_and(|speed| received as f64 >= FULL_SHARE * speed as f64);
        let is_overflowing = now < self.overflowing_until;
        self.load = PortLoad {
            sending: grade(sent, self.is_dropping_sent(now)),
            receiving: grade(received, is_overflowing || is_saturated),
        };
    }

    /// Notes that frames arrive faster than this server takes them.
    pub fn note_overflow(&mut self, now: Time) {
        self.overflowing_until = now + DROP_WINDOW;
        self.note_missed_frames(now);
    }

    /// Notes that this server may itself have missed frames that arrived, or read them late.
    pub fn note_missed_frames(&mut self, now: Time) {
        self.missing_received_until = now + DROP_WINDOW;
    }

    /// Whether this server has lately dropped frames that it counted as sent.
    pub fn is_dropping_sent(&self, now: Time) -> bool {
        now < self.dropping_sent_until
    }

    /// Whether this server may lately have failed to count frames that arrived.
    pub fn is_missing_received(&self, now: Time) -> bool {
        now < self.missing_received_until
    }
}

fn grade(bits_per_second: u64, is_full: bool) -> LoadLevel {
    if is_full {
        LoadLevel::Full
    } else if bits_per_second > BUSY_BITS_PER_SECOND {
        LoadLevel::Busy
    } else {
        LoadLevel::Quiet
    }
}
