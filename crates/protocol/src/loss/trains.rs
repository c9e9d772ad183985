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
//! are late.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_wire::control::{LossRate, PortLoad, TRAIN_LENGTH, TrainFrame, TrainReply};

use super::verdict::{ArrivalPattern, TrainResults};
use crate::neighbors::PeerId;

/// The number of trains before the newest whose arrivals are remembered.
const TRAINS_REMEMBERED: u32 = u64::BITS / TRAIN_LENGTH as u32;
/// A reply that takes this much longer than the port's least round trip has met a queue.
const DELAYED: Duration = Duration::from_millis(1);
/// A reply that takes this much longer slows the check down.
const LATE: Duration = Duration::from_millis(10);
/// The gap after a train to a partner when a check begins. A prompt reply shortens it by a quarter,
/// and a late one doubles it.
const FIRST_GAP: Duration = Duration::from_millis(32);
const MAX_GAP: Duration = Duration::from_millis(128);
/// Half the trains, drawn at random, are sent this much later. A strictly periodic check could miss
/// every one of a periodic fault's outages.
const JITTER: Duration = Duration::from_millis(1);
/// A partner that has not answered for this long is left out.
const PARTNER_TIMEOUT: Duration = Duration::from_secs(2);

/// A running check of one of this server's cables.
pub struct CableCheck {
    /// Marks the frames of this check, so that replies to an earlier one are ignored.
    id: u32,
    partners: Vec<Partner>,
    /// The least time between two trains.
    least_gap: Duration,
    /// The MTU that the frames are padded to, if they are to be shorter than the link allows.
    length: Option<u16>,
    random: fastrand::Rng,
    pub began: Time,
    /// When the next train is due.
    pub next_train: Time,
    /// What happened to the requests, on their way to the partners.
    pub outbound: TrainResults,
    /// What happened to the replies, on their way back.
    pub inbound: TrainResults,
    /// Since when the results have proved a fault without a break.
    pub proving_since: Option<Time>,
}

/// A neighbour that a check exchanges trains with.
struct Partner {
    id: PeerId,
    replies: TrainArrivals,
    last_reply: Time,
    /// Whether that reply had met a queue.
    was_delayed: bool,
    trains_sent: u32,
    last_train: Time,
    /// The time between trains, if all partners were as prompt as this one.
    gap: Duration,
}

/// The state of this server's own port when a reply arrives.
#[derive(Clone, Copy)]
pub struct OwnPort {
    pub load: PortLoad,
    /// As in [`TrainReply::burst_loss`].
    pub burst_loss: LossRate,
    pub least_round_trip: Duration,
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
    pub fn new(
        id: u32,
        partners: &[PeerId],
        least_gap: Duration,
        length: Option<u16>,
        now: Time,
    ) -> Self {
        let partner = |&id| Partner {
            id,
            replies: TrainArrivals::default(),
            last_reply: now,
            was_delayed: false,
            trains_sent: 0,
            last_train: Time::ZERO,
            gap: FIRST_GAP,
        };
        Self {
            id,
            partners: partners.iter().map(partner).collect(),
            least_gap,
            length,
            random: fastrand::Rng::with_seed(id.into()),
            began: now,
            next_train: now,
            outbound: TrainResults::new(partners.len()),
            inbound: TrainResults::new(partners.len()),
            proving_since: None,
        }
    }

    pub fn partners(&self) -> impl ExactSizeIterator<Item = PeerId> {
        self.partners.iter().map(|partner| partner.id)
    }

    /// The partners that have not stopped answering.
    pub fn answering(&self) -> impl Iterator<Item = PeerId> {
        let partners = self.partners().zip(&self.inbound.partners);
        partners.filter_map(|(id, results)| (!results.is_absent).then_some(id))
    }

    /// Whether every partner has stopped answering, so that the cable cannot be judged.
    pub fn is_unanswered(&self) -> bool {
        self.answering().next().is_none()
    }

    /// If a train is due, returns the partner to send it to and its first frame. `mtu` is
    /// the port's.
    ///
    /// A lost train does not delay the next, or the check would miss most of each outage. But the
    /// next is a third as long, and the one after it is not padded, so that they still draw a reply
    /// if it is the length that is lost. A queue with no room for one long frame cuts a train of
    /// thirds short, and so shows itself.
    pub fn due_train(&mut self, mtu: u16, now: Time) -> Option<(PeerId, TrainFrame)> {
        if now < self.next_train {
            return None;
        }
        for (index, partner) in self.partners.iter().enumerate() {
            let is_absent = now > partner.last_reply + PARTNER_TIMEOUT;
            self.outbound.partners[index].is_absent = is_absent;
            self.inbound.partners[index].is_absent = is_absent;
        }
        let count = self.partners.len() as u32;
        let ready_at = |partner: &Partner| partner.last_train + partner.gap * count;
        let partner = self.partners.iter_mut().min_by_key(|it| ready_at(it))?;
        let answered = partner.replies.newest.map_or(0, |newest| newest + 1);
        let length = self.length.unwrap_or(mtu).min(mtu);
        let padded_to = match partner.trains_sent - answered {
            _ if partner.gap > self.least_gap => 0,
            0 => length,
            1 => length / 3,
            _ => 0,
        };
        let frame = TrainFrame {
            check: self.id,
            number: partner.trains_sent,
            position: 0,
            padded_to,
            reply: None,
        };
        partner.trains_sent += 1;
        partner.last_train = now;
        let id = partner.id;
        let gap = self.partners.iter().map(|it| it.gap).min()?;
        self.next_train = (now + gap).max(self.partners.iter().map(ready_at).min()?)
            + JITTER * self.random.u32(..2);
        Some((id, frame))
    }

    /// Takes in a frame of a reply. The first frame of each reply to arrive sets the pace, and
    /// settles the fate of all the earlier trains with that partner. Returns whether it was late.
    pub fn note_reply(
        &mut self,
        from: PeerId,
        frame: &TrainFrame,
        reply: TrainReply,
        own: OwnPort,
        now: Time,
    ) -> bool {
        let index = self.partners.iter().position(|partner| partner.id == from);
        let Some(index) = index.filter(|_| frame.check == self.id) else {
            return false;
        };
        let partner = &mut self.partners[index];
        let first_unsettled = partner.replies.newest.unwrap_or(0);
        if frame.number >= partner.trains_sent || !partner.replies.note(frame) {
            return false;
        }
        // A reply to any but the latest train has taken at least the time between two.
        let delay = if frame.number + 1 == partner.trains_sent {
            (now - partner.last_train).saturating_sub(own.least_round_trip)
        } else {
            LATE
        };
        partner.last_reply = now;
        partner.gap = if delay < LATE {
            self.least_gap.max(partner.gap * 3 / 4)
        } else {
            MAX_GAP.min(partner.gap * 2)
        };
        let is_delayed = delay >= DELAYED;
        let met_queue = std::mem::replace(&mut partner.was_delayed, is_delayed) || is_delayed;

        let outbound = &mut self.outbound.partners[index];
        let inbound = &mut self.inbound.partners[index];
        outbound.note_ports(own.load.sending, reply.load.receiving, reply.burst_loss);
        inbound.note_ports(reply.load.sending, own.load.receiving, own.burst_loss);
        for age in (0..TRAINS_REMEMBERED.min(frame.number - first_unsettled)).rev() {
            let request = ArrivalPattern::of_train(reply.arrived, age);
            outbound.count(request, met_queue);
            // No reply is sent to a request that was lost whole.
            if request != ArrivalPattern::NONE_ARRIVED {
                let reply = ArrivalPattern::of_train(partner.replies.earlier, age);
                inbound.count(reply, met_queue);
            }
        }
        delay >= LATE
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
