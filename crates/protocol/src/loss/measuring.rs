//! The passive measurement: marks data frames in alternate colours, reads the data path's counters,
//! and exchanges them with each neighbour.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_wire::Colour;
use dpillar_wire::control::{FrameCounts, LossRate, Message};

use super::cable::Suspicion;
use super::meter::Circumstances;
use super::port::PortLoss;
use crate::context::Context;
use crate::faults::map::FaultMap;
use crate::neighbors::{DataSeen, FoldState, PeerId, PortNeighbors};
use crate::timer::next_multiple;
use crate::traffic::LinkSample;

/// How often the data path's counters are read.
pub const READING_INTERVAL: Duration = Duration::from_millis(100);
/// The counts of a colour are sent at the first reading that is this long after its last frame.
const TIME_TO_ARRIVE: Duration = Duration::from_millis(150);
/// Each colour is used for a proof period, or for this time if that is shorter.
const LONGEST_COLOUR: Duration = Duration::from_secs(1);

/// The schedule of alternate marking: when the colour changes, and when the counters are read.
#[derive(Default)]
pub struct Marking {
    pub colour: Colour,
    pub next_reading: Time,
    next_colour: Time,
    /// When the counts of the previous colour are to be sent. `None` once they have been.
    counts_due: Option<Time>,
}

/// Where a reading falls in the schedule of marking.
#[derive(Clone, Copy)]
pub struct Period {
    /// The colour in use from now on.
    pub colour: Colour,
    /// Whether the counts of the other colour are to be sent.
    pub has_ended: bool,
}

impl Marking {
    /// Schedules the next reading, and changes the colour if that is due. Returns whether the
    /// present reading ends a period, so that the counts of the idle colour are to be sent.
    pub fn advance(&mut self, proof_period: Duration, now: Time) -> bool {
        self.next_reading = next_multiple(now, READING_INTERVAL);
        let counts_are_due = self.counts_due.take_if(|due| now >= *due).is_some();
        // Counts that are sent too late would be compared once their colour is in use again.
        let is_in_time = now + 2 * READING_INTERVAL < self.next_colour;
        if now >= self.next_colour {
            self.colour = self.colour.other();
            self.next_colour = next_multiple(now, proof_period.min(LONGEST_COLOUR));
            self.counts_due = Some(now + TIME_TO_ARRIVE);
        }
        counts_are_due && is_in_time
    }
}

impl PortLoss {
    /// Gives a link's meter a reading. If a period has ended, also sends the neighbour the counts.
    pub fn read_link(
        &mut self,
        cx: &mut Context,
        heard: &PortNeighbors,
        faults: &FaultMap,
        id: PeerId,
        sample: &LinkSample,
        period: Period,
    ) -> Option<DataSeen> {
        let now = cx.now;
        let circumstances = Circumstances {
            is_incomplete: self.load.is_missing_received(now),
            was_crowded: self.load.was_crowded(now),
        };
        let meter = self.meters.get_mut(id)?;
        // Data stands in for a whole hold time only where a full queue accounts for lost hellos.
        // Elsewhere they are missed on a faulty link, or from a dead daemon whose kernel is about
        // to stop too.
        let stands_in = (circumstances.was_crowded || self.cable.was_congested)
            && meter.inbound_loss() > LossRate::NONE;
        let queue_loss = if stands_in {
            meter.inbound_loss()
        } else {
            LossRate::NONE
        };
        let seen = DataSeen {
            port: heard.port,
            peer: id,
            alive_since: meter.received_since(sample, now).filter(|_| stands_in),
            time_lost: READING_INTERVAL.mul_f64(queue_loss.fraction()),
            was_sent: meter.has_sent(sample),
        };
        let threshold = cx.settings.loss.suspicion_threshold();
        let is_suspicious = meter.read(sample, circumstances, threshold, now);
        let (length, is_silent) = (meter.lost_length(now), meter.data.is_silent());
        if heard.peers.verified[&id].folding.state == FoldState::Folded {
            meter.note_folding(period.colour);
        }
        if period.has_ended {
            let colour = period.colour.other();
            let is_incomplete = self.load.is_dropping_sent(now);
            let blamed = self.cable.blamed(now);
            let blamed = blamed.and_then(|(neighbor, loss)| (neighbor == id).then_some(loss));
            if let Some(counts) = meter.close_period(sample, colour, is_incomplete, blamed, now) {
                cx.send_one_hop(heard.port, id.mac, id.server, Message::Counts(counts));
            }
        }
        if is_suspicious {
            self.suspect(heard, faults, Suspicion::of(id, length, now), is_silent);
            if self.cable.wants_check(now).is_some() {
                self.alert(cx, heard.port, id, None);
            }
        }
        Some(seen)
    }

    /// Handles a neighbour's counts for the link, and suspects the cable if they show fresh loss.
    pub fn receive_counts(
        &mut self,
        cx: &Context,
        heard: &PortNeighbors,
        faults: &FaultMap,
        from: PeerId,
        counts: FrameCounts,
    ) {
        let Some(meter) = self.meters.get_mut(from) else {
            return;
        };
        // The neighbour's threshold may be higher than this server's.
        let is_rising = counts.inbound_loss > meter.outbound_loss(cx.now);
        let is_suspicious =
            counts.inbound_loss.fraction() >= cx.settings.loss.suspicion_threshold();
        meter.note_counts(counts, cx.now);
        if let Some(loss) = counts.blamed_loss {
            self.cable.note_blame((from, loss), cx.now);
        }
        let is_blamed = counts.blamed_loss.is_some();
        if is_blamed || counts.fresh_loss || (is_rising && is_suspicious) {
            let suspicion = Suspicion::of(from, counts.lost_length, cx.now);
            self.suspect(heard, faults, suspicion, is_blamed);
        }
    }
}
