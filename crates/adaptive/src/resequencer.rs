//! Puts one flow's packets back in order at its destination, by TCP's own sequence numbers, as
//! Presto does (He and others, SIGCOMM 2015).
//!
//! A lane keeps its order. So a gap that two lanes have passed is a loss, and TCP is shown it at
//! once. Only a gap that one lane has passed is waited for, and only while the other still delivers.

use std::collections::BTreeMap;

use dpillar_routing::lanes::Lane;
use dpillar_wire::ip::transport::TcpSpan;
use dpillar_wire::lanes::{Event, MAX_EVENTS, Report};

use crate::{MILLISECOND, ahead};

/// A gap is given up once the lane that could fill it has brought nothing for this long, or once the
/// packet behind it has had the longest wait.
const SILENCE: u64 = 30 * MILLISECOND;
const LONGEST_WAIT: u64 = 200 * MILLISECOND;
/// A report is due after this time, or when it is full.
const REPORT_TIME: u64 = 4 * MILLISECOND;
/// Sequence numbers are unwrapped to positions, which start here so that none is negative.
const FIRST_POSITION: u64 = 1 << 32;

/// The order of one flow. `T` is a packet that is held.
pub struct Resequencer<T> {
    /// The position of the first byte that is awaited.
    next: u64,
    lanes: [LaneProgress; Lane::COUNT],
    /// The packets that came early, by their positions and then by the order in which they came.
    held: BTreeMap<(u64, u64), Held<T>>,
    arrivals: u64,
    events: Vec<Event>,
    reported: u64,
}

/// The position that a lane has delivered up to, and when it last delivered.
#[derive(Clone, Copy, Default)]
struct LaneProgress {
    reached: u64,
    heard: u64,
}

struct Held<T> {
    packet: T,
    end: u64,
    since: u64,
}

/// A packet whose wait is over.
pub struct Release<T> {
    pub packet: T,
    pub waited: u64,
    /// Whether the bytes before it were given up, and might still come.
    pub is_forced: bool,
}

impl<T> Resequencer<T> {
    /// For a flow whose first ordered packet has this sequence number.
    pub fn new(sequence: u32) -> Self {
        Self {
            next: FIRST_POSITION + u64::from(sequence),
            lanes: Default::default(),
            held: BTreeMap::new(),
            arrivals: 0,
            events: Vec::new(),
            reported: 0,
        }
    }

    /// Takes a packet that arrived by `lane` at the time `at`. Returns whether it is to be delivered
    /// now; if not, `keep` makes the copy that is held. Either way, call [`Self::release`] next.
    #[inline]
    pub fn arrive(&mut self, lane: Lane, span: TcpSpan, at: u64, keep: impl FnOnce() -> T) -> bool {
        let offset = ahead(span.sequence, self.next as u32);
        let start = self.next.wrapping_add_signed(offset.into());
        let end = start + u64::from(span.length);
        let progress = &mut self.lanes[usize::from(lane.number())];
        let reached = progress.reached;
        *progress = LaneProgress {
            reached: reached.max(end),
            heard: at,
        };
        // A bare acknowledgement belongs to the other direction, which must not wait.
        if span.length == 0 {
            return true;
        }
        if start >= reached {
            let sequence = span.sequence;
            self.note(Event::Arrived { lane, sequence, at });
        }
        // A retransmission keeps its place in its lane. If it overtook packets that were sent before
        // it, RACK would take those for lost.
        let position = if end <= self.next { reached } else { start };
        let is_due = position <= self.next;
        if is_due {
            self.next = self.next.max(end);
        } else {
            self.arrivals += 1;
            let (packet, since) = (keep(), at);
            self.held
                .insert((position, self.arrivals), Held { packet, end, since });
        }
        is_due
    }

    /// The next packet that need wait no longer, or with `is_short_of_room` any next one.
    #[inline]
    pub fn release(&mut self, is_short_of_room: bool, now: u64) -> Option<Release<T>> {
        let (&(position, _), _) = self.held.first_key_value()?;
        let mut is_forced = false;
        if position > self.next {
            let sequence = self.next as u32;
            let passed = self
                .lanes
                .iter()
                .filter(|it| it.reached >= position)
                .count();
            is_forced = passed < 2;
            if is_forced && !is_short_of_room && Some(now) < self.deadline() {
                return None;
            }
            self.note(match is_forced {
                true => Event::Abandoned { sequence },
                false => Event::Lost { sequence },
            });
        }
        let (_, Held { packet, end, since }) = self.held.pop_first()?;
        self.next = self.next.max(position).max(end);
        Some(Release {
            packet,
            waited: now.saturating_sub(since),
            is_forced,
        })
    }

    /// When the first gap will be given up, unless something arrives before.
    pub fn deadline(&self) -> Option<u64> {
        let (&(position, _), first) = self.held.first_key_value()?;
        let lagging = self.lanes.iter().filter(|it| it.reached < position);
        let heard = lagging.fold(first.since, |latest, it| latest.max(it.heard));
        Some((heard + SILENCE).min(first.since + LONGEST_WAIT))
    }

    /// When the flow's latest packet arrived.
    pub fn last_heard(&self) -> u64 {
        self.lanes.iter().map(|it| it.heard).max().unwrap_or(0)
    }

    /// The report for the source, if one is due.
    #[inline]
    pub fn take_report(&mut self, now: u64) -> Option<Report> {
        let is_due = now >= self.reported + REPORT_TIME || self.events.len() == MAX_EVENTS;
        (is_due && !self.events.is_empty()).then(|| {
            self.reported = now;
            Report {
                next: self.next as u32,
                events: std::mem::take(&mut self.events),
            }
        })
    }

    fn note(&mut self, event: Event) {
        if self.events.len() < MAX_EVENTS {
            self.events.push(event);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Packet `number` arrives at a time in milliseconds. Returns those that are then delivered.
    fn arrive(order: &mut Resequencer<u32>, lane: u8, number: u32, at: u64) -> Vec<u32> {
        let (sequence, length, at) = (
            number.wrapping_sub(3).wrapping_mul(100),
            100,
            at * MILLISECOND,
        );
        let is_due = order.arrive(
            Lane::from_bits(lane),
            TcpSpan { sequence, length },
            at,
            || number,
        );
        let released = std::iter::from_fn(|| Some(order.release(false, at)?.packet));
        is_due
            .then_some(number)
            .into_iter()
            .chain(released)
            .collect()
    }

    fn fresh() -> Resequencer<u32> {
        Resequencer::new(0u32.wrapping_sub(300))
    }

    #[test]
    fn whatever_two_lanes_bring_is_delivered_in_order_and_a_loss_waits_for_no_timer() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut lanes = [Vec::new(), Vec::new()];
            let survivors = Vec::from_iter((0..200).filter(|&it| it >= 198 || rng.u8(..10) > 0));
            for &number in survivors.iter().rev() {
                lanes[if number >= 198 {
                    number as usize % 2
                } else {
                    rng.usize(..2)
                }]
                .push(number);
            }
            let (mut order, mut delivered) = (fresh(), Vec::new());
            while lanes.iter().any(|it| !it.is_empty()) {
                let lane = usize::from(rng.u8(..4) == 0);
                if let Some(number) = lanes[lane].pop() {
                    delivered.extend(arrive(&mut order, lane as u8, number, 0));
                }
            }
            assert_eq!(delivered, survivors);
        }
    }

    #[test]
    fn a_gap_is_awaited_while_the_other_lane_delivers_and_for_a_bounded_time() {
        let mut order = fresh();
        assert_eq!(arrive(&mut order, 2, 50, 0), []);
        assert_eq!(order.deadline(), Some(SILENCE));
        for number in 0..9 {
            assert_eq!(
                arrive(&mut order, 0, number, 20 * u64::from(number + 1)),
                [number]
            );
        }
        assert_eq!(order.deadline(), Some(LONGEST_WAIT));
        assert!(order.release(false, LONGEST_WAIT - 1).is_none());
        let release = order.release(false, LONGEST_WAIT).unwrap();
        assert_eq!(
            (release.packet, release.waited, release.is_forced),
            (50, LONGEST_WAIT, true)
        );
        assert_eq!(arrive(&mut order, 0, 9, 201), [9]);
        let events = order.take_report(LONGEST_WAIT).unwrap().events;
        assert!(events.contains(&Event::Abandoned { sequence: 600 }));
    }

    #[test]
    fn a_retransmission_keeps_its_place_in_its_lane_and_an_acknowledgement_never_waits() {
        let mut order = fresh();
        assert_eq!(arrive(&mut order, 0, 0, 0), [0]);
        assert_eq!(arrive(&mut order, 0, 2, 0), []);
        assert_eq!(arrive(&mut order, 0, 0, 0), []);
        let bare = TcpSpan {
            sequence: 0,
            length: 0,
        };
        assert!(order.arrive(Lane::HASHED, bare, 0, || unreachable!()));
        assert_eq!(arrive(&mut order, 2, 1, 0), [1, 2, 0]);
    }

    #[test]
    fn a_lack_of_room_ends_a_wait() {
        let mut order = fresh();
        assert_eq!(arrive(&mut order, 0, 2, 0), []);
        assert!(order.release(true, 0).unwrap().is_forced);
        assert_eq!(order.deadline(), None);
    }
}
