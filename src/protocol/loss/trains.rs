//! The check of one cable with trains of test frames, a two-way synthetic loss measurement as in
//! ITU-T Y.1731.
//!
//! The server sends trains to up to three neighbours in turn. Each answers with a train of its
//! own, which says what has arrived. So the server learns the fate of every frame in both
//! directions, and the neighbours keep nothing but the last few trains.
//!
//! A check must not add to congestion. Replies clock its trains, as acknowledgements clock TCP. It
//! starts slowly and with short frames, speeds up while replies are prompt, and backs off when they
//! are late. A partner behind a standing queue is left out.

use std::time::Duration;

use super::verdict::{Direction, Pattern};
use crate::protocol::Time;
use crate::protocol::neighbors::peers::PeerId;
use crate::wire::control::{PortLoad, TRAIN_LENGTH, TrainFrame, TrainReply};

/// The trains before the newest whose arrivals are remembered.
const REMEMBERED: u32 = u64::BITS / TRAIN_LENGTH as u32;
/// The next train goes after this time even if no reply has come.
const REPLY_TIMEOUT: Duration = Duration::from_millis(100);
/// A longer round trip shows a queue on the way.
const PROMPT: Duration = Duration::from_millis(10);
/// The time after a train to a partner at first, and once several replies in a row have been late.
const FIRST_GAP: Duration = Duration::from_millis(32);
const GAP_OF_A_STANDING_QUEUE: Duration = Duration::from_millis(250);
/// A check is given up if one of its partners has not answered for this long.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Check {
    id: u32,
    partners: Vec<Partner>,
    /// The least time between two trains, when the last was sent, and when the next is due.
    least_gap: Duration,
    last_train: Time,
    pub next_train: Time,
    trains_sent: usize,
    pub outbound: Direction,
    pub inbound: Direction,
    /// Too few partners are clear of a standing queue.
    pub is_congested: bool,
}

struct Partner {
    id: PeerId,
    replies: Arrivals,
    last_reply: Time,
    /// The time after a train to it. Only at the least are the frames full-sized.
    gap: Duration,
}

/// The neighbour's side of a check.
#[derive(Default)]
pub struct Reflector {
    check: u32,
    requests: Arrivals,
}

/// Which frames of the latest trains have arrived.
#[derive(Clone, Copy, Default)]
struct Arrivals {
    /// The number of the newest train of which any frame has, and a bit for each of its frames.
    newest: Option<u32>,
    of_newest: u8,
    /// As in [`TrainReply::arrived`].
    earlier: u64,
}

impl Check {
    pub fn new(id: u32, partners: &[PeerId], least_gap: Duration, now: Time) -> Self {
        let partner = |&id| Partner {
            id,
            replies: Arrivals::default(),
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
            outbound: Direction::new(partners.len()),
            inbound: Direction::new(partners.len()),
        }
    }

    pub fn partners(&self) -> impl ExactSizeIterator<Item = PeerId> {
        self.partners.iter().map(|partner| partner.id)
    }

    pub fn is_unanswered(&self, now: Time) -> bool {
        self.partners
            .iter()
            .any(|it| now > it.last_reply + PATIENCE)
    }

    /// Whom to send a train now, if one is due, and its first frame.
    pub fn due_train(&mut self, mtu: u16, now: Time) -> Option<(PeerId, TrainFrame)> {
        if now < self.next_train {
            return None;
        }
        (self.last_train, self.next_train) = (now, now + REPLY_TIMEOUT);
        let (turn, partners) = (self.trains_sent, self.partners.len());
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

    /// Takes a frame of a reply. The first of each settles the fate of all the trains before it.
    pub fn note_reply(
        &mut self,
        from: PeerId,
        frame: &TrainFrame,
        reply: TrainReply,
        own_load: PortLoad,
        now: Time,
    ) {
        let index = self.partners.iter().position(|it| it.id == from);
        let Some(index) = index.filter(|_| frame.check == self.id) else {
            return;
        };
        let turn = frame.number as usize * self.partners.len() + index;
        let partner = &mut self.partners[index];
        let first_unsettled = partner.replies.newest.unwrap_or(0);
        if !partner.replies.note(frame) {
            return;
        }
        partner.last_reply = now;
        let (is_latest, round_trip) = (turn + 1 == self.trains_sent, now - self.last_train);
        partner.gap = match is_latest && round_trip < PROMPT {
            true => (partner.gap * 3 / 4).max(self.least_gap),
            false => partner.gap * 2,
        };
        if partner.gap >= GAP_OF_A_STANDING_QUEUE {
            return self.leave_out(index, now);
        }
        if is_latest {
            self.next_train = self.last_train + partner.gap.max(2 * round_trip);
        }
        self.outbound
            .note_load(own_load.sending, index, reply.load.receiving);
        self.inbound
            .note_load(own_load.receiving, index, reply.load.sending);
        for age in (0..REMEMBERED.min(frame.number - first_unsettled)).rev() {
            let request = Pattern::of_train(reply.arrived, age);
            self.outbound.count(index, request);
            // No reply is sent to a request that was lost whole.
            if request != Pattern::NONE_ARRIVED {
                let replies = partner.replies.earlier;
                self.inbound.count(index, Pattern::of_train(replies, age));
            }
        }
    }

    /// Begins again without one partner, if that leaves the two that it takes to blame a cable.
    fn leave_out(&mut self, index: usize, now: Time) {
        let mut partners = Vec::from_iter(self.partners());
        partners.remove(index);
        match partners.len() {
            2.. => *self = Self::new(self.id.wrapping_add(1), &partners, self.least_gap, now),
            _ => self.is_congested = true,
        }
    }
}

impl Reflector {
    /// Takes a frame of a request. If it is the first of its train to arrive, returns what the
    /// reply is to say of the earlier trains.
    pub fn note_request(&mut self, frame: &TrainFrame) -> Option<u64> {
        if frame.check != self.check {
            (self.check, self.requests) = (frame.check, Arrivals::default());
        }
        self.requests.note(frame).then_some(self.requests.earlier)
    }
}

impl Arrivals {
    /// Returns whether the frame begins a new train. A frame of an older one is too late to count.
    fn note(&mut self, frame: &TrainFrame) -> bool {
        let is_new = self.newest.is_none_or(|newest| frame.number > newest);
        if is_new {
            let skipped = self.newest.map_or(0, |newest| frame.number - newest - 1);
            let with_newest = self.earlier << TRAIN_LENGTH | u64::from(self.of_newest);
            self.earlier = with_newest.unbounded_shl(skipped.saturating_mul(TRAIN_LENGTH.into()));
            (self.newest, self.of_newest) = (Some(frame.number), 0);
        }
        if self.newest == Some(frame.number) {
            self.of_newest |= 1 << frame.position;
        }
        is_new
    }
}
