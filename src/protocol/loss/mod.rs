//! Finds cables that lose frames, and takes them out of use.
//!
//! Every link is measured all the time ([`meter`]). Loss on a link makes both its ends check their
//! own cables with test frames ([`trains`]), which show whose cable it is and whether it was only
//! congestion ([`verdict`]). The owner of a lossy cable names it to the fabric ([`cable`]), and has
//! traffic go round it if it can ([`avoidance`]).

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
pub use cable::Cable;
pub use load::LoadMeter;
pub use meter::Meter;
use trains::Check;
pub use verdict::Verdict;

use super::neighbors::peers::PeerId;
use super::{LinkSample, TrafficInput};
use super::{Node, Output, Time, draw, next_multiple};
use crate::forwarding::DropReason;
use crate::topology::Port;
use crate::wire::control::{
    CableLoss, Colour, Counts, LossRate, Message, TRAIN_LENGTH, TrainFrame, TrainReply,
};

/// How often the counters are read. It is also the time that frames of the last colour are given
/// to arrive.
const READING_GAP: Duration = Duration::from_millis(200);
/// How long each colour is used.
const COLOUR_PERIOD: Duration = Duration::from_secs(1);
/// Loss of this share of the threshold on a link starts a check.
const WORRYING_SHARE: f64 = 0.25;
/// The most neighbours that one check uses.
const PARTNERS: usize = 3;
/// A port answers 500 trains a second, which is a dozen neighbours' checks at once.
pub const REPLY_PERIOD: Duration = Duration::from_millis(2);
pub const REPLY_BURST: u32 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LossSettings {
    /// A cable that loses this much in either direction is lossy. With `None`, links are still
    /// measured, but this server never checks its cables.
    pub threshold: Option<LossRate>,
    /// `None` is a fifth of the threshold.
    pub clear_below: Option<LossRate>,
    pub clear_after: Duration,
    pub avoid: bool,
}

/// When the colour changes, and the counters are read.
#[derive(Default)]
pub struct Marking {
    colour: Colour,
    next_reading: Time,
    next_colour: Time,
    /// When the counts of the colour before are to be sent, if they have not been yet.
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
        let usual = || (self.threshold.unwrap_or_default().fraction() / 5.0).into();
        self.clear_below.unwrap_or_else(usual)
    }

    fn worrying(&self) -> f64 {
        // The neighbour may check its cable even if this server does not.
        let threshold = self.threshold.or(Self::default().threshold);
        WORRYING_SHARE * threshold.unwrap_or_default().fraction()
    }
}

impl Node {
    /// The colour that the data path is to give its frames from now on.
    pub fn colour(&self) -> Colour {
        self.marking.colour
    }

    /// Says how many bits a second a NIC's link carries, if its driver knows.
    pub fn set_speed(&mut self, port: Port, speed: Option<u64>) {
        self.ports[port.index()].load_meter.speed = speed;
    }

    /// Says that a NIC has dropped frames for want of room in its receive ring.
    pub fn note_nic_overflow(&mut self, port: Port, now: Time) {
        self.ports[port.index()].load_meter.note_overflow(now);
    }

    /// Measures the loss on each link, if that is due. Call it before [`Self::tick`].
    pub fn measure_loss(&mut self, traffic: &impl TrafficInput, now: Time) {
        if self.left || now < self.marking.next_reading {
            return;
        }
        self.notice_stall(now);
        let marking = &mut self.marking;
        marking.next_reading = next_multiple(now, READING_GAP);
        // Counts that are sent too late would be compared once their colour is in use again.
        let ends_second = marking.counts_due.take_if(|due| now >= *due).is_some()
            && now + 2 * READING_GAP < marking.next_colour;
        if now >= marking.next_colour {
            marking.colour = marking.colour.other();
            marking.next_colour = next_multiple(now, COLOUR_PERIOD);
            marking.counts_due = Some(now + READING_GAP / 2);
        }
        for port in Port::BOTH {
            self.ports[port.index()]
                .load_meter
                .read(traffic.port(port), now);
            for (seat, id) in self.ports[port.index()].linked_neighbors() {
                self.read_link(port, id, &traffic.link(port, seat), ends_second, now);
            }
            self.weigh_data_loss(port, now);
        }
    }

    /// Carries the checks of the cables on. Returns when there is next something to do.
    pub(super) fn look_after_cables(&mut self, now: Time) -> Time {
        let mut deadline = next_multiple(now, READING_GAP);
        for port in Port::BOTH {
            self.conclude_check(port, now);
            self.begin_check(port, now);
            self.send_train(port, now);
        }
        for port in Port::BOTH {
            self.decide_avoidance(port, now);
            let port_state = &self.ports[port.index()];
            let train = port_state.cable.check.as_ref().map(|it| it.next_train);
            let avoidance = port_state.avoidance.due.filter(|&due| due > now);
            deadline = train.into_iter().chain(avoidance).fold(deadline, Time::min);
        }
        deadline
    }

    pub(super) fn take_counts(&mut self, port: Port, from: PeerId, counts: Counts, now: Time) {
        let Some(meter) = self.ports[port.index()].peers.meter(from) else {
            return;
        };
        // The neighbour's threshold may be higher than this server's.
        let is_rising = counts.inbound_loss > meter.outbound_loss(now);
        let is_worrying = counts.inbound_loss.fraction() >= self.settings.loss.worrying();
        meter.note_counts(counts, now);
        if counts.fresh_loss || (is_rising && is_worrying) {
            self.suspect(port, from, now);
        }
    }

    pub(super) fn take_train(&mut self, port: Port, from: PeerId, frame: TrainFrame, now: Time) {
        let port_state = &mut self.ports[port.index()];
        let load = port_state.load_meter.load;
        if let Some(reply) = frame.reply {
            if let Some(check) = &mut port_state.cable.check {
                check.note_reply(from, &frame, reply, load, now);
            }
            return;
        }
        let meter = port_state.peers.meter(from);
        let Some(arrived) = meter.and_then(|it| it.reflector.note_request(&frame)) else {
            return;
        };
        if !port_state.train_replies.allow(now) {
            return self.outputs.push(Output::Dropped(DropReason::RateLimited));
        }
        let reply = TrainFrame {
            padded_to: frame.padded_to.min(self.ports[port.index()].common_mtu()),
            reply: Some(TrainReply { arrived, load }),
            ..frame
        };
        self.send_whole_train(port, from, reply);
    }

    /// What a cable of this server's loses, if it is lossy. One that has no link is a worse fault,
    /// and is reported as that.
    pub fn cable_loss(&self, port: Port) -> Option<CableLoss> {
        let port_state = &self.ports[port.index()];
        let lossy = port_state.cable.lossy.as_ref();
        Some(lossy.filter(|_| !port_state.links.is_alone())?.loss)
    }

    fn read_link(
        &mut self,
        port: Port,
        id: PeerId,
        counters: &LinkSample,
        ends_second: bool,
        now: Time,
    ) {
        let port_state = &mut self.ports[port.index()];
        let (load_meter, measures) = (&port_state.load_meter, port_state.peers.measures_loss(id));
        let Some(meter) = port_state.peers.meter(id) else {
            return;
        };
        let worrying = self.settings.loss.worrying();
        let is_worrying = meter.read(counters, load_meter.is_missing_received(now), worrying, now);
        let resting = self.marking.colour.other();
        let close = || meter.close_second(counters, resting, load_meter.is_dropping_sent(now), now);
        if let Some(counts) = ends_second.then(close).flatten().filter(|_| measures) {
            self.tell(port, id.mac, id.server, Message::Counts(counts));
        }
        if is_worrying {
            self.suspect(port, id, now);
        }
    }

    /// Tells a check what share of the port's data is lost: its links' figures, weighted by their
    /// traffic.
    fn weigh_data_loss(&mut self, port: Port, now: Time) {
        let port_state = &mut self.ports[port.index()];
        let Some(check) = &mut port_state.cable.check else {
            return;
        };
        let mean = |of_link: &dyn Fn(&Meter) -> (u64, LossRate)| {
            let (mut frames, mut lost) = (0.0, 0.0);
            for (rate, loss) in port_state
                .peers
                .verified
                .values()
                .map(|it| of_link(&it.meter))
            {
                frames += rate as f64;
                lost += rate as f64 * loss.fraction();
            }
            LossRate::from(lost / f64::max(frames, 1.0))
        };
        check.outbound.data_loss = mean(&|it| (it.rates.frames_sent, it.outbound_loss(now)));
        check.inbound.data_loss = mean(&|it| (it.rates.frames_received, it.inbound_loss()));
    }

    /// The link to a neighbour has lost frames.
    fn suspect(&mut self, port: Port, neighbor: PeerId, now: Time) {
        if !self.has_proven_lossy(port, neighbor) {
            self.ports[port.index()].cable.suspect(now);
        }
    }

    /// Whether a neighbour has shown, with several partners, that its cable to a port's switch is
    /// lossy.
    fn has_proven_lossy(&self, port: Port, neighbor: PeerId) -> bool {
        let peer = self.ports[port.index()].peers.verified.get(&neighbor);
        peer.is_some_and(|peer| {
            let (server, port) = (neighbor.server, peer.hello.port);
            match self.faults.cable_loss(server, port) {
                Some(loss) => loss.only_partner.is_none(),
                None => self.faults.is_lossy(server, port),
            }
        })
    }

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

    /// Partners are drawn at random, so that the checks on one switch spread over its servers.
    fn begin_check(&mut self, port: Port, now: Time) {
        let port_state = &self.ports[port.index()];
        let wanted = port_state.cable.wants_check(now);
        let Some(gap) = wanted.filter(|_| self.settings.loss.threshold.is_some()) else {
            return;
        };
        let neighbors = port_state.linked_neighbors().into_iter().map(|it| it.1);
        let neighbors = neighbors.filter(|&id| port_state.peers.measures_loss(id));
        let (lossy, mut partners): (Vec<_>, Vec<_>) =
            neighbors.partition(|&id| self.has_proven_lossy(port, id));
        // Loss with a lossy neighbour proves nothing, but its absence clears both cables.
        if partners.is_empty() && port_state.cable.lossy.is_some() {
            partners = lossy;
        }
        let cable = &mut self.ports[port.index()].cable;
        if partners.is_empty() {
            return cable.note_untestable(now);
        }
        let mut random = fastrand::Rng::with_seed(draw(&mut self.random));
        random.shuffle(&mut partners);
        partners.truncate(PARTNERS);
        cable.check = Some(Check::new(random.u32(..), &partners, gap, now));
    }

    fn send_train(&mut self, port: Port, now: Time) {
        if self.ports[port.index()].cable.check.is_none() {
            return;
        }
        let length = self.ports[port.index()].common_mtu();
        let check = self.ports[port.index()].cable.check.as_mut();
        if let Some((partner, frame)) = check.and_then(|it| it.due_train(length, now)) {
            self.send_whole_train(port, partner, frame);
        }
    }

    fn send_whole_train(&mut self, port: Port, to: PeerId, frame: TrainFrame) {
        for position in 0..TRAIN_LENGTH {
            let message = Message::Train(TrainFrame { position, ..frame });
            self.tell(port, to.mac, to.server, message);
        }
    }
}
