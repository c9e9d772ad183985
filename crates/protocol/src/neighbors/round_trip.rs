//! Times the round trip to each neighbour, which shows the queues that the daemon cannot see: those
//! in the NIC's qdisc and in the switch.
//!
//! A proof will not do for that. It has the priority of control frames, and so passes the data in
//! most qdiscs. A timed challenge is sent with the priority of data. Its nonce holds the time of
//! sending, as TCP's timestamp option does, so its answer is of use however late it comes.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_wire::control::Message;

use super::port::PortNeighbors;
use crate::context::Context;
use crate::output::Output;

/// The upper two bytes of the nonces, which tell them from those of other challenges. The rest is
/// the time in microseconds, wrapping.
const NONCE_MARK: u64 = 0x7274 << 48;
const TIME_BITS: u64 = (1 << 48) - 1;
/// An idle link whose round trip was longer than this is timed again without waiting for its turn,
/// so that a queue is not reported long after it has gone.
const QUEUED: Duration = Duration::from_millis(2);

/// The timing of the link to one neighbour.
#[derive(Default)]
pub struct RoundTrip {
    /// The round trip of the newest challenge that has been answered.
    pub latest: Option<Duration>,
    /// When that challenge was sent.
    answered: Time,
    /// When the newest challenge of all was sent.
    asked: Time,
}

impl RoundTrip {
    /// The nonce for a challenge that is sent now.
    fn ask(&mut self, now: Time) -> u64 {
        self.asked = now;
        NONCE_MARK | now.as_micros() as u64 & TIME_BITS
    }

    /// Takes in the answer to any challenge. One that was overtaken, or whose challenge was
    /// replayed, is ignored.
    pub(super) fn note_answer(&mut self, nonce: u64, now: Time) {
        let micros = now.as_micros() as u64;
        let age = micros.wrapping_sub(nonce) & TIME_BITS;
        if nonce & !TIME_BITS == NONCE_MARK
            && let Some(sent) = micros.checked_sub(age).map(Time::from_micros)
            && (self.latest.is_none() || sent > self.answered)
            && sent <= self.asked
        {
            self.answered = sent;
            self.latest = Some(Duration::from_micros(age));
        }
    }
}

impl PortNeighbors {
    /// Times each link that has carried data or may have a queue, and one of the others in its turn.
    /// Call it once in each proof period, before the proofs begin.
    pub(super) fn time_links(&mut self, cx: &mut Context) {
        let neighbors = Vec::from_iter(self.heard_neighbors().into_iter().map(|(_, id)| id));
        let peers = &mut self.peers.verified;
        let longest_ago = neighbors.iter().min_by_key(|id| peers[id].round_trip.asked);
        for id in &neighbors {
            let Some(peer) = peers.get_mut(id) else {
                continue;
            };
            let may_have_queue = peer.round_trip.latest.is_none_or(|time| time > QUEUED);
            if Some(id) == longest_ago || peer.proof.has_sent_data || may_have_queue {
                let challenge = Message::Challenge(peer.round_trip.ask(cx.now));
                let frame = cx.encode(self.port, id.mac, cx.one_hop_header(id.server), challenge);
                let output = frame.map(|frame| Output::SendAsData(self.port, frame));
                cx.outputs.extend(output);
            }
        }
    }
}

#[test]
fn each_answer_is_timed_unless_it_is_stale_or_for_another_challenge() {
    let at = |millis| Time::from_micros(TIME_BITS) - Time::from_secs(2) + Time::from_millis(millis);
    let mut link = RoundTrip::default();
    // The clock in the nonces wraps while the last of these is on its way.
    let [first, second, third] = [0, 500, 1000].map(|millis| link.ask(at(millis)));
    let mut answer = |nonce, millis| {
        link.note_answer(nonce, at(millis));
        link.latest.map(|time| time.as_millis())
    };
    assert_eq!(answer(second & TIME_BITS, 1100), None);
    assert_eq!(answer(third + 1, 1100), None);
    assert_eq!(answer(second, 1200), Some(700));
    assert_eq!(answer(first, 1300), Some(700));
    assert_eq!(answer(second, 1400), Some(700));
    assert_eq!(answer(third, 2500), Some(1500));
}
