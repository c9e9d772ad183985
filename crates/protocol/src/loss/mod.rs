//! Finds cables that lose frames, and takes them out of use.
//!
//! Loss is measured passively on every link, all the time. A link is two cables and a switch, so
//! its loss names no culprit: it only makes both ends check their own cables with test frames.
//!
//! | file | job |
//! |---|---|
//! | `mod.rs` | What the node calls, and what others may read. |
//! | `measuring.rs`, `meter.rs` | Measure each link's loss and traffic, by alternate marking (RFC 9341). |
//! | `load.rs` | Watches a port for the signs of a full queue. |
//! | `port.rs` | Starts and ends a port's checks, and handles their frames. |
//! | `trains.rs` | Runs a check: sends trains of test frames, and answers those of others. |
//! | `verdict.rs` | Holds the rule that tells a fault from congestion. |
//! | `check.rs` | Concludes from a check whether this server's cable is at fault, or one link. |
//! | `cable.rs` | Decides when to check a cable, when it is lossy, and when to trust it again. |
//! | `avoidance.rs` | Takes a faulty cable out of use, if traffic can go round it. |
//! | `report.rs` | Makes the link reports that other servers get. |
//!
//! A link that carries no unicast frames at all, or none of the full size, is found sooner, by the
//! proofs in [`neighbors`](crate::neighbors).

mod avoidance;
mod cable;
mod check;
mod load;
mod measuring;
mod meter;
mod port;
mod report;
mod trains;
mod verdict;

use avoidance::{Avoidance, Surroundings};
use dpillar_forwarding::Time;
use dpillar_routing::Router;
use dpillar_topology::{PerPort, Port, SeatSet};
use dpillar_wire::Colour;
use dpillar_wire::control::{CableLoss, Finding, Hello, LinkReport, NicName, Symptom};
use measuring::{Marking, Period, READING_INTERVAL};
pub use meter::LinkMeter;
use port::PortLoss;

use crate::context::Context;
use crate::faults::map::FaultMap;
use crate::neighbors::{DataSeen, IPV6_NIC_MTU, Neighbors, Nic, PeerId, PortNeighbors};
use crate::settings::Settings;
use crate::timer::{Timer, next_multiple};
use crate::traffic::TrafficInput;

/// What this server knows of the loss on its links and cables, and which cables it avoids.
#[derive(Default)]
pub struct Loss {
    marking: Marking,
    ports: PerPort<PortLoss>,
    avoidance: Avoidance,
}

impl Loss {
    /// The measurements of the link to a verified peer.
    pub fn meter(&self, port: Port, peer: PeerId) -> Option<&LinkMeter> {
        self.ports[port].meters.get(peer)
    }

    /// What a port's cable loses, if it is lossy. `None` for a cable that carries no link, since
    /// that is a worse fault and is reported as such.
    pub fn cable_loss(&self, heard: &PortNeighbors) -> Option<CableLoss> {
        let lossy = self.ports[heard.port].cable.lossy.as_ref()?;
        (!heard.links.is_alone()).then_some(lossy.loss)
    }

    /// Whether a port's cable is out of use, or will be in a moment.
    pub fn is_to_be_avoided(&self, port: Port) -> bool {
        self.avoidance.is_planned(port)
    }

    /// The reason for which data keeps off a port's cable now, if it does.
    pub(crate) fn avoided_for(&self, heard: &PortNeighbors) -> Option<Symptom> {
        let is_small = heard.nic.is_some_and(|nic| nic.mtu < IPV6_NIC_MTU);
        let reason = if is_small && self.ports[heard.port].cable.lossy.is_none() {
            Symptom::SMALL_NIC
        } else {
            Symptom::LOSSY
        };
        self.avoidance.is_in_force(heard.port).then_some(reason)
    }

    /// The seats that a port may send data to, and its own.
    pub(crate) fn usable_seats(&self, heard: &PortNeighbors) -> SeatSet {
        if self.avoidance.is_in_force(heard.port) {
            SeatSet::only(heard.seat)
        } else {
            heard.links.reaches
        }
    }

    /// A finding for each lossy cable.
    pub(crate) fn findings(
        &self,
        settings: &Settings,
        neighbors: &Neighbors,
    ) -> impl Iterator<Item = Finding> {
        neighbors.ports().iter().filter_map(|heard| {
            let (server, port) = (settings.identity, heard.port);
            Some(Finding::LossyCable {
                nic: NicName { server, port },
                loss: self.cable_loss(heard)?,
            })
        })
    }

    pub(crate) fn link_report(&self, neighbors: &Neighbors, id: u32, now: Time) -> LinkReport {
        report::link_report(neighbors, &self.ports, id, now)
    }

    pub(crate) fn colour(&self) -> Colour {
        self.marking.colour
    }

    pub(crate) fn is_checking(&self) -> bool {
        self.ports.iter().any(|it| it.cable.is_in_question())
    }

    /// Whether data has lately come to a port in a way that suggests a queue.
    pub(crate) fn was_crowded(&self, port: Port, now: Time) -> bool {
        self.ports[port].load.was_crowded(now)
    }

    /// A NIC's line rate in bits a second, if its driver knows it.
    pub fn speed(&self, port: Port) -> Option<u64> {
        self.ports[port].load.speed
    }

    pub(crate) fn set_speed(&mut self, port: Port, speed: Option<u64>) {
        self.ports[port].load.speed = speed;
    }

    /// Notes that this server may itself have missed frames that arrived, or read them late.
    pub(crate) fn note_missed_frames(&mut self, now: Time) {
        for port in &mut self.ports {
            port.load.note_missed_frames(now);
        }
    }

    pub(crate) fn note_new_nic(&mut self, port: Port, nic: Option<Nic>, now: Time) {
        // Test frames that met no carrier say nothing of the cable's loss.
        self.ports[port].cable.check.take_if(|_| nic.is_none());
        // A new MTU brings new sockets, and frames can be lost between the old and the new.
        self.ports[port].load.note_missed_frames(now);
    }

    pub(crate) fn follow_peers(&mut self, heard: &PortNeighbors) {
        self.ports[heard.port].meters.follow(&heard.peers);
    }

    pub(crate) fn note_hello(&mut self, port: Port, from: PeerId, hello: &Hello) {
        if let Some(meter) = self.ports[port].meters.get_mut(from)
            && !hello.leaving
        {
            meter.note_hello(hello.number);
        }
    }

    /// The part that takes a port's counts and test frames.
    pub(crate) fn on(&mut self, port: Port) -> &mut PortLoss {
        &mut self.ports[port]
    }

    /// Measures the load on each port and the loss on each link, as far as that is due. Returns
    /// what the counters have shown of each link that was read.
    pub(crate) fn measure(
        &mut self,
        cx: &mut Context,
        neighbors: &Neighbors,
        faults: &FaultMap,
        traffic: &impl TrafficInput,
    ) -> Vec<DataSeen> {
        let is_reading = cx.now >= self.marking.next_reading;
        for port in Port::BOTH {
            let load = &mut self.ports[port].load;
            if is_reading || load.wants_arrivals(cx.now) {
                let sample = traffic.port(port);
                load.sample_arrivals(sample.received_bytes, cx.now);
                if is_reading {
                    load.read(sample, cx.now);
                }
            }
        }
        let mut seen = Vec::new();
        if is_reading {
            let ends_period = self
                .marking
                .advance(cx.settings.timers.proof_period(), cx.now);
            let colour = self.marking.colour;
            let period = Period {
                colour,
                has_ended: ends_period,
            };
            for (port, heard) in self.ports.iter_mut().zip(neighbors.ports()) {
                for (seat, id) in heard.heard_neighbors() {
                    let sample = traffic.link(heard.port, seat);
                    seen.extend(port.read_link(cx, heard, faults, id, &sample, period));
                }
            }
        }
        seen
    }

    /// Advances the checks of both cables.
    pub(crate) fn check_cables(&mut self, cx: &mut Context, heard: &Neighbors, faults: &FaultMap) {
        let next_reading = next_multiple(cx.now, READING_INTERVAL);
        cx.timers.set(Timer::ReadCounters, next_reading);
        for port in Port::BOTH {
            self.ports[port].check_cable(cx, &heard[port], faults);
        }
    }

    /// Decides whether to avoid each cable. Avoidance begins only when this server `may_report` it.
    /// Until the others know of it, they would send back whatever it sent the other way round.
    pub(crate) fn decide_avoidance(
        &mut self,
        cx: &mut Context,
        neighbors: &Neighbors,
        faults: &FaultMap,
        router: &Router,
        may_report: bool,
    ) {
        let surroundings = Surroundings {
            me: cx.settings.identity,
            neighbors,
            faults,
            router,
            harms: Port::BOTH.map(|port| self.harm(&cx.settings, neighbors, port)),
        };
        for port in Port::BOTH {
            self.avoidance.decide(cx, &surroundings, port, may_report);
        }
    }

    /// The share of frames that a port's cable loses, if that is a reason to avoid it. A NIC that
    /// is too small loses all of IPv6's full-sized ones.
    ///
    /// A lossy cable counts even while its links are down, so that it is still avoided when they
    /// come back.
    fn harm(&self, settings: &Settings, neighbors: &Neighbors, port: Port) -> Option<f64> {
        if neighbors.has_small_nic(settings, port) {
            return Some(1.0);
        }
        let lossy = self.ports[port].cable.lossy.as_ref();
        let lossy = lossy.filter(|_| settings.loss.avoid)?;
        Some(lossy.loss.worse_direction().fraction())
    }
}

#[cfg(test)]
mod tests {
    use dpillar_wire::control::{FrameCounts, LossRate, Message};

    use super::*;
    use crate::fixture::{self, PORT, Pair};

    #[test]
    fn a_neighbours_word_of_fresh_loss_starts_a_check_with_it() {
        let Pair { mut one, .. } = fixture::linked_pair();
        let (mut loss, map) = (Loss::default(), FaultMap::new(one.cx.fabric()));
        let (_, peer) = one.neighbors[PORT].heard_neighbors()[0];
        loss.follow_peers(&one.neighbors[PORT]);
        loss.check_cables(&mut one.cx, &one.neighbors, &map);
        assert!(!loss.is_checking() && one.take_messages().is_empty());

        let counts = FrameCounts {
            colour: Colour::default(),
            sent: 100,
            sent_bytes: 0,
            incomplete: false,
            fresh_loss: true,
            inbound_loss: LossRate::from(0.1),
            lost_length: None,
            blamed_loss: None,
            folded: false,
            unfold: false,
        };
        loss.on(PORT)
            .receive_counts(&one.cx, &one.neighbors[PORT], &map, peer, counts);
        loss.check_cables(&mut one.cx, &one.neighbors, &map);
        assert!(loss.is_checking());
        assert!(matches!(one.take_messages()[..], [Message::Train(_), ..]));
    }
}
