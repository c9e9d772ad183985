//! The kinds of problem that one of this server's ports can have, and the sentence that `dpillar
//! status` gives for each. `ports.rs` decides which of them a port has.

use dpillar_protocol::Settings;
use dpillar_protocol::neighbors::IPV6_NIC_MTU;
use dpillar_protocol::neighbors::wiring::{Claim, Mismatch};
use dpillar_topology::{Fabric, Port, Server};
use dpillar_wire::Mac;
use dpillar_wire::control::{CableLoss, Finding, NicName, Setting};

use crate::CableUse;
use crate::findings::{lossy_cable, server_list, switch_port};

/// Something that is wrong on one port. Only [`Self::Mistake`] names a mistake as the cause: the
/// other variants say what was observed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Problem {
    /// A mistake in cabling or configuration, which this server or another has found.
    Mistake {
        finding: Finding,
        /// The NIC that revealed the mistake, if it is heard on this port.
        evidence: Option<MismatchedNic>,
    },
    /// A NIC is heard that does not belong here, and the cause is not known yet.
    Mismatch {
        heard: MismatchedNic,
        /// The first setting that differs, if any does: that NIC's value, then this server's.
        difference: Option<[Setting; 2]>,
    },
    /// Frames from this address fail authentication.
    Unauthenticated { mac: Mac, signed: bool },
    /// This port's NIC has an MTU that is too small for IPv6.
    SmallNic { mtu: u16, is_avoided: bool },
    /// Nothing at all is heard on this port.
    Alone {
        expected: Vec<Server>,
        /// Nothing is heard on the other port either, which suggests a wrong EtherType.
        on_both: bool,
    },
    /// These neighbours are not heard, and the fault map does not say why.
    Silent(Vec<Server>),
    /// These neighbours report that their NICs for this switch have no carrier.
    Unplugged(Vec<Server>),
    /// These neighbours are not heard here, but report that they hear each other.
    Apart(Vec<Server>),
    /// These neighbours are heard, but do not answer. `alone` says that no link on this port works,
    /// which points to this server's end.
    OneWay { servers: Vec<Server>, alone: bool },
    /// Small frames to these neighbours arrive, but none of the full `mtu`. `alone` is as for
    /// [`Self::OneWay`].
    SmallMtu {
        servers: Vec<Server>,
        alone: bool,
        mtu: u16,
    },
    /// These neighbours answer broadcast frames, but no unicast ones. `alone` is as for
    /// [`Self::OneWay`].
    BlackHole { servers: Vec<Server>, alone: bool },
    /// The links to these neighbours are held down for flapping.
    Damped(Vec<Server>),
    /// These neighbours' seats or MAC addresses are claimed twice, and the cause is not known yet.
    Contested(Vec<Server>),
    /// This port's own cable loses frames.
    LossyCable(CableLoss, CableUse),
}

/// A NIC that is heard and does not belong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MismatchedNic {
    pub claim: Claim,
    pub mismatch: Mismatch,
}

/// The port that has a problem. Its methods are the sentences, one for each kind of problem.
struct PortSentences<'a> {
    settings: &'a Settings,
    fabric: Fabric,
    nic: NicName,
    /// The name of the switch that the port belongs on.
    switch: String,
}

impl Problem {
    /// Words the problem, for `port` of the server that has these settings.
    pub fn sentence(&self, settings: &Settings, port: Port) -> String {
        let say = PortSentences::new(settings, port);
        match self {
            Self::Mistake { finding, evidence } => say.mistake(finding, *evidence),
            Self::Mismatch { heard, difference } => say.mismatch(heard, *difference),
            Self::Unauthenticated { mac, signed } => say.unauthenticated(*mac, *signed),
            Self::SmallNic { mtu, is_avoided } => say.small_nic(*mtu, *is_avoided),
            Self::Alone { expected, on_both } => say.alone(expected, *on_both),
            Self::Silent(servers) => say.silent(servers),
            Self::Unplugged(servers) => say.unplugged(servers),
            Self::Apart(servers) => say.apart(servers),
            Self::OneWay { servers, alone } => say.one_way(servers, *alone),
            Self::SmallMtu {
                servers,
                alone,
                mtu,
            } => say.small_mtu(servers, *alone, *mtu),
            Self::BlackHole { servers, alone } => say.black_hole(servers, *alone),
            Self::Damped(servers) => say.damped(servers),
            Self::Contested(servers) => say.contested(servers),
            Self::LossyCable(loss, _) if loss.recovering => say.recovering_cable(*loss),
            Self::LossyCable(loss, usage) => say.lossy_cable(*loss, *usage),
        }
    }
}

impl<'a> PortSentences<'a> {
    fn new(settings: &'a Settings, port: Port) -> Self {
        let fabric = settings.addressing.fabric();
        let server = settings.identity;
        let (switch, _) = fabric.cable(server, port);
        Self {
            settings,
            fabric,
            nic: NicName { server, port },
            switch: fabric.switch_name(switch),
        }
    }

    fn mistake(&self, finding: &Finding, evidence: Option<MismatchedNic>) -> String {
        let sentence = crate::findings::mistake(finding, self.fabric);
        match evidence {
            Some(heard) => format!("{}: {}", heard.describe(&self.switch), sentence),
            None => sentence,
        }
    }

    fn mismatch(&self, heard: &MismatchedNic, difference: Option<[Setting; 2]>) -> String {
        let description = heard.describe(&self.switch);
        match difference {
            Some([theirs, ours]) => format!(
                "{}, which is configured for {theirs}, but this server for {ours}",
                description
            ),
            None => description,
        }
    }

    fn unauthenticated(&self, mac: Mac, signed: bool) -> String {
        let failure = if signed {
            "are signed with a key that this server does not have"
        } else {
            "are not signed"
        };
        format!(
            "frames from {mac} {}: compare auth.key_files on the two servers, or unplug that one \
             if it belongs to another fabric",
            failure
        )
    }

    fn small_nic(&self, mtu: u16, is_avoided: bool) -> String {
        let usage = if is_avoided {
            "so traffic goes round it"
        } else {
            "and is still in use, since no clean path leads round it"
        };
        format!(
            "the NIC's MTU of {mtu} is too small for IPv6, {usage}: raise it to {IPV6_NIC_MTU} at \
             least"
        )
    }

    fn alone(&self, expected: &[Server], on_both_ports: bool) -> String {
        let ethertype_hint = if on_both_ports {
            format!(
                ", and that their fabric.ethertype is {:#06x}",
                self.settings.ethertype
            )
        } else {
            String::new()
        };
        format!(
            "no neighbour is heard; expected {}: check that they run, and the cable to {}{}",
            self.names(expected),
            switch_port(self.fabric, self.nic),
            ethertype_hint
        )
    }

    fn silent(&self, servers: &[Server]) -> String {
        let switch = &self.switch;
        format!("no hello from {} on {switch}", self.names(servers))
    }

    fn unplugged(&self, servers: &[Server]) -> String {
        let switch = &self.switch;
        format!(
            "no hello from {} on {switch}: the NIC at that end is missing or has no carrier",
            self.names(servers)
        )
    }

    fn apart(&self, servers: &[Server]) -> String {
        let switch = &self.switch;
        format!(
            "no hello from {} on {switch}, though they hear each other: either two NICs are \
             cabled back to back, or the switch keeps some of its ports apart",
            self.names(servers)
        )
    }

    fn one_way(&self, servers: &[Server], alone: bool) -> String {
        let switch = &self.switch;
        format!(
            "one-way link: {} can be heard, but will not answer: check {} cable to {switch}, \
             and their own status",
            self.names(servers),
            suspected_end(alone)
        )
    }

    fn small_mtu(&self, servers: &[Server], alone: bool, mtu: u16) -> String {
        let switch = &self.switch;
        format!(
            "small frames to {} arrive, but none of the full MTU of {mtu}: raise the MTU of \
             {} port on {switch}",
            self.names(servers),
            suspected_end(alone)
        )
    }

    fn black_hole(&self, servers: &[Server], alone: bool) -> String {
        let switch = &self.switch;
        format!(
            "broadcast frames pass to and from {}, but unicast frames are lost: check the MAC \
             address table of {switch}, and the filters on {} port",
            self.names(servers),
            suspected_end(alone)
        )
    }

    fn damped(&self, servers: &[Server]) -> String {
        format!(
            "the link to {} is flapping, and is left unused until it is steady",
            self.names(servers)
        )
    }

    fn contested(&self, servers: &[Server]) -> String {
        let switch = &self.switch;
        format!(
            "the link to {} is not used: an identity or a MAC address is heard twice on {switch}",
            self.names(servers)
        )
    }

    fn recovering_cable(&self, loss: CableLoss) -> String {
        format!(
            "{}: it is trusted again once it has been clean for long enough, {} at least",
            lossy_cable(self.fabric, self.nic, Some(loss)),
            humantime::format_duration(self.settings.loss.clear_after)
        )
    }

    fn lossy_cable(&self, loss: CableLoss, usage: CableUse) -> String {
        format!(
            "{}, and {}: reseat or replace it",
            lossy_cable(self.fabric, self.nic, Some(loss)),
            match usage {
                CableUse::Avoided => "traffic goes round it",
                CableUse::Needed => "is still in use, since no clean path leads round it",
                CableUse::Kept => "is still in use, since loss.avoid is off",
            }
        )
    }

    fn names(&self, servers: &[Server]) -> String {
        server_list(self.fabric, servers)
    }
}

/// Whose end of a bad link the operator should look at: this server's, if the port is `alone`, with
/// no link that works.
fn suspected_end(alone: bool) -> &'static str {
    if alone { "this server's" } else { "their" }
}

impl MismatchedNic {
    /// Says what was heard. The NIC is named as it names itself, in its own size of fabric.
    fn describe(&self, expected_switch: &str) -> String {
        let Claim { mac, server, hello } = self.claim;
        let name = if hello.fabric.contains(server) {
            hello.fabric.name(server)
        } else {
            format!("index {}", server.0)
        };
        let what = match self.mismatch {
            Mismatch::Settings => String::new(),
            Mismatch::SameIdentity => ", which has the same identity as this server".into(),
            Mismatch::Elsewhere => format!(
                " of {} where {expected_switch} was expected",
                hello.fabric.switch_name(self.claim.switch())
            ),
        };
        format!("heard {name} ({mac}){what}")
    }
}
