//! Finds cables that lose frames, and takes them out of use.
//!
//! Loss is measured passively on every link, all the time. A link is two cables and a switch, so
//! its loss names no culprit: it only makes both ends check their own cables with test frames.
//!
//! | file | job |
//! |---|---|
//! | [`meter`] | Measures the loss and the traffic on one link, by alternate marking (RFC 9341). |
//! | [`load`] | Says how loaded a port is, and so whether congestion could explain a loss. |
//! | [`trains`] | Runs a check: sends trains of test frames, and answers those of others. |
//! | [`verdict`] | Decides from a check whose cable loses frames, or whether it was congestion. |
//! | [`cable`] | Decides when to check a cable, when it is lossy, and when to trust it again. |
//! | [`avoidance`] | Takes a lossy cable out of use, if traffic can go round it. |
//! | [`report`] | Makes the findings and the link reports that other servers get. |
//!
//! This file has the settings, and drives the others from the node's clock and from its frames.

mod avoidance;
mod cable;
mod load;
mod meter;
mod report;
mod trains;
mod verdict;
#[cfg(test)]
mod verdict_tests;

use std::time::Duration;

pub use avoidance::Avoidance;
pub use cable::CableHealth;
pub use load::LoadMeter;
pub use meter::LinkMeter;
use trains::CableCheck;
pub use verdict::CheckVerdict;

use super::neighbors::peers::PeerId;
use super::{LinkSample, Node, Output, Time, TrafficInput, next_multiple, random_u64};
use crate::forwarding::DropReason;
use crate::topology::Port;
use crate::wire::control::{
    CableLoss, Colour, FrameCounts, LossRate, Message, TRAIN_LENGTH, TrainFrame, TrainReply,
};

/// How often the data path's counters are read. It is also the time that frames of the previous
/// colour are given to arrive.
const READING_INTERVAL: Duration = Duration::from_millis(200);
/// How long each colour is used.
const COLOUR_PERIOD: Duration = Duration::from_secs(1);
/// A link that loses this share of the threshold starts a check.
const SUSPICION_SHARE: f64 = 0.25;
/// The most neighbours that one check uses.
const MAX_PARTNERS: usize = 3;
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
    /// present reading ends a second, so that the counts of the idle colour are to be sent.
    fn advance(&mut self, now: Time) -> bool {
        self.next_reading = next_multiple(now, READING_INTERVAL);
        let counts_are_due = self.counts_due.take_if(|due| now >= *due).is_some();
        // Counts that are sent too late would be compared once their colour is in use again.
        let is_in_time = now + 2 * READING_INTERVAL < self.next_colour;
        if now >= self.next_colour {
            self.colour = self.colour.other();
            self.next_colour = next_multiple(now, COLOUR_PERIOD);
            self.counts_due = Some(now + READING_INTERVAL / 2);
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
        self.ports[port.index()].load_meter.speed = speed;
    }

    /// Notes that a NIC has dropped frames for want of room in its receive ring.
    pub fn note_nic_overflow(&mut self, port: Port, now: Time) {
        self.ports[port.index()].load_meter.note_overflow(now);
    }

    /// Measures the loss on each link, if that is due. Call it before [`Self::tick`].
    pub fn measure_loss(&mut self, traffic: &impl TrafficInput, now: Time) {
        if self.has_left || now < self.marking.next_reading {
            return;
        }
        self.detect_stall(now);
        let ends_second = self.marking.advance(now);
        for port in Port::BOTH {
            self.ports[port.index()]
                .load_meter
                .read(traffic.port(port), now);
            for (seat, id) in self.ports[port.index()].linked_neighbors() {
                self.read_link(port, id, &traffic.link(port, seat), ends_second, now);
            }
            self.update_data_loss(port, now);
        }
    }

    /// Advances the checks of both cables, and decides whether to avoid each. Returns when to be
    /// called again.
    pub(super) fn maintain_cables(&mut self, now: Time) -> Time {
        let mut deadline = next_multiple(now, READING_INTERVAL);
        for port in Port::BOTH {
            self.conclude_check(port, now);
            self.begin_check(port, now);
            self.send_train(port, now);
        }
        for port in Port::BOTH {
            self.decide_avoidance(port, now);
            let port_state = &self.ports[port.index()];
            let train = port_state
                .cable
                .check
                .as_ref()
                .map(|check| check.next_train);
            let avoidance = port_state.avoidance.due.filter(|&due| due > now);
            deadline = train.into_iter().chain(avoidance).fold(deadline, Time::min);
        }
        deadline
    }

    /// Handles a neighbour's counts for the link, and suspects the cable if they show fresh loss.
    pub(super) fn receive_counts(
        &mut self,
        port: Port,
        from: PeerId,
        counts: FrameCounts,
        now: Time,
    ) {
        let Some(meter) = self.ports[port.index()].peers.meter(from) else {
            return;
        };
        // The neighbour's threshold may be higher than this server's.
        let is_rising = counts.inbound_loss > meter.outbound_loss(now);
        let is_suspicious =
            counts.inbound_loss.fraction() >= self.settings.loss.suspicion_threshold();
        meter.note_counts(counts, now);
        if counts.fresh_loss || (is_rising && is_suspicious) {
            self.suspect(port, from, now);
        }
    }

    /// Handles a test frame: a reply goes to this server's own check, and a request is answered.
    pub(super) fn receive_train(&mut self, port: Port, from: PeerId, frame: TrainFrame, now: Time) {
        let port_state = &mut self.ports[port.index()];
        let load = port_state.load_meter.load;
        if let Some(reply) = frame.reply {
            if let Some(check) = &mut port_state.cable.check {
                check.note_reply(from, &frame, reply, load, now);
            }
            return;
        }
        let meter = port_state.peers.meter(from);
        let Some(arrived) = meter.and_then(|meter| meter.reflector.note_request(&frame)) else {
            return;
        };
        if !port_state.train_replies.allow(now) {
            self.outputs.push(Output::Dropped(DropReason::RateLimited));
            return;
        }
        let reply = TrainFrame {
            padded_to: frame.padded_to.min(self.ports[port.index()].common_mtu()),
            reply: Some(TrainReply { arrived, load }),
            ..frame
        };
        self.send_whole_train(port, from, reply);
    }

    /// What one of this server's cables loses, if it is lossy. `None` for a cable that carries no
    /// link, since that is a worse fault and is reported as such.
    pub fn cable_loss(&self, port: Port) -> Option<CableLoss> {
        let port_state = &self.ports[port.index()];
        let lossy = port_state.cable.lossy.as_ref()?;
        (!port_state.links.is_alone()).then_some(lossy.loss)
    }

    /// Gives a link's meter a reading. If that `ends_second`, also sends the neighbour the counts.
    fn read_link(
        &mut self,
        port: Port,
        id: PeerId,
        sample: &LinkSample,
        ends_second: bool,
        now: Time,
    ) {
        let port_state = &mut self.ports[port.index()];
        let is_missing_received = port_state.load_meter.is_missing_received(now);
        let is_dropping_sent = port_state.load_meter.is_dropping_sent(now);
        let neighbor_measures = port_state.peers.measures_loss(id);
        let Some(meter) = port_state.peers.meter(id) else {
            return;
        };
        let threshold = self.settings.loss.suspicion_threshold();
        let is_suspicious = meter.read(sample, is_missing_received, threshold, now);
        if ends_second {
            let idle_colour = self.marking.colour.other();
            let counts = meter.close_second(sample, idle_colour, is_dropping_sent, now);
            if neighbor_measures && let Some(counts) = counts {
                self.send_one_hop(port, id.mac, id.server, Message::Counts(counts));
            }
        }
        if is_suspicious {
            self.suspect(port, id, now);
        }
    }

    /// Gives a port's check, if one is running, the share of the port's data that is being lost.
    fn update_data_loss(&mut self, port: Port, now: Time) {
        let port_state = &mut self.ports[port.index()];
        let Some(check) = &mut port_state.cable.check else {
            return;
        };
        let meters = || port_state.peers.verified.values().map(|peer| &peer.meter);
        let outbound = meters().map(|meter| (meter.rates.frames_sent, meter.outbound_loss(now)));
        let inbound = meters().map(|meter| (meter.rates.frames_received, meter.inbound_loss()));
        check.outbound.data_loss = weighted_loss(outbound);
        check.inbound.data_loss = weighted_loss(inbound);
    }

    /// Notes that the link to a neighbour has lost frames, unless that neighbour's own cable is
    /// known to explain it.
    fn suspect(&mut self, port: Port, neighbor: PeerId, now: Time) {
        if !self.has_proven_lossy(port, neighbor) {
            self.ports[port.index()].cable.suspect(now);
        }
    }

    /// Whether a neighbour has shown, with several partners, that its cable to a port's switch is
    /// lossy.
    fn has_proven_lossy(&self, port: Port, neighbor: PeerId) -> bool {
        let Some(peer) = self.ports[port.index()].peers.verified.get(&neighbor) else {
            return false;
        };
        match self.faults.cable_loss(neighbor.server, peer.hello.port) {
            Some(loss) => loss.only_partner.is_none(),
            None => self.faults.is_lossy(neighbor.server, peer.hello.port),
        }
    }

    /// Ends a port's check if it has reached a verdict, and reports what follows from that.
    fn conclude_check(&mut self, port: Port, now: Time) {
        let cable = &mut self.ports[port.index()].cable;
        let was_lossy = cable.lossy.is_some();
        if let Some(verdict) = cable.conclude(&self.settings.loss, now) {
            self.outputs.push(Output::Checked(port, verdict));
        }
        if was_lossy && cable.lossy.is_none() {
            self.outputs.push(Output::CableCleared(port));
        }
    }

    /// Begins a check of a port's cable, if one is wanted. Its partners are drawn at random, so
    /// that the checks on one switch spread over its servers.
    fn begin_check(&mut self, port: Port, now: Time) {
        if self.settings.loss.threshold.is_none() {
            return;
        }
        let Some(gap) = self.ports[port.index()].cable.wants_check(now) else {
            return;
        };
        let mut partners = self.possible_partners(port);
        let cable = &mut self.ports[port.index()].cable;
        if partners.is_empty() {
            cable.note_untestable(now);
            return;
        }
        let mut random = fastrand::Rng::with_seed(random_u64(&mut self.random));
        random.shuffle(&mut partners);
        partners.truncate(MAX_PARTNERS);
        cable.check = Some(CableCheck::new(random.u32(..), &partners, gap, now));
    }

    /// The neighbours that a port's cable can be checked with: those that can answer trains, and
    /// whose own cables are not lossy.
    fn possible_partners(&self, port: Port) -> Vec<PeerId> {
        let port_state = &self.ports[port.index()];
        let (lossy, clean): (Vec<_>, Vec<_>) = port_state
            .linked_neighbors()
            .into_iter()
            .map(|(_, id)| id)
            .filter(|&id| port_state.peers.measures_loss(id))
            .partition(|&id| self.has_proven_lossy(port, id));
        // Loss with a lossy neighbour proves nothing, but its absence clears both cables.
        if clean.is_empty() && port_state.cable.lossy.is_some() {
            lossy
        } else {
            clean
        }
    }

    /// Sends the next train of a port's check, if one is due.
    fn send_train(&mut self, port: Port, now: Time) {
        let port_state = &mut self.ports[port.index()];
        // Most ticks have no check, and are spared the search for the MTU.
        if port_state.cable.check.is_none() {
            return;
        }
        let mtu = port_state.common_mtu();
        if let Some(check) = &mut port_state.cable.check
            && let Some((partner, frame)) = check.due_train(mtu, now)
        {
            self.send_whole_train(port, partner, frame);
        }
    }

    /// Sends the frames of one train back to back. They differ from `frame` only in position.
    fn send_whole_train(&mut self, port: Port, to: PeerId, frame: TrainFrame) {
        for position in 0..TRAIN_LENGTH {
            let message = Message::Train(TrainFrame { position, ..frame });
            self.send_one_hop(port, to.mac, to.server, message);
        }
    }
}

/// The mean loss of several links, each given with its frames a second and weighted by them.
fn weighted_loss(links: impl Iterator<Item = (u64, LossRate)>) -> LossRate {
    let mut frames = 0.0;
    let mut lost = 0.0;
    for (rate, loss) in links {
        frames += rate as f64;
        lost += rate as f64 * loss.fraction();
    }
    LossRate::from(lost / f64::max(frames, 1.0))
}
