//! The sending and receiving of hellos.
//!
//! A *periodic* hello goes once each interval, and a *triggered* one as soon as the port has news.
//! A periodic hello that has no news is marked *routine*, and its receivers read it in their own
//! time.

use std::time::Duration;

use dpillar_topology::Port;
use dpillar_wire::control::{Frame, HeaderFields, Hello, Message, ROUTINE};
use dpillar_wire::{BROADCAST, Mac};

use super::peers::PeerId;
use crate::flooding::ByTopic;
use crate::port_state::PortState;
use crate::{Node, Settings, Time, next_multiple};

/// The least time between a hello and a triggered one that follows it.
const TRIGGERED_GAP: Duration = Duration::from_millis(2);

/// When one port's hellos are due, and how many it has sent.
#[derive(Default)]
pub struct HelloSchedule {
    periodic_at: Time,
    /// When a triggered hello is due. `None` if there is no news.
    triggered_at: Option<Time>,
    last_sent: Time,
    /// How many hellos have been sent, wrapping.
    number: u16,
}

impl HelloSchedule {
    /// When the next hello is due.
    pub fn deadline(&self) -> Time {
        self.periodic_at.min(self.triggered_at.unwrap_or(Time::MAX))
    }
}

impl Node {
    /// Broadcasts a port's hello, if one is due.
    pub(crate) fn send_due_hellos(&mut self, port: Port, digests: ByTopic<u64>, now: Time) {
        let port_state = &mut self.ports[port];
        // A hello without news is marked as routine, so that it does not wake its receivers.
        let has_news = port_state.hellos.triggered_at.is_some();
        let hello = port_state.take_due_hello(&self.settings, digests, now);
        let header = HeaderFields {
            flow: if has_news { 0 } else { ROUTINE },
            ..self.one_hop_header(BROADCAST)
        };
        if let Some(hello) = hello {
            self.send(port, Mac::broadcast(), header, Message::Hello(hello));
        }
    }

    /// Handles a fresh hello from the verified peer `id`.
    pub(crate) fn receive_hello(
        &mut self,
        port: Port,
        id: PeerId,
        frame: &Frame,
        hello: Hello,
        now: Time,
    ) {
        let peers = &mut self.ports[port].peers;
        if let Some((meter, number)) = peers.meter(id).zip(hello.number)
            && !hello.leaving
        {
            meter.note_hello(number);
        }
        if peers.record_hello(id, frame, hello, now) {
            self.refresh_links(port, now);
        }
        self.compare_fault_maps(port, id, now);
        self.compare_announcements(port, id, now);
    }
}

impl PortState {
    /// The hello that describes this port now.
    pub fn hello(&self, settings: &Settings, digests: ByTopic<u64>) -> Hello {
        Hello {
            fabric: settings.addressing.fabric(),
            port: self.port,
            leaving: false,
            stub: self.stub,
            routing: Some(settings.routing),
            hold: settings.timers.hold(),
            mtu: self.nic.map_or(0, |nic| nic.mtu),
            padded_to: 0,
            padded_count: 0,
            digest: digests.faults,
            ipv4: settings.addressing.ipv4_prefix(),
            ipv6: settings.addressing.ipv6_prefix(),
            offers: self.links.offers,
            reaches: self.links.reaches,
            other_nic: self.other_nic,
            membership: self.membership,
            reads_announcements: true,
            announcement_digest: digests.announcements,
            number: Some(self.hellos.number),
        }
    }

    /// Schedules an extra hello, so that news need not wait for the next periodic one.
    pub fn trigger_hello(&mut self, now: Time) {
        self.hellos.triggered_at = Some(now.max(self.hellos.last_sent + TRIGGERED_GAP));
    }

    /// Makes a hello due at once and starts the schedule afresh, as a new interval requires.
    pub fn restart_hellos(&mut self, now: Time) {
        self.hellos.periodic_at = now;
        self.hellos.triggered_at = Some(now);
    }

    /// The hello, if one is due, and counts it as sent.
    fn take_due_hello(
        &mut self,
        settings: &Settings,
        digests: ByTopic<u64>,
        now: Time,
    ) -> Option<Hello> {
        if now < self.hellos.deadline() {
            return None;
        }
        if now >= self.hellos.periodic_at {
            // On a grid, so that the two ports share a wake-up.
            self.hellos.periodic_at = next_multiple(now, settings.timers.interval);
        }
        self.hellos.triggered_at = None;
        self.hellos.last_sent = now;
        self.hellos.number = self.hellos.number.wrapping_add(1);
        Some(self.hello(settings, digests))
    }
}
