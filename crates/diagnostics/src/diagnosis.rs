//! Words the causes that `causes.rs` finds, and gives them the JSON form of `dpillar faults`.

use dpillar_protocol::FaultMap;
use dpillar_topology::{Fabric, Membership, Port, Server, Switch};
use dpillar_wire::control::{CableLoss, Finding, LossRate, NicName, Party, Symptom};
use serde::{Deserialize, Serialize};

use crate::causes::{Cause, SwitchFailure, analyse};
use crate::findings::{lossy_cable, switch_port};

/// The whole fabric's failures, as one server knows them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnosis {
    pub faults: Vec<Fault>,
    pub unreachable_count: usize,
    /// The names of the unreachable servers. If there are very many, only some are named.
    pub unreachable: Vec<String>,
}

/// One cause, with the part of the fabric that it is filed under.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fault {
    pub kind: FaultKind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<Port>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub switch: Option<String>,
    /// The sentence that the operator reads.
    pub cause: String,
    /// For a lossy cable, the greater of `loss_out` and `loss_in`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loss: Option<LossRate>,
    /// For a lossy cable, the share of frames lost on the way from the server to the switch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loss_out: Option<LossRate>,
    /// For a lossy cable, the share of frames lost on the way from the switch to the server.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loss_in: Option<LossRate>,
    /// For a lossy cable, whether traffic goes round it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub avoided: Option<bool>,
    /// For a lossy cable, whether its latest test was clean.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovering: Option<bool>,
}

/// The kind of part that a fault is filed under.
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

    /// The kind's name, as in JSON and in the labels of metrics.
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
enum FaultyPart {
    Switch(Switch),
    Server(Server),
    /// A stranger, which has no name in this fabric.
    UnnamedServer,
    Cable(NicName),
    Drained(Server),
}

/// Lists the fabric's faults, as seen from the server `me`. That takes time in proportion to
/// the fabric's size, unless all is well.
pub fn diagnose(map: &FaultMap, me: Server) -> Diagnosis {
    let members = map.outages().members();
    let fabric = members.fabric();
    let analysis = analyse(map, me);
    let mut faults: Vec<_> = analysis
        .causes
        .iter()
        .map(|cause| {
            cause
                .in_a_ring(members)
                .unwrap_or_else(|| cause.fault(fabric))
        })
        .collect();
    faults.sort();
    let unreachable = analysis.unreachable.into_iter();
    Diagnosis {
        faults,
        unreachable_count: analysis.unreachable_count,
        unreachable: unreachable.map(|server| fabric.name(server)).collect(),
    }
}

impl Cause {
    fn fault(&self, fabric: Fabric) -> Fault {
        let part = self.part(fabric);
        let mut fault = Fault {
            kind: part.kind(),
            server: part.server().map(|server| fabric.name(server)),
            port: part.port(),
            switch: part.switch(fabric).map(|switch| fabric.switch_name(switch)),
            cause: self.sentence(fabric),
            loss: None,
            loss_out: None,
            loss_in: None,
            avoided: None,
            recovering: None,
        };
        if let Self::LossyCable { loss, avoided, .. } = *self {
            fault.loss = loss.map(|loss| loss.worse_direction());
            fault.loss_out = loss.map(|loss| loss.outbound);
            fault.loss_in = loss.map(|loss| loss.inbound);
            fault.avoided = Some(avoided);
            fault.recovering = loss.map(|loss| loss.recovering);
        }
        fault
    }

    /// The fault of a switch that is only a cable, since the servers are cabled in a ring.
    fn in_a_ring(&self, members: &Membership) -> Option<Fault> {
        let fabric = members.fabric();
        let Self::Switch { switch, failure } = *self else {
            return None;
        };
        let symptom = match failure {
            _ if !members.is_ring() => return None,
            SwitchFailure::Down => Symptom::NO_CARRIER,
            SwitchFailure::SilentPair(_) => Symptom::SILENCE,
            SwitchFailure::Flapping => Symptom::FLAPPING,
            _ => return None,
        };
        let mut ends = members.nics_on(switch);
        let ((server, port), (other, other_port)) = (ends.next()?, ends.next()?);
        let nic = NicName { server, port };
        let cause = format!(
            "the cable from the {port} NIC of {} to the {other_port} NIC of {} {}",
            fabric.name(server),
            fabric.name(other),
            match symptom {
                Symptom::NO_CARRIER => "is down: neither end has a carrier",
                _ => cable_predicate(symptom),
            }
        );
        Some(Fault {
            cause,
            ..Self::Cable { nic, symptom }.fault(fabric)
        })
    }

    fn part(&self, fabric: Fabric) -> FaultyPart {
        match *self {
            Self::Mistake(finding) => part_at_fault(finding, fabric),
            Self::Switch { switch, .. } => FaultyPart::Switch(switch),
            Self::Cable { nic, .. }
            | Self::CableOrPair { nic, .. }
            | Self::LossyCable { nic, .. } => FaultyPart::Cable(nic),
            Self::Drained(server) => FaultyPart::Drained(server),
            Self::Silent { server, .. }
            | Self::Hidden { server, .. }
            | Self::Isolated(server)
            | Self::SeesMistake(server) => FaultyPart::Server(server),
        }
    }

    fn sentence(&self, fabric: Fabric) -> String {
        let about = |server, what: &str| format!("server {} {what}", fabric.name(server));
        match *self {
            Self::Mistake(finding) => crate::findings::mistake(&finding, fabric),
            Self::Switch { switch, failure } => {
                let name = fabric.switch_name(switch);
                format!("switch {name} {}", failure.predicate(fabric))
            }
            Self::Cable { nic, symptom } => format!(
                "the {} cable of {}, to {}, {}",
                nic.port,
                fabric.name(nic.server),
                switch_port(fabric, nic),
                cable_predicate(symptom)
            ),
            Self::CableOrPair { nic, pair } => {
                let symptom = Symptom::SILENCE;
                let [one, other] = pair.map(|server| fabric.name(server));
                let cable = Self::Cable { nic, symptom }.sentence(fabric);
                format!("{cable}; or else {one} and {other} are cabled back to back")
            }
            Self::LossyCable { nic, loss, avoided } => {
                lossy_cable_sentence(fabric, nic, loss, avoided)
            }
            Self::Silent { server, drained } if drained => {
                about(server, "is down (it was drained first)")
            }
            Self::Silent { server, .. } => about(server, "is down, or cannot be heard"),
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

impl FaultyPart {
    fn kind(&self) -> FaultKind {
        match self {
            Self::Switch(_) => FaultKind::Switch,
            Self::Server(_) | Self::UnnamedServer => FaultKind::Server,
            Self::Cable(_) => FaultKind::Cable,
            Self::Drained(_) => FaultKind::Drained,
        }
    }

    fn server(&self) -> Option<Server> {
        match *self {
            Self::Server(server) | Self::Drained(server) => Some(server),
            Self::Cable(nic) => Some(nic.server),
            Self::Switch(_) | Self::UnnamedServer => None,
        }
    }

    fn port(&self) -> Option<Port> {
        match *self {
            Self::Cable(nic) => Some(nic.port),
            _ => None,
        }
    }

    fn switch(&self, fabric: Fabric) -> Option<Switch> {
        match *self {
            Self::Switch(switch) => Some(switch),
            Self::Cable(nic) => Some(fabric.cable(nic.server, nic.port).0),
            _ => None,
        }
    }
}

/// The part that a finding is filed under: the first, if it names several.
fn part_at_fault(finding: Finding, fabric: Fabric) -> FaultyPart {
    match finding {
        Finding::WrongSwitch { nic, .. }
        | Finding::WrongSwitchOrIdentity { nic, .. }
        | Finding::LossyCable { nic, .. }
        | Finding::Crossed { nics: [nic, _] } => FaultyPart::Cable(nic),
        Finding::Joined { switches } => FaultyPart::Switch(switches[0]),
        Finding::SeveralSwapped { switch, seats } => {
            FaultyPart::Server(fabric.seated(switch, seats.first().unwrap_or_default()).0)
        }
        Finding::SharedMac { nics, .. } => FaultyPart::Server(nics[0].server),
        Finding::Swapped { server }
        | Finding::SwappedOrIdentity { server, .. }
        | Finding::WrongIdentity { place: server, .. }
        | Finding::SharedIdentity { server, .. }
        | Finding::WrongKey { server, .. }
        | Finding::KeysDiffer {
            servers: [server, _],
        } => FaultyPart::Server(server),
        Finding::WrongSetting { party, .. }
        | Finding::SettingsDiffer {
            parties: [party, _],
            ..
        } => match party {
            Party::Named(server) => FaultyPart::Server(server),
            Party::Unnamed(_) => FaultyPart::UnnamedServer,
        },
    }
}

fn lossy_cable_sentence(
    fabric: Fabric,
    nic: NicName,
    loss: Option<CableLoss>,
    avoided: bool,
) -> String {
    let cable = lossy_cable(fabric, nic, loss);
    if loss.is_some_and(|loss| loss.recovering) {
        let meanwhile = if avoided {
            ": until then, traffic goes round it"
        } else {
            ""
        };
        format!(
            "{}, and will be trusted again if it stays so{}",
            cable, meanwhile
        )
    } else {
        let usage = if avoided {
            "traffic goes round it"
        } else {
            "is still in use"
        };
        format!("{}, and {}", cable, usage)
    }
}

/// The rest of a sentence that begins by naming a cable.
fn cable_predicate(symptom: Symptom) -> &'static str {
    match symptom {
        Symptom::NO_CARRIER => "is down: the NIC is missing or has no carrier",
        Symptom::ONE_WAY => "works in one direction only",
        Symptom::SMALL_MTU => "passes no full frames: the switch port's MTU is too small",
        Symptom::BLACK_HOLE => {
            "passes no unicast frames: check the switch's MAC address table, and the port's filters"
        }
        Symptom::SMALL_NIC => "is not used, since the NIC's MTU is too small for IPv6",
        Symptom::MISWIRED => {
            "is not used, since a NIC that it leads to does not fit: see that server's status"
        }
        Symptom::FLAPPING => "is flapping",
        _ => "is down: it has a carrier, but nothing is heard",
    }
}

impl SwitchFailure {
    /// The rest of a sentence that begins by naming the switch.
    fn predicate(self, fabric: Fabric) -> String {
        let pair =
            |[one, other]: [Server; 2]| format!("{} and {}", fabric.name(one), fabric.name(other));
        match self {
            Self::Down => "is down".into(),
            Self::Mismatched => "has servers on it that do not belong together".into(),
            Self::SmallMtu => "has a smaller MTU than its servers".into(),
            Self::BlackHole => "passes no unicast frames: check its MAC address table".into(),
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
                others.map_or(String::new(), |others| format!(
                    ", and so do {}",
                    pair(others)
                ))
            ),
        }
    }
}
