//! Watches the load on one port, for the signs that one of its queues could be full.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_wire::control::{LoadLevel, PortLoad};

use crate::traffic::PortSample;

/// At this share of its line rate a port counts as full. The rest allows for the bytes on the wire
/// that no counter sees.
const FULL_SHARE: f64 = 0.7;
/// A drop on this server is taken to affect this much time after it, since the kernel's counts of
/// drops are collected late.
const DROP_WINDOW: Duration = Duration::from_secs(2);
/// How often arrivals are sampled for bursts while a cable is in question.
pub const BURST_INTERVAL: Duration = Duration::from_millis(5);
/// So many bytes between two samples are a burst. A queue that overflows holds twice as much at
/// least, so it either delivers a burst or is slow enough to make a test frame late.
const BURST_BYTES: u64 = 6000;
/// How far back the frames that a neighbour's counts cover were sent.
const COUNTED_AGO: Duration = Duration::from_millis(800);
/// How long a port must go without data to count as silent. It covers the latter part of the
/// frames that a neighbour's counts cover.
const SILENCE: Duration = Duration::from_millis(500);

/// The load on one port, and whether this server has lately dropped frames there itself.
#[derive(Default)]
pub struct LoadMeter {
    /// The NIC's line rate in bits a second, if its driver knows it.
    pub speed: Option<u64>,
    /// The load at the last reading.
    pub load: PortLoad,
    /// The last reading, and when it was taken.
    last: (Time, PortSample),
    /// When arrivals were last sampled for bursts, and the total of bytes then.
    last_arrivals: (Time, u64),
    receiving_until: Time,
    sending_until: Time,
    crowded_until: Time,
    dropping_sent_until: Time,
    overflowing_until: Time,
    missing_received_until: Time,
}

impl LoadMeter {
    /// Works out the load since the last reading.
    pub fn read(&mut self, sample: PortSample, now: Time) {
        let (then, before) = std::mem::replace(&mut self.last, (now, sample));
        if sample.send_drops > before.send_drops {
            self.dropping_sent_until = now + DROP_WINDOW;
        }
        if sample.receive_drops > before.receive_drops {
            self.overflowing_until = now + DROP_WINDOW;
            self.note_missed_frames(now);
        }
        if sample.sent_bytes > before.sent_bytes {
            self.sending_until = now + SILENCE;
        }
        let received = sample.received_bytes.saturating_sub(before.received_bytes);
        let bit_rate = 8.0 * received as f64 / (now - then).as_secs_f64();
        let is_saturated = self
            .speed
            .is_some_and(|speed| bit_rate >= FULL_SHARE * speed as f64);
        let is_overflowing = now < self.overflowing_until;
        self.load = PortLoad {
            sending: grade(now < self.sending_until, self.is_dropping_sent(now)),
            receiving: grade(self.is_receiving(now), is_overflowing || is_saturated),
        };
    }

    /// Whether it is time for [`Self::sample_arrivals`].
    pub fn wants_arrivals(&self, now: Time) -> bool {
        now >= self.last_arrivals.0 + BURST_INTERVAL
    }

    /// Takes in the port's total of received bytes. Rare samples only make bursts seem commoner.
    pub fn sample_arrivals(&mut self, total: u64, now: Time) {
        let (_, before) = std::mem::replace(&mut self.last_arrivals, (now, total));
        if total > before {
            self.receiving_until = now + SILENCE;
        }
        if total >= before + BURST_BYTES {
            self.note_crowding(now);
        }
    }

    /// Notes a sign that frames for this port wait in the switch: a burst, or a late test frame.
    pub fn note_crowding(&mut self, now: Time) {
        if self.is_receiving(now) {
            self.crowded_until = now + COUNTED_AGO;
        }
    }

    /// Notes that this server may itself have missed frames that arrived, or read them late.
    pub fn note_missed_frames(&mut self, now: Time) {
        self.missing_received_until = now + DROP_WINDOW;
    }

    /// Whether any data has arrived lately.
    pub fn is_receiving(&self, now: Time) -> bool {
        now < self.receiving_until
    }

    /// Whether the switch's queue may have overflowed in the time that the latest counts cover.
    pub fn was_crowded(&self, now: Time) -> bool {
        now < self.crowded_until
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

fn grade(has_data: bool, is_full: bool) -> LoadLevel {
    if is_full {
        LoadLevel::Full
    } else if has_data {
        LoadLevel::Busy
    } else {
        LoadLevel::Quiet
    }
}
