//! From the fault map's symptoms to the few causes that explain them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::FaultMap;
use crate::topology::{Port, Seat, SeatSet, Server, Switch, port_number};
use crate::wire::control::{Subject, Symptom};

/// In a larger fabric no search is run, and a server counts as reachable while it has a link.
const MAX_SEARCHED: u32 = 1 << 20;
/// Unreachable servers are all counted, but only this many named.
const MAX_NAMED: usize = 1000;

/// The whole fabric's failures, as one server knows them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnosis {
    pub faults: Vec<Fault>,
    pub unreachable_count: usize,
    pub unreachable: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fault {
    pub kind: FaultKind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<Port>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub switch: Option<String>,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FaultKind {
    Switch,
    Server,
    Cable,
    Drained,
}

impl FaultKind {
    pub const ALL: [Self; 4] = [Self::Switch, Self::Server, Self::Cable, Self::Drained];

    pub fn label(self) -> &'static str {
        ["switch", "server", "cable", "drained"][self as usize]
    }
}

impl FaultMap {
    /// Takes time in proportion to the fabric's size, unless all is well.
    pub fn diagnose(&self, me: Server) -> Diagnosis {
        let (outages, fabric) = (self.outages(), self.outages().fabric());
        if outages.is_empty() {
            return Diagnosis::default();
        }
        let reached = (fabric.server_count() <= MAX_SEARCHED).then(|| outages.reachable(me));
        let cables = |server| Port::BOTH.map(|port| fabric.cable(server, port));
        let linked = |server| {
            cables(server)
                .iter()
                .any(|&(switch, seat)| !outages.links(switch, seat).is_empty())
        };
        let reachable = |server: Server| match &reached {
            Some(reached) => reached.contains(server.0 as usize),
            None => server == me || linked(server),
        };

        let (mut faults, mut missing, mut suspects) =
            (Vec::new(), BTreeSet::new(), BTreeSet::new());
        // What is on record for a switch that nobody reachable is on may be stale.
        for switch in outages.damaged() {
            let live: SeatSet = fabric
                .seats()
                .filter(|&seat| reachable(fabric.seated(switch, seat).0))
                .collect();
            if live.is_empty() {
                continue;
            }
            let absent = SeatSet::all(fabric.n()) - live;
            let absent = || absent.iter().map(|seat| fabric.seated(switch, seat).0);
            missing.extend(absent());
            match self.dead_switch(switch, live) {
                // It tells nothing of the servers behind it.
                Some(fault) => faults.push(fault),
                None => {
                    suspects.extend(absent());
                    faults.extend(self.broken_links(switch, live));
                }
            }
        }
        let about = |kind, server, what: &str| {
            let name = fabric.name(server);
            Fault {
                kind,
                cause: format!("server {name} {what}"),
                server: Some(name),
                port: None,
                switch: None,
            }
        };
        if linked(me) {
            let what = |server| {
                if outages.is_drained(server) {
                    "is down (it was drained first)"
                } else {
                    "is down"
                }
            };
            faults.extend(
                suspects
                    .iter()
                    .map(|&server| about(FaultKind::Server, server, what(server))),
            );
        } else {
            faults.push(about(
                FaultKind::Server,
                me,
                "(this one) has no neighbour, and cannot see the rest of the fabric",
            ));
        }
        let drained = outages.drained().filter(|&server| reachable(server));
        faults.extend(drained.map(|server| about(FaultKind::Drained, server, "is drained")));
        faults.sort();

        let (unreachable_count, first): (_, Vec<_>) = match &reached {
            Some(reached) => {
                let cut_off = reached.zeroes().map(|index| Server(index as u32));
                (reached.count_zeroes(..), cut_off.take(MAX_NAMED).collect())
            }
            None => (missing.len(), missing.into_iter().take(MAX_NAMED).collect()),
        };
        Diagnosis {
            faults,
            unreachable_count,
            unreachable: first.into_iter().map(|it| fabric.name(it)).collect(),
        }
    }

    /// Several servers that all hear nobody point to the switch, not to each of their cables.
    fn dead_switch(&self, switch: Switch, live: SeatSet) -> Option<Fault> {
        let symptoms: BTreeSet<_> = live
            .iter()
            .map(|seat| self.symptom(Subject::Switch(switch), seat))
            .collect();
        let alone = live
            .iter()
            .all(|seat| self.outages().links(switch, seat).is_empty());
        let what = match symptoms.first().copied().filter(|_| symptoms.len() == 1) {
            _ if !alone || live.len() < 2 => return None,
            None if live.len() == 2 => return None,
            Some(Symptom::MISWIRED) => "has servers on it that do not belong together",
            Some(Symptom::SMALL_MTU) => "has a smaller MTU than its servers",
            Some(Symptom::FLAPPING) => "is flapping",
            _ => "is down",
        };
        Some(self.switch_fault(switch, what))
    }

    fn broken_links(&self, switch: Switch, live: SeatSet) -> Vec<Fault> {
        let (outages, fabric) = (self.outages(), self.outages().fabric());
        let alone: SeatSet = live
            .iter()
            .filter(|&seat| outages.links(switch, seat).is_empty())
            .collect();
        let symptom = |seat| self.symptom(Subject::Switch(switch), seat);
        // A server that merely hears nobody is not at fault if there is nobody to hear.
        let others_work = alone != live;
        let suspects = alone
            .iter()
            .filter(|&seat| others_work || symptom(seat) != Symptom::SILENCE);
        let mut faults: Vec<_> = suspects
            .map(|seat| self.cable_fault(switch, seat, symptom(seat)))
            .collect();
        let rest = live - alone;
        let unlinked = |seat| {
            Some((
                seat,
                (rest - outages.links(switch, seat) - SeatSet::only(seat)).first()?,
            ))
        };
        if let Some((one, other)) = rest.iter().find_map(unlinked) {
            let [one, other] = [one, other].map(|seat| fabric.name(fabric.seated(switch, seat).0));
            let what = format!(
                "passes frames between only some of its servers: none between {one} and {other}"
            );
            faults.push(self.switch_fault(switch, &what));
        }
        faults
    }

    fn switch_fault(&self, switch: Switch, what: &str) -> Fault {
        let name = self.outages().fabric().switch_name(switch);
        Fault {
            kind: FaultKind::Switch,
            cause: format!("switch {name} {what}"),
            server: None,
            port: None,
            switch: Some(name),
        }
    }

    fn cable_fault(&self, switch: Switch, seat: Seat, symptom: Symptom) -> Fault {
        let fabric = self.outages().fabric();
        let (server, port) = fabric.seated(switch, seat);
        let (server, switch) = (fabric.name(server), fabric.switch_name(switch));
        let what = match symptom {
            Symptom::NO_CARRIER => "is down: the NIC is missing or has no carrier",
            Symptom::ONE_WAY => "works in one direction only",
            Symptom::SMALL_MTU => "passes no full frames: the switch port's MTU is too small",
            Symptom::MISWIRED => "is miswired, or the server is misconfigured: see its status",
            Symptom::FLAPPING => "is flapping",
            _ => "is down: it has a carrier, but nothing is heard",
        };
        let cause = format!(
            "the {port} cable of {server}, to {switch} port {}, {what}",
            port_number(seat)
        );
        Fault {
            kind: FaultKind::Cable,
            server: Some(server),
            port: Some(port),
            switch: Some(switch),
            cause,
        }
    }
}
