//! Keeps the control frames that a full qdisc has refused, and retries them after a random delay.
//!
//! The workers keep their backlog in their own queues, so the qdisc has room for a hello. The
//! kernel path's backlog is in the qdisc, and a qdisc without priorities or fair queueing then
//! drops hellos with the data. A neighbour would take that for a failure.

use std::time::Duration;

use bytes::Bytes;
use dpillar_protocol::Time;
use dpillar_topology::Port;

/// The most frames that can wait for a retry.
const CAPACITY: usize = 64;
/// The time between tries, in microseconds. It is random, so as not to keep step with a paced flow.
const RETRY_GAP_MICROSECONDS: std::ops::Range<u64> = 500..1500;

/// A control frame that the qdisc had no room for.
pub struct RefusedFrame {
    pub port: Port,
    pub frame: Bytes,
    /// From this time on, the frame is dropped if it is refused again.
    pub expires: Time,
}

/// The frames that wait for a retry. They are all retried together.
#[derive(Default)]
pub struct ResendQueue {
    waiting: Vec<RefusedFrame>,
    /// The time of the next retry, if any frame is waiting.
    due: Option<Time>,
}

impl ResendQueue {
    /// Queues a frame. Returns false if it is dropped instead, because it has expired or the queue
    /// is full.
    pub fn keep(&mut self, refused: RefusedFrame, now: Time) -> bool {
        let kept = now < refused.expires && self.waiting.len() < CAPACITY;
        if kept {
            self.waiting.push(refused);
            self.due
                .get_or_insert(now + Duration::from_micros(fastrand::u64(RETRY_GAP_MICROSECONDS)));
        }
        kept
    }

    /// The frames to offer again now, the oldest first.
    pub fn take_due(&mut self, now: Time) -> Vec<RefusedFrame> {
        if self.due.is_none_or(|due| now < due) {
            return Vec::new();
        }
        self.due = None;
        std::mem::take(&mut self.waiting)
    }

    /// The time of the next retry, or `Time::MAX` if no frame is waiting.
    pub fn deadline(&self) -> Time {
        self.due.unwrap_or(Time::MAX)
    }
}

#[test]
fn a_frame_is_offered_again_until_it_is_too_old_and_the_backlog_is_bounded() {
    let refused = || RefusedFrame {
        port: Port::Left,
        frame: Bytes::new(),
        expires: Time::from_millis(100),
    };
    let mut resend = ResendQueue::default();
    let mut now = Time::ZERO;
    let kept = (0..2 * CAPACITY).filter(|_| resend.keep(refused(), now));
    assert_eq!(kept.count(), CAPACITY);
    assert!(resend.take_due(now).is_empty());
    let mut tries = 0;
    while resend.deadline() < Time::MAX {
        now = resend.deadline();
        tries += 1;
        for frame in resend.take_due(now) {
            resend.keep(frame, now);
        }
    }
    assert!((66..=201).contains(&tries), "{tries}");
}
