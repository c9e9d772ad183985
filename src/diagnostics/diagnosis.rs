//! The causes of a fabric's failures, in the form that `dpillar faults` gives them.

use serde::{Deserialize, Serialize};

use super::causes::{Cause, SwitchFailure};
use super::sentences::{lossy_cable, socket};
use crate::protocol::FaultMap;
use crate::topology::{Fabric, Port, Server, Switch};
use crate::wire::control::{Finding, LossRate, NicName, Party, Symptom};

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
    /// Of a lossy cable: the share of frames that it loses in its worse direction, then from the
    /// server to the switch, and then back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loss: Option<LossRate>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loss_out: Option<LossRate>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loss_in: Option<LossRate>,
    /// Of a lossy cable: whether traffic goes round it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub avoided: Option<bool>,
    /// Of a lossy cable: whether its latest test was clean.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovering: Option<bool>,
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
        match self {
            Self::Switch => "switch",
            Self::Server => "server",
            Self::Cable => "cable",
            Self::Drained => "drained",
        }
    }
}

/// The part that a fault is filed under.
enum Part {
    Switch(Switch),
    Server(Server),
    UnnamedServer,
    Cable(NicName),
    Drained(Server),
}

impl FaultMap {
    /// Takes time in proportion to the fabric's size, unless all is well.
    pub fn diagnose(&self, me: Server) -> Diagnosis {
        let (fabric, analysis) = (self.outages().fabric(), self.analyse(me));
        let mut faults: Vec<_> = analysis.causes.iter().map(|it| it.fault(fabric)).collect();
        faults.sort();
        let unreachable = analysis.unreachable.into_iter();
        Diagnosis {
            faults,
            unreachable_count: analysis.unreachable_count,
            unreachable: unreachable.map(|server| fabric.name(server)).collect(),
        }
    }
}

impl Cause {
    fn fault(&self, fabric: Fabric) -> Fault {
        let (kind, server, port, switch) = match self.part() {
            Part::Switch(switch) => (FaultKind::Switch, None, None, Some(switch)),
            Part::Server(server) => (FaultKind::Server, Some(server), None, None),
            Part::UnnamedServer => (FaultKind::Server, None, None, None),
            Part::Drained(server) => (FaultKind::Drained, Some(server), None, None),
            Part::Cable(NicName { server, port }) => {
                let switch = fabric.cable(server, port).0;
                (FaultKind::Cable, Some(server), Some(port), Some(switch))
            }
        };
        let (loss, avoided) = match *self {
            Self::LossyCable { loss, avoided, .. } => (loss, Some(avoided)),
            _ => (None, None),
        };
        Fault {
            loss: loss.map(|loss| loss.worse_direction()),
            loss_out: loss.map(|loss| loss.outbound),
            loss_in: loss.map(|loss| loss.inbound),
            avoided,
            recovering: loss.map(|loss| loss.recovering),
            kind,
            server: server.map(|server| fabric.name(server)),
            port,
            switch: switch.map(|switch| fabric.switch_name(switch)),
            cause: self.sentence(fabric),
        }
    }

    fn part(&self) -> Part {
        match *self {
            Self::Mistake(finding) => part_at_fault(finding),
            Self::Switch { switch, .. } => Part::Switch(switch),
            Self::Cable { nic, .. } | Self::LossyCable { nic, .. } => Part::Cable(nic),
            Self::Drained(server) => Part::Drained(server),
            Self::Silent { server, .. }
            | Self::Hidden { server, .. }
            | Self::Isolated(server)
            | Self::SeesMistake(server) => Part::Server(server),
        }
    }

    fn sentence(&self, fabric: Fabric) -> String {
        let about = |server, what: &str| format!("server {} {what}", fabric.name(server));
        match *self {
            Self::Mistake(finding) => finding.sentence(fabric),
            Self::Switch { switch, failure } => {
                let name = fabric.switch_name(switch);
                format!("switch {name} {}", failure.predicate(fabric))
            }
            Self::Cable { nic, symptom } => format!(
                "the {} cable of {}, to {}, {}",
                nic.port,
                fabric.name(nic.server),
                socket(fabric, nic),
                cable_predicate(symptom)
            ),
            Self::LossyCable {
                nic,
                loss: Some(loss),
                avoided,
            } if loss.recovering => format!(
                "{}, and will be trusted again if it stays so{}",
                lossy_cable(fabric, nic, Some(loss)),
                if avoided {
                    ": until then, traffic goes round it"
                } else {
                    ""
                }
            ),
            Self::LossyCable { nic, loss, avoided } => format!(
                "{}, and {}",
                lossy_cable(fabric, nic, loss),
                if avoided {
                    "traffic goes round it"
                } else {
                    "is still in use"
                }
            ),
            Self::Silent { server, drained } => match drained {
                true => about(server, "is down (it was drained first)"),
                false => about(server, "is down, or cannot be heard"),
            },
            Self::Hidden { server, switch } => format!(
                "server {} is down, or cannot be heard on {}; no news comes from its other switch",
                fabric.name(server),
                fabric.switch_name(switch)
            ),
            Self::Isolated(server) => about(
                server,
                "(this one) has no neighbour, and cannot see the rest of the fabric",
            ),
            Self::SeesMistake(server) => about(
                server,
                "has found a mistake in cabling or configuration: see its status",
            ),
            Self::Drained(server) => about(server, "is drained"),
        }
    }
}

/// A finding that names two parts is filed under the first.
fn part_at_fault(finding: Finding) -> Part {
    match finding {
        Finding::WrongSwitch { nic, .. }
        | Finding::WrongSwitchOrIdentity { nic, .. }
        | Finding::LossyCable { nic, .. }
        | Finding::Crossed { nics: [nic, _] } => Part::Cable(nic),
        Finding::Joined { switches } => Part::Switch(switches[0]),
        Finding::SharedMac { nics, .. } => Part::Server(nics[0].server),
        Finding::Swapped { server }
        | Finding::SwappedOrIdentity { server, .. }
        | Finding::WrongIdentity { place: server, .. }
        | Finding::SharedIdentity { server, .. }
        | Finding::WrongKey { server, .. }
        | Finding::KeysDiffer {
            servers: [server, _],
        } => Part::Server(server),
        Finding::WrongSetting { party, .. }
        | Finding::SettingsDiffer {
            parties: [party, _],
            ..
        } => match party {
            Party::Named(server) => Part::Server(server),
            Party::Unnamed(_) => Part::UnnamedServer,
        },
    }
}

fn cable_predicate(symptom: Symptom) -> &'static str {
    match symptom {
        Symptom::NO_CARRIER => "is down: the NIC is missing or has no carrier",
        Symptom::ONE_WAY => "works in one direction only",
        Symptom::SMALL_MTU => "passes no full frames: the switch port's MTU is too small",
        Symptom::MISWIRED => {
            "is not used, since a NIC that it leads to does not fit: see that server's status"
        }
        Symptom::FLAPPING => "is flapping",
        _ => "is down: it has a carrier, but nothing is heard",
    }
}

impl SwitchFailure {
    fn predicate(self, fabric: Fabric) -> String {
        let pair =
            |[one, other]: [Server; 2]| format!("{} and {}", fabric.name(one), fabric.name(other));
        match self {
            Self::Down => "is down".into(),
            Self::Mismatched => "has servers on it that do not belong together".into(),
            Self::SmallMtu => "has a smaller MTU than its servers".into(),
            Self::Flapping => "is flapping".into(),
            Self::Unusable => {
                "carries no link, though its servers are heard: see their status".into()
            }
            Self::SilentPair(servers) => format!(
                "is down, or a cable to it is: {} do not hear each other",
                pair(servers)
            ),
            Self::Partial(servers) => format!(
                "passes frames between only some of its servers: none between {}",
                pair(servers)
            ),
            Self::Split { servers, others } => format!(
                "is split: {} hear only each other{}: either two NICs are cabled back to back, or \
                 the switch keeps their ports apart",
                pair(servers),
                others.map_or(String::new(), |it| format!(", and so do {}", pair(it)))
            ),
        }
    }
}
