//! The sending and receiving of hellos.
//!
//! A *periodic* hello goes once each interval, and a *triggered* one as soon as the port has news.
//! Some periodic hellos are followed by one that is *padded* to the MTU, as IS-IS pads its own, to
//! test that the switch passes full frames. A periodic hello that has no news is marked *routine*,
//! and its receivers read it in their own time.

use std::time::Duration;

use super::peers::PeerId;
use crate::protocol::flooding::ByTopic;
use crate::protocol::port_state::PortState;
use crate::protocol::{Node, Settings, Time, next_multiple};
use crate::topology::Port;
use crate::wire::control::{Frame, HeaderFields, Hello, Message, ROUTINE};
use crate::wire::{BROADCAST, Mac};

/// The least time between a hello and a triggered one that follows it.
const TRIGGERED_GAP: Duration = Duration::from_millis(2);
/// The least time between two hellos that are padded to the MTU.
const PADDED_GAP: Duration = Duration::from_millis(450);

/// When one port's hellos are due, and how many it has sent.
#[derive(Default)]
pub struct HelloSchedule {
    periodic_at: Time,
    /// When a triggered hello is due. `None` if there is no news.
    triggered_at: Option<Time>,
    last_sent: Time,
    /// The earliest time for the next padded hello.
    padded_at: Time,
    /// How many padded hellos have been sent, wrapping.
    padded_count: u8,
    /// How many hellos of any kind have been sent, wrapping.
    number: u16,
}

impl HelloSchedule {
    /// When the next hello is due.
    pub fn deadline(&self) -> Time {
        self.periodic_at.min(self.triggered_at.unwrap_or(Time::MAX))
    }
}

impl Node {
    /// Broadcasts the hellos that are due on a port.
    pub(in crate::protocol) fn send_due_hellos(
        &mut self,
        port: Port,
        digests: ByTopic<u64>,
        now: Time,
    ) {
        let port_state = &mut self.ports[port.index()];
        // A hello without news is marked as routine, so that it does not wake its receivers.
        let has_news = port_state.hellos.triggered_at.is_some();
        let hellos = port_state.take_due_hellos(&self.settings, digests, now);
        let header = HeaderFields {
            flow: if has_news { 0 } else { ROUTINE },
            ..self.one_hop_header(BROADCAST)
        };
        for hello in hellos.into_iter().flatten() {
            self.send(port, Mac::broadcast(), header, Message::Hello(hello));
        }
    }

    /// Handles a fresh hello from the verified peer `id`.
    pub(in crate::protocol) fn receive_hello(
        &mut self,
        port: Port,
        id: PeerId,
        frame: &Frame,
        hello: Hello,
        now: Time,
    ) {
        let peers = &mut self.ports[port.index()].peers;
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
    /// The hello that describes this port now, without padding.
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
            padded_count: self.hellos.padded_count,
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

    /// The plain hello and the padded hello, each if it is due, and counts them as sent. A padded
    /// one goes beside the plain one, never in its place, since it may well be lost.
    fn take_due_hellos(
        &mut self,
        settings: &Settings,
        digests: ByTopic<u64>,
        now: Time,
    ) -> [Option<Hello>; 2] {
        if now < self.hellos.deadline() {
            return [None; 2];
        }
        let is_periodic = now >= self.hellos.periodic_at;
        if is_periodic {
            // On a grid, so that the two ports share a wake-up.
            self.hellos.periodic_at = next_multiple(now, settings.timers.interval);
        }
        self.hellos.triggered_at = None;
        self.hellos.last_sent = now;
        self.hellos.number = self.hellos.number.wrapping_add(1);
        let plain = self.hello(settings, digests);
        if !is_periodic || now < self.hellos.padded_at {
            return [Some(plain), None];
        }
        self.hellos.padded_at = now + PADDED_GAP;
        self.hellos.padded_count = self.hellos.padded_count.wrapping_add(1);
        self.hellos.number = self.hellos.number.wrapping_add(1);
        let padded = Hello {
            padded_to: self.common_mtu(),
            ..self.hello(settings, digests)
        };
        [Some(plain), Some(padded)]
    }
}
