//! Finds cables that lose frames, and takes them out of use.
//!
//! Loss is measured passively on every link, all the time. A link is two cables and a switch, so
//! its loss names no culprit: it only makes both ends check their own cables with test frames.
//!
//! | file | job |
//! |---|---|
//! | [`meter`] | Measures the loss and the traffic on one link, by alternate marking (RFC 9341). |
//! | [`load`] | Watches a port for the signs of a full queue. |
//! | [`trains`] | Runs a check: sends trains of test frames, and answers those of others. |
//! | [`verdict`] | Holds the rule that tells a fault from congestion. |
//! | [`check`] | Concludes from a check whether this server's cable is at fault, or one link. |
//! | [`checking`] | Starts and ends the node's checks, and handles their frames. |
//! | [`cable`] | Decides when to check a cable, when it is lossy, and when to trust it again. |
//! | [`avoidance`] | Takes a faulty cable out of use, if traffic can go round it. |
//! | [`report`] | Makes the findings and the link reports that other servers get. |
//!
//! This file has the settings and the passive measurement. A link that carries no unicast frames
//! at all, or none of the full size, is found sooner, by [`proof`](super::neighbors::proof).

mod avoidance;
mod cable;
mod check;
mod checking;
mod load;
mod meter;
mod report;
mod trains;
mod verdict;

use std::time::Duration;

pub use avoidance::Avoidance;
pub use cable::CableHealth;
use dpillar_topology::Port;
use dpillar_wire::control::{CableLoss, Colour, FrameCounts, LossRate, Message};
pub use load::LoadMeter;
use meter::Circumstances;
pub use meter::LinkMeter;
pub use verdict::CheckVerdict;

use super::neighbors::peers::PeerId;
use super::{LinkSample, Node, Time, TrafficInput, next_multiple};

/// How often the data path's counters are read.
const READING_INTERVAL: Duration = Duration::from_millis(100);
/// The counts of a colour are sent at the first reading that is this long after its last frame.
const TIME_TO_ARRIVE: Duration = Duration::from_millis(150);
/// Each colour is used for a proof period, or for this time if that is shorter.
const LONGEST_COLOUR: Duration = Duration::from_secs(1);
/// A link that loses this share of the threshold starts a check.
const SUSPICION_SHARE: f64 = 0.25;
/// With [`REPLY_BURST`], the token bucket for replies to trains. A port answers 500 trains a
/// second, which is a dozen neighbours' checks at once.
pub const REPLY_PERIOD: Duration = Duration::from_millis(2);
pub const REPLY_BURST: u32 = 200;

/// The `loss` section of the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LossSettings {
    /// A cable that loses this much in either direction is lossy. With `None`, links are still
    /// measured, but this server never checks its cables.
    pub threshold: Option<LossRate>,
    /// A lossy cable counts as clean while it loses no more than this. `None` means a fifth of the
    /// threshold.
    pub clear_below: Option<LossRate>,
    /// How long a lossy cable must stay clean to be trusted again. Each relapse doubles that.
    pub clear_after: Duration,
    /// Whether traffic is routed round a lossy cable.
    pub avoid: bool,
}

/// The schedule of alternate marking: when the colour changes, and when the counters are read.
#[derive(Default)]
pub struct Marking {
    colour: Colour,
    next_reading: Time,
    next_colour: Time,
    /// When the counts of the previous colour are to be sent. `None` once they have been.
    counts_due: Option<Time>,
}

impl Default for LossSettings {
    fn default() -> Self {
        Self {
            threshold: Some(LossRate::per_million(10_000)),
            clear_below: None,
            clear_after: Duration::from_secs(30),
            avoid: true,
        }
    }
}

impl LossSettings {
    /// A lossy cable counts as clean while it loses no more than this.
    pub fn clear_below(&self) -> LossRate {
        let threshold = self.threshold.unwrap_or_default().fraction();
        self.clear_below.unwrap_or((threshold / 5.0).into())
    }

    /// The loss on a link, as a fraction, that starts a check.
    fn suspicion_threshold(&self) -> f64 {
        // The neighbour may check its cable even if this server does not.
        let threshold = self.threshold.or(Self::default().threshold);
        SUSPICION_SHARE * threshold.unwrap_or_default().fraction()
    }
}

impl Marking {
    /// Schedules the next reading, and changes the colour if that is due. Returns whether the
    /// present reading ends a period, so that the counts of the idle colour are to be sent.
    fn advance(&mut self, period: Duration, now: Time) -> bool {
        self.next_reading = next_multiple(now, READING_INTERVAL);
        let counts_are_due = self.counts_due.take_if(|due| now >= *due).is_some();
        // Counts that are sent too late would be compared once their colour is in use again.
        let is_in_time = now + 2 * READING_INTERVAL < self.next_colour;
        if now >= self.next_colour {
            self.colour = self.colour.other();
            self.next_colour = next_multiple(now, period);
            self.counts_due = Some(now + TIME_TO_ARRIVE);
        }
        counts_are_due && is_in_time
    }
}

impl Node {
    /// The colour that the data path is to give its frames from now on.
    pub fn colour(&self) -> Colour {
        self.marking.colour
    }

    /// Sets a NIC's line rate in bits a second. `None` if its driver does not know it.
    pub fn set_speed(&mut self, port: Port, speed: Option<u64>) {
        self.ports[port].load_meter.speed = speed;
    }

    /// Notes that a worker has not been reading, so that frames may have arrived uncounted.
    pub fn note_stuck_worker(&mut self, now: Time) {
        for port_state in &mut self.ports {
            port_state.load_meter.note_missed_frames(now);
        }
    }

    /// Whether a check is deciding if a cable is lossy, and needs to know of a stuck worker.
    pub fn is_checking(&self) -> bool {
        self.ports.iter().any(|it| it.cable.is_in_question())
    }

    /// Measures the load on each port and the loss on each link, as far as that is due. Call it
    /// before [`Self::tick`].
    pub fn measure_loss(&mut self, traffic: &impl TrafficInput, now: Time) {
        if self.has_left {
            return;
        }
        let is_reading = now >= self.marking.next_reading;
        for port_state in &mut self.ports {
            let meter = &mut port_state.load_meter;
            if is_reading || meter.wants_arrivals(now) {
                let sample = traffic.port(port_state.port);
                meter.sample_arrivals(sample.received_bytes, now);
                if is_reading {
                    meter.read(sample, now);
                }
            }
        }
        if !is_reading {
            return;
        }
        self.detect_stall(now);
        let period = self.settings.timers.proof_period().min(LONGEST_COLOUR);
        let ends_period = self.marking.advance(period, now);
        for port in Port::BOTH {
            for (seat, id) in self.ports[port].heard_neighbors() {
                self.read_link(port, id, &traffic.link(port, seat), ends_period, now);
            }
        }
    }

    /// Handles a neighbour's counts for the link, and suspects the cable if they show fresh loss.
    pub(super) fn receive_counts(
        &mut self,
        port: Port,
        from: PeerId,
        counts: FrameCounts,
        now: Time,
    ) {
        let port_state = &mut self.ports[port];
        let Some(meter) = port_state.peers.meter(from) else {
            return;
        };
        // The neighbour's threshold may be higher than this server's.
        let is_rising = counts.inbound_loss > meter.outbound_loss(now);
        let is_suspicious =
            counts.inbound_loss.fraction() >= self.settings.loss.suspicion_threshold();
        meter.note_counts(counts, now);
        if let Some(loss) = counts.blamed_loss {
            port_state.cable.note_blame((from, loss), now);
        }
        let is_blamed = counts.blamed_loss.is_some();
        if is_blamed || counts.fresh_loss || (is_rising && is_suspicious) {
            self.suspect(port, from, counts.lost_length, is_blamed, now);
        }
    }

    /// What one of this server's cables loses, if it is lossy. `None` for a cable that carries no
    /// link, since that is a worse fault and is reported as such.
    pub fn cable_loss(&self, port: Port) -> Option<CableLoss> {
        let port_state = &self.ports[port];
        let lossy = port_state.cable.lossy.as_ref()?;
        (!port_state.links.is_alone()).then_some(lossy.loss)
    }

    /// Gives a link's meter a reading. If that `ends_period`, also sends the neighbour the counts.
    fn read_link(
        &mut self,
        port: Port,
        id: PeerId,
        sample: &LinkSample,
        ends_period: bool,
        now: Time,
    ) {
        let port_state = &mut self.ports[port];
        let load_meter = &port_state.load_meter;
        let circumstances = Circumstances {
            is_incomplete: load_meter.is_missing_received(now),
            was_crowded: load_meter.was_crowded(now),
        };
        let Some(peer) = port_state.peers.verified.get_mut(&id) else {
            return;
        };
        // Data stands in for hellos only where a full queue accounts for their loss. Elsewhere they
        // are missed on a faulty link, or from a dead daemon whose kernel is about to stop too.
        if let Some(then) = peer.meter.received_since(sample, now)
            && (circumstances.was_crowded || port_state.cable.was_congested)
            && peer.meter.inbound_loss() > LossRate::NONE
        {
            peer.note_data_since(then);
        }
        let meter = &mut peer.meter;
        peer.proof.has_sent_data |= meter.has_sent(sample);
        let threshold = self.settings.loss.suspicion_threshold();
        let is_suspicious = meter.read(sample, circumstances, threshold, now);
        let (length, is_silent) = (meter.lost_length(now), meter.data.is_silent());
        if ends_period {
            let idle_colour = self.marking.colour.other();
            let is_incomplete = load_meter.is_dropping_sent(now);
            let blamed = port_state.cable.blamed(now);
            let blamed = blamed.and_then(|(neighbor, loss)| (neighbor == id).then_some(loss));
            let counts = meter.close_period(sample, idle_colour, is_incomplete, blamed, now);
            if let Some(counts) = counts.filter(|_| peer.hello.number.is_some()) {
                self.send_one_hop(port, id.mac, id.server, Message::Counts(counts));
            }
        }
        if is_suspicious {
            self.suspect(port, id, length, is_silent, now);
            if self.ports[port].cable.wants_check(now).is_some() {
                self.alert(port, id, None, now);
            }
        }
    }
}
