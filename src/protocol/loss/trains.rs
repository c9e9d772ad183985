//! The check of one cable with trains of test frames, a two-way synthetic loss measurement as in
//! ITU-T Y.1731.
//!
//! A train is a few frames that are sent back to back. The server sends trains to up to three
//! neighbours, its partners, in turn. Each answers with a train of its own, which says what has
//! arrived. So the server learns the fate of every frame in both directions, and the partners keep
//! nothing but the last few trains.
//!
//! A check must not add to congestion. Replies clock its trains, as acknowledgements clock TCP. It
//! starts slowly and with short frames, speeds up while replies are prompt, and backs off when they
//! are late. A partner behind a standing queue is left out.

use std::time::Duration;

use super::verdict::{ArrivalPattern, TrainResults};
use crate::protocol::Time;
use crate::protocol::neighbors::peers::PeerId;
use crate::wire::control::{PortLoad, TRAIN_LENGTH, TrainFrame, TrainReply};

/// The number of trains before the newest whose arrivals are remembered.
const TRAINS_REMEMBERED: u32 = u64::BITS / TRAIN_LENGTH as u32;
/// The next train goes after this time even if no reply has come.
const REPLY_TIMEOUT: Duration = Duration::from_millis(100);
/// A longer round trip shows a queue on the way.
const MAX_PROMPT_ROUND_TRIP: Duration = Duration::from_millis(10);
/// The gap after a train to a partner when a check begins. A prompt reply shortens it by a quarter,
/// and a late one doubles it.
const FIRST_GAP: Duration = Duration::from_millis(32);
/// A partner whose gap has grown to this is behind a standing queue.
const STANDING_QUEUE_GAP: Duration = Duration::from_millis(250);
/// A check is abandoned if one of its partners has not answered for this long.
const PARTNER_TIMEOUT: Duration = Duration::from_secs(2);

/// A running check of one of this server's cables.
pub struct CableCheck {
    /// Marks the frames of this check, so that replies to an earlier one are ignored.
    id: u32,
    partners: Vec<Partner>,
    /// The least time between two trains.
    least_gap: Duration,
    /// When the last train was sent.
    last_train: Time,
    /// When the next train is due.
    pub next_train: Time,
    trains_sent: usize,
    /// What happened to the requests, on their way to the partners.
    pub outbound: TrainResults,
    /// What happened to the replies, on their way back.
    pub inbound: TrainResults,
    /// Set once too few partners are clear of a standing queue for the check to go on.
    pub is_congested: bool,
}

/// A neighbour that a check exchanges trains with.
struct Partner {
    id: PeerId,
    replies: TrainArrivals,
    last_reply: Time,
    /// The time between a train to this partner and the next train. Its frames are full-sized only
    /// while this is the check's `least_gap`.
    gap: Duration,
}

/// The partner's side of a check, which remembers what it needs to answer requests.
#[derive(Default)]
pub struct Reflector {
    /// The id of the check that the requests belong to.
    check: u32,
    requests: TrainArrivals,
}

/// Which frames of the latest trains have arrived.
#[derive(Clone, Copy, Default)]
struct TrainArrivals {
    /// The number of the newest train of which any frame has arrived.
    newest: Option<u32>,
    /// A bit for each frame of that train that has arrived.
    of_newest: u8,
    /// The same for the trains before it, packed as in [`TrainReply::arrived`].
    earlier: u64,
}

impl CableCheck {
    pub fn new(id: u32, partners: &[PeerId], least_gap: Duration, now: Time) -> Self {
        let partner = |&id| Partner {
            id,
            replies: TrainArrivals::default(),
            last_reply: now,
            gap: FIRST_GAP,
        };
        Self {
            id,
            partners: partners.iter().map(partner).collect(),
            least_gap,
            is_congested: false,
            last_train: now,
            next_train: now,
            trains_sent: 0,
            outbound: TrainResults::new(partners.len()),
            inbound: TrainResults::new(partners.len()),
        }
    }

    pub fn partners(&self) -> impl ExactSizeIterator<Item = PeerId> {
        self.partners.iter().map(|partner| partner.id)
    }

    /// Whether some partner has stopped answering.
    pub fn is_unanswered(&self, now: Time) -> bool {
        self.partners
            .iter()
            .any(|partner| now > partner.last_reply + PARTNER_TIMEOUT)
    }

    /// If a train is due, returns the partner to send it to and its first frame.
    pub fn due_train(&mut self, mtu: u16, now: Time) -> Option<(PeerId, TrainFrame)> {
        if now < self.next_train {
            return None;
        }
        self.last_train = now;
        self.next_train = now + REPLY_TIMEOUT;
        let turn = self.trains_sent;
        let partners = self.partners.len();
        self.trains_sent += 1;
        let partner = &self.partners[turn % partners];
        let frame = TrainFrame {
            check: self.id,
            number: (turn / partners) as u32,
            position: 0,
            padded_to: if partner.gap == self.least_gap {
                mtu
            } else {
                0
            },
            reply: None,
        };
        Some((partner.id, frame))
    }

    /// Takes in a frame of a reply. The first frame of each reply to arrive paces the next train,
    /// and settles the fate of all the earlier trains with that partner.
    pub fn note_reply(
        &mut self,
        from: PeerId,
        frame: &TrainFrame,
        reply: TrainReply,
        own_load: PortLoad,
        now: Time,
    ) {
        if frame.check != self.id {
            return;
        }
        let Some(index) = self.partners.iter().position(|partner| partner.id == from) else {
            return;
        };
        let partner = &mut self.partners[index];
        let first_unsettled = partner.replies.newest.unwrap_or(0);
        if !partner.replies.note(frame) {
            return;
        }
        partner.last_reply = now;
        self.adjust_pace(index, frame.number, now);
        if self.partners[index].gap >= STANDING_QUEUE_GAP {
            self.leave_out(index, now);
            return;
        }
        self.outbound
            .note_load(own_load.sending, index, reply.load.receiving);
        self.inbound
            .note_load(own_load.receiving, index, reply.load.sending);
        self.count_trains(index, reply.arrived, frame.number - first_unsettled);
    }

    /// Adapts a partner's gap to how promptly it answered its train `number`, and schedules the
    /// next train if this reply was the one awaited.
    fn adjust_pace(&mut self, index: usize, number: u32, now: Time) {
        let turn = number as usize * self.partners.len() + index;
        let is_latest = turn + 1 == self.trains_sent;
        let round_trip = now - self.last_train;
        let partner = &mut self.partners[index];
        partner.gap = if is_latest && round_trip < MAX_PROMPT_ROUND_TRIP {
            (partner.gap * 3 / 4).max(self.least_gap)
        } else {
            partner.gap * 2
        };
        if is_latest && partner.gap < STANDING_QUEUE_GAP {
            self.next_train = self.last_train + partner.gap.max(2 * round_trip);
        }
    }

    /// Counts the `unsettled` exchanges with a partner that came before its newest reply, the
    /// oldest first. `requests` says which of their frames the partner received.
    fn count_trains(&mut self, index: usize, requests: u64, unsettled: u32) {
        let replies = self.partners[index].replies.earlier;
        for age in (0..TRAINS_REMEMBERED.min(unsettled)).rev() {
            let request = ArrivalPattern::of_train(requests, age);
            self.outbound.count(index, request);
            // No reply is sent to a request that was lost whole.
            if request != ArrivalPattern::NONE_ARRIVED {
                self.inbound
                    .count(index, ArrivalPattern::of_train(replies, age));
            }
        }
    }

    /// Begins again without one partner, if that leaves the two that it takes to blame a cable.
    /// Otherwise the check ends as congested.
    fn leave_out(&mut self, index: usize, now: Time) {
        let mut partners = Vec::from_iter(self.partners());
        partners.remove(index);
        if partners.len() >= 2 {
            *self = Self::new(self.id.wrapping_add(1), &partners, self.least_gap, now);
        } else {
            self.is_congested = true;
        }
    }
}

impl Reflector {
    /// Takes in a frame of a request. If it is the first of its train to arrive, a reply is due:
    /// returns the arrivals of the earlier trains, for [`TrainReply::arrived`].
    pub fn note_request(&mut self, frame: &TrainFrame) -> Option<u64> {
        if frame.check != self.check {
            self.check = frame.check;
            self.requests = TrainArrivals::default();
        }
        self.requests.note(frame).then_some(self.requests.earlier)
    }
}

impl TrainArrivals {
    /// Records a frame, and returns whether it begins a new train. A frame of an older train is too
    /// late to count.
    fn note(&mut self, frame: &TrainFrame) -> bool {
        let is_new = self.newest.is_none_or(|newest| frame.number > newest);
        if is_new {
            let skipped = self.newest.map_or(0, |newest| frame.number - newest - 1);
            let with_newest = self.earlier << TRAIN_LENGTH | u64::from(self.of_newest);
            self.earlier = with_newest.unbounded_shl(skipped.saturating_mul(TRAIN_LENGTH.into()));
            self.newest = Some(frame.number);
            self.of_newest = 0;
        }
        if self.newest == Some(frame.number) {
            self.of_newest |= 1 << frame.position;
        }
        is_new
    }
}
