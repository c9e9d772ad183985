//! Keeps the neighbours whose hellos wait behind data.
//!
//! A long FIFO that fills can hold hellos and answers back for longer than the hold time, and lose
//! nothing. So on a crowded port an overdue neighbour is kept while its data arrives, at half its
//! earlier rate or more. A cable that begins to lose nearly every hello loses the data too.
//!
//! The queue may be the switch's, towards this port, where the hellos of the other neighbours wait
//! as well. So those are kept meanwhile, unless some neighbour has lost them.
//!
//! Each reprieve is short, because the kernel path of a dead daemon forwards for a hold time more.

use dpillar_forwarding::Time;
use dpillar_topology::Seat;

use super::peers::{FIRST_POLL, Peer, PeerId};
use super::port::PortNeighbors;

/// The length of one reprieve, as a share of the neighbour's hold time.
const REPRIEVE: f32 = 0.1;
/// A neighbour is kept on the evidence of others for this many hold times at most, since all the
/// ports of an overloaded switch could wait for each other's word of its death.
const HOLDS_WITHOUT_DATA: u32 = 5;
/// Data that overtakes hellos is evidence of a backlog until their sender can be overdue again, and
/// for this many times as long as it has been overdue. One lost hello thus counts for little.
const EVIDENCE_FACTOR: u32 = 10;

/// The data frames that have come from one neighbour.
#[derive(Clone, Copy)]
pub struct Arrivals {
    pub total: u64,
    /// Those of the last whole second.
    pub per_second: u64,
}

/// What a neighbour's data has done while its hellos were overdue.
#[derive(Default)]
pub struct OverdueData {
    /// The first look since it was last overdue: when that was, and the total of frames then.
    first_look: Option<(Time, u64)>,
    /// The total at the last look.
    total: u64,
    /// Until when its data counts as evidence of a backlog.
    evidence_until: Time,
}

impl OverdueData {
    /// Whether data has arrived since the last look, and has kept up since the first.
    fn is_flowing(&mut self, arrivals: Arrivals, overdue_at: Time, now: Time) -> bool {
        self.first_look.take_if(|(at, _)| *at < overdue_at);
        let (since, before) = *self.first_look.get_or_insert((now, arrivals.total));
        let usual = arrivals.per_second as f64 * (now - since).as_secs_f64();
        let has_risen = std::mem::replace(&mut self.total, arrivals.total) < arrivals.total;
        has_risen && arrivals.total.saturating_sub(before) as f64 > usual / 2.0
    }
}

impl PortNeighbors {
    /// Looks at the data of the overdue neighbours, whose polls keep this being called.
    pub(super) fn allow_for_backlog(
        &mut self,
        arrivals: impl Fn(Seat, PeerId) -> Arrivals,
        now: Time,
    ) {
        let mut silent = Vec::new();
        let links = self.links.iter();
        for (seat, id) in links.filter_map(|(seat, link)| Some((seat, link.peer?))) {
            let peer = self.peers.verified.get_mut(&id);
            let Some(peer) = peer.filter(|peer| now >= overdue_at(peer)) else {
                continue;
            };
            let (hold, overdue_at) = (peer.hello.hold, overdue_at(peer));
            if peer.overdue.is_flowing(arrivals(seat, id), overdue_at, now) {
                let life = hold.mul_f32(FIRST_POLL) + (now - overdue_at) * EVIDENCE_FACTOR;
                let until = now + life.min(hold * HOLDS_WITHOUT_DATA);
                peer.overdue.evidence_until = peer.overdue.evidence_until.max(until);
                peer.keep_until(now + hold.mul_f32(REPRIEVE));
            } else if now < peer.heard + hold * HOLDS_WITHOUT_DATA {
                silent.push((seat, id));
            }
        }
        for (seat, id) in silent {
            let others = || self.linked_peers().filter(|(other, _)| *other != id);
            if others().any(|(_, other)| now < other.overdue.evidence_until)
                && others().all(|(_, other)| other.hello.reaches.contains(seat))
                && let Some(peer) = self.peers.verified.get_mut(&id)
            {
                peer.keep_until(now + peer.hello.hold.mul_f32(REPRIEVE));
            }
        }
    }
}

fn overdue_at(peer: &Peer) -> Time {
    peer.heard + peer.hello.hold.mul_f32(FIRST_POLL)
}
