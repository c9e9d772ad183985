//! Finds mistakes in cabling and configuration from the hellos that are heard. Each mistake is a
//! `Finding`, which goes into the fault map so that any server can name it.
//!
//! | file | holds |
//! |---|---|
//! | `mod.rs` | When a finding is believed, and who reports it. |
//! | `survey.rs` | The NICs that one port hears, and what is plainly amiss among them. |
//! | `hypothesis.rs` | The mistakes that can put a NIC out of place, and the rack that each makes. |
//! | `inquiry.rs` | Which of those explain all that a server hears, and what may then be said. |
//! | `settings.rs` | Who is at fault when settings differ: one of our servers, or a stranger. |
//! | `keys.rs` | Who is at fault when keys differ. |
//! | `sides.rs` | Whether this server has left and right swapped, which the daemon mends itself. |

mod hypothesis;
mod inquiry;
mod keys;
mod settings;
mod sides;
mod survey;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_topology::{Membership, PerPort, Port};
use dpillar_wire::control::{Finding, NicLocation};
use inquiry::Inquiry;
pub use keys::KeyEvidence;
use survey::Survey;

use crate::context::Context;
use crate::faults::map::FaultMap;
use crate::neighbors::wiring::Claim;
use crate::neighbors::{HelloExtras, Neighbors, PortNeighbors};
use crate::output::Output;
use crate::settings::{Settings, Timers};
use crate::timer::{Timer, next_multiple};

/// The most findings that are kept for a port. No single mistake causes more.
const MAX_PER_PORT: usize = 4;

/// The mistakes that this server can see.
pub struct Cabling {
    /// The mistakes that each port's last survey showed, and since when it has shown each.
    suspected: PerPort<BTreeMap<Finding, Time>>,
    other_nics: PerPort<Option<NicLocation>>,
    /// Since when the two cables have seemed to lead to each other's switches.
    swapped_since: Option<Time>,
}

impl Cabling {
    pub(crate) fn new(cx: &mut Context) -> Self {
        cx.timers.set(Timer::Survey, cx.now);
        Self {
            suspected: Default::default(),
            other_nics: Default::default(),
            swapped_since: None,
        }
    }

    /// The mistakes that have been suspected on a port for long enough to be believed.
    pub fn findings(&self, port: Port, timers: Timers, now: Time) -> impl Iterator<Item = Finding> {
        self.suspected_for(port, confirmation_time(timers), now)
    }

    /// Where the server's other NIC seems to be. A port's hellos say so only while it hears a
    /// mismatched NIC.
    pub(crate) fn other_nic(&self, port: Port) -> Option<NicLocation> {
        self.other_nics[port]
    }

    pub(crate) fn survey_soon(&self, cx: &mut Context) {
        cx.timers.set(Timer::Survey, cx.now);
    }

    /// Surveys both ports, once in each hello interval, just before the hellos go. Returns the
    /// findings that this server is to put in the fault map, or `None` if no survey is due.
    pub(crate) fn survey(
        &mut self,
        cx: &mut Context,
        neighbors: &Neighbors,
        faults: &FaultMap,
    ) -> Option<BTreeSet<Finding>> {
        if !cx.is_due(Timer::Survey) {
            return None;
        }
        let (settings, now) = (&cx.settings, cx.now);
        let next = next_multiple(now, settings.timers.interval);
        cx.timers.set(Timer::Survey, next);
        let members = faults.outages().members();
        for port in Port::BOTH {
            let is_needed = neighbors[port].links.mismatched_nics > 0;
            let other = is_needed.then(|| self.survey_of(settings, &neighbors[port.other()]));
            self.other_nics[port] = other.flatten().and_then(|it| it.location(members));
        }
        let keys = KeyEvidence {
            settings,
            neighbors,
            faults,
        };
        let from_hellos = self.findings_from_hellos(settings, neighbors, members);
        for (port, found) in Port::BOTH.into_iter().zip(from_hellos) {
            let findings = BTreeSet::from_iter(keys.findings(port, now).into_iter().chain(found));
            let before = &self.suspected[port];
            let dated = |finding| (finding, before.get(&finding).copied().unwrap_or(now));
            self.suspected[port] = findings.into_iter().take(MAX_PER_PORT).map(dated).collect();
        }
        let since = self.swapped_since.unwrap_or(now);
        self.swapped_since =
            sides::are_swapped(settings, neighbors, members, self.swapped_since.is_some())
                .then_some(since);
        let confirmed = |since: &mut Time| now >= *since + confirmation_time(settings.timers);
        if self.swapped_since.take_if(confirmed).is_some() {
            cx.outputs.push(Output::Swapped(
                neighbors.ports().each_ref().map(|it| Some(it.nic?.mac)),
            ));
        }
        let reports = |heard| self.reports(cx, heard, faults);
        Some(neighbors.ports().iter().flat_map(reports).collect())
    }

    /// The mistakes that have been suspected on a port for at least `time`.
    fn suspected_for(
        &self,
        port: Port,
        time: Duration,
        now: Time,
    ) -> impl Iterator<Item = Finding> {
        let suspected = self.suspected[port].iter();
        suspected.filter_map(move |(&finding, &since)| (now >= since + time).then_some(finding))
    }

    /// The mistakes that the hellos on each port show now.
    fn findings_from_hellos(
        &self,
        settings: &Settings,
        neighbors: &Neighbors,
        members: &Membership,
    ) -> PerPort<Vec<Finding>> {
        if neighbors.ports().iter().all(PortNeighbors::is_as_planned) {
            return Default::default();
        }
        let surveys = Port::BOTH.map(|port| self.survey_of(settings, &neighbors[port]));
        let mut all = Inquiry::new(settings.identity, &surveys, members).findings();
        for survey in surveys.iter().flatten() {
            let findings = &mut all[survey.own.hello.port];
            findings.extend(survey.wrong_settings(members));
            findings.extend(survey.shared_macs());
        }
        all
    }

    /// The survey of what a port hears now. `None` if it has no NIC.
    fn survey_of(&self, settings: &Settings, heard: &PortNeighbors) -> Option<Survey> {
        let extras = HelloExtras {
            other_nic: self.other_nics[heard.port],
            ..HelloExtras::default()
        };
        let own = Claim {
            mac: heard.nic?.mac,
            server: settings.identity,
            hello: heard.hello(settings, extras),
        };
        Some(Survey::new(own, heard.heard()))
    }

    /// A port's findings that this server is to report. The servers on a switch mostly have the
    /// same findings, and the lowest seat reports them. The others wait an interval for that, and
    /// then report what it has left out.
    fn reports(&self, cx: &Context, heard: &PortNeighbors, faults: &FaultMap) -> Vec<Finding> {
        let lower_servers = heard.servers_in(cx.fabric(), heard.linked_lower_seats());
        let mut wait = confirmation_time(cx.settings.timers);
        if !lower_servers.is_empty() {
            wait += cx.settings.timers.interval;
        }
        let is_reported = |finding: &Finding| {
            let mut servers = lower_servers.iter();
            servers.any(|&server| faults.findings(server).contains(finding))
        };
        let findings = self.suspected_for(heard.port, wait, cx.now);
        findings.filter(|finding| !is_reported(finding)).collect()
    }
}

/// How long a mistake must be suspected before it is believed. A survey made while cables are being
/// moved is wrong until the NICs that went have timed out and the others have said so.
fn confirmation_time(timers: Timers) -> Duration {
    timers.hold() + 2 * timers.interval
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::{self, Pair};

    #[test]
    fn a_shared_mac_address_is_reported_once_it_has_lasted() {
        let Pair { mut one, .. } = fixture::pair_with_addresses([fixture::mac(1); 2]);
        let (mut cabling, map) = (Cabling::new(&mut one.cx), FaultMap::new(one.cx.fabric()));
        let reports = cabling.survey(&mut one.cx, &one.neighbors, &map);
        assert_eq!(reports, Some(BTreeSet::new()));
        assert_eq!(cabling.survey(&mut one.cx, &one.neighbors, &map), None);
        one.cx.now += confirmation_time(one.cx.settings.timers);
        let reports = cabling.survey(&mut one.cx, &one.neighbors, &map).unwrap();
        assert!(matches!(
            Vec::from_iter(reports)[..],
            [Finding::SharedMac { .. }]
        ));
    }
}
