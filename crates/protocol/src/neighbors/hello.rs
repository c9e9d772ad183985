//! What a port's hello says, and when it is sent.
//!
//! A *periodic* hello goes once each interval, and a *triggered* one as soon as the port has news.
//! A periodic hello that has no news is marked *routine*, and its receivers read it in their own
//! time.

use std::time::Duration;

use dpillar_wire::control::{HeaderFields, Hello, MembershipDigest, Message, NicLocation, ROUTINE};
use dpillar_wire::{BROADCAST, Mac};

use super::port::PortNeighbors;
use crate::context::Context;
use crate::settings::Settings;
use crate::timer::{Timer, next_multiple};

/// The least time between a hello and a triggered one that follows it.
const TRIGGERED_GAP: Duration = Duration::from_millis(2);

/// What a hello carries for the other parts of the protocol.
#[derive(Clone, Copy, Default)]
pub struct HelloExtras {
    /// Whether this server wants no transit traffic.
    pub is_stub: bool,
    /// Where the server's other NIC seems to be, while that may help to settle a disagreement here.
    pub other_nic: Option<NicLocation>,
    pub fault_digest: u64,
    pub announcement_digest: u64,
    pub roster_digest: u64,
}

impl PortNeighbors {
    /// The hello that describes this port now.
    pub fn hello(&self, settings: &Settings, extras: HelloExtras) -> Hello {
        Hello {
            fabric: settings.fabric(),
            port: self.port,
            leaving: false,
            stub: extras.is_stub,
            routing: Some(settings.routing),
            hold: settings.timers.hold(),
            mtu: self.nic.map_or(0, |nic| nic.mtu),
            digest: extras.fault_digest,
            ipv4: settings.addressing.ipv4_prefix(),
            ipv6: settings.addressing.ipv6_prefix(),
            offers: self.links.offers,
            reaches: self.links.reaches,
            other_nic: extras.other_nic,
            membership: MembershipDigest::of(&settings.members),
            announcement_digest: extras.announcement_digest,
            roster: Some(extras.roster_digest),
            number: self.hello_number,
            no_folded_udp: self.nic.is_some_and(|nic| !nic.takes_folded_udp),
            knows_lanes: true,
            folding: self
                .own_hindrance(settings)
                .is_none()
                .then_some(self.route_policy),
        }
    }

    /// Schedules an extra hello, so that news need not wait for the next periodic one.
    pub(super) fn trigger_hello(&self, cx: &mut Context) {
        let due = cx.now.max(self.last_hello + TRIGGERED_GAP);
        cx.timers.set(Timer::TriggeredHello(self.port), due);
    }

    pub(super) fn send_due_hello(&mut self, cx: &mut Context, extras: HelloExtras) {
        let (periodic, triggered) = (Timer::Hello(self.port), Timer::TriggeredHello(self.port));
        if cx.is_due(periodic) {
            // On a grid, so that the two ports share a wake-up.
            let next = next_multiple(cx.now, cx.settings.timers.interval);
            cx.timers.set(periodic, next);
        } else if !cx.is_due(triggered) {
            return;
        }
        let has_news = cx.timers.get(triggered).is_some();
        cx.timers.stop(triggered);
        self.last_hello = cx.now;
        self.hello_number = self.hello_number.wrapping_add(1);
        let header = HeaderFields {
            flow: if has_news { 0 } else { ROUTINE },
            ..cx.one_hop_header(BROADCAST)
        };
        let hello = Message::Hello(self.hello(&cx.settings, extras));
        cx.send(self.port, Mac::broadcast(), header, hello);
    }
}
