//! Control frames that a full qdisc has refused, to be offered again.
//!
//! The workers keep their backlog in their own queues, so the qdisc has room for a hello. The
//! kernel path's backlog is in the qdisc, and one without priorities or fair queueing then drops
//! hellos with the data. A neighbour would take that for a failure.

use std::time::Duration;

use bytes::Bytes;

use crate::protocol::Time;
use crate::topology::Port;

const CAPACITY: usize = 64;
/// The time between tries, in microseconds. It is random, so as not to keep step with a paced flow.
const GAP: std::ops::Range<u64> = 500..1500;

pub struct Refused {
    pub port: Port,
    pub frame: Bytes,
    /// When it is given up.
    pub expires: Time,
}

#[derive(Default)]
pub struct Resend {
    waiting: Vec<Refused>,
    due: Option<Time>,
}

impl Resend {
    /// Returns false if the frame is given up, for its age or for want of room.
    pub fn keep(&mut self, refused: Refused, now: Time) -> bool {
        let kept = now < refused.expires && self.waiting.len() < CAPACITY;
        if kept {
            self.waiting.push(refused);
            self.due
                .get_or_insert(now + Duration::from_micros(fastrand::u64(GAP)));
        }
        kept
    }

    /// The frames to offer again now, the oldest first.
    pub fn take_due(&mut self, now: Time) -> Vec<Refused> {
        let due = self.due.take_if(|due| now >= *due);
        due.map(|_| std::mem::take(&mut self.waiting))
            .unwrap_or_default()
    }

    pub fn deadline(&self) -> Time {
        self.due.unwrap_or(Time::MAX)
    }
}

#[test]
fn a_frame_is_offered_again_until_it_is_too_old_and_the_backlog_is_bounded() {
    let refused = || Refused {
        port: Port::Left,
        frame: Bytes::new(),
        expires: Time::from_millis(100),
    };
    let (mut resend, mut now) = (Resend::default(), Time::ZERO);
    let kept = (0..2 * CAPACITY).filter(|_| resend.keep(refused(), now));
    assert_eq!(kept.count(), CAPACITY);
    assert!(resend.take_due(now).is_empty());
    let mut tries = 0;
    while resend.deadline() < Time::MAX {
        (now, tries) = (resend.deadline(), tries + 1);
        for frame in resend.take_due(now) {
            resend.keep(frame, now);
        }
    }
    assert!((66..=201).contains(&tries), "{tries}");
}
