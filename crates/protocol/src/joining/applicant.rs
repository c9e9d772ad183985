//! The side of a join that `dpillar join` runs. Like the node, it is handed frames and the time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::{Buf, Bytes};
use dpillar_forwarding::Time;
use dpillar_topology::{Fabric, MAX_N, NameError, Server, Switch};
use dpillar_wire::auth::Keyring;
use dpillar_wire::control::{
    DecodeError, Frame, HeaderFields, Hello, JoinRequest, JoinVerdict, MAX_FELLOWS, Message,
};
use dpillar_wire::{BROADCAST, DEFAULT_ETHERTYPE, Mac};

use crate::neighbors::MAX_PEERS;
use crate::neighbors::wiring::{Claim, agree};

/// How long a NIC that was just brought up may take to find its carrier, as 10GBASE-T does.
const CARRIER_WAIT: Duration = Duration::from_secs(5);
/// How long a NIC that has a carrier must hear nobody to count as silent. The daemon at the other
/// end of a direct cable may learn of the carrier a second late.
const SILENCE_WAIT: Duration = Duration::from_secs(2);

pub struct Applicant {
    keyring: Keyring,
    nonce: u64,
    /// The name of the place that the operator asks for.
    wanted: Option<String>,
    nics: [Listener; 2],
    started: Time,
    /// The roster's digest in the latest hello, and since when hellos have had it.
    roster: Option<(u64, Time)>,
    verdict: Option<JoinVerdict>,
}

/// What one NIC has heard.
struct Listener {
    mac: Mac,
    carrier_since: Option<Time>,
    /// The latest hello of each NIC, and when it expires.
    members: BTreeMap<Mac, (Claim, Time)>,
    first_heard: Option<Time>,
    /// The tokens of other applicants.
    fellows: BTreeSet<u64>,
    /// A sender whose frames the key does not fit.
    stranger: Option<Mac>,
    /// Whether the applicant's other NIC has been heard.
    hears_itself: bool,
}

/// Why an applicant does not ask for a place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// Neither NIC hears anybody.
    Silence,
    /// Only frames that the key does not fit are heard on this NIC, such as those of `mac`.
    WrongKey { nic: usize, mac: Mac },
    /// The two NICs hear each other, and no member.
    Loop,
    /// These two members are heard on one NIC, but belong on different switches.
    Crossed { nic: usize, servers: [Server; 2] },
    /// The servers with these addresses have settings that do not work together.
    TwoFabrics([Mac; 2]),
    /// This member runs a release that has no roster.
    OldMember(Server),
    /// The place that was asked for is none of this fabric.
    Name(NameError),
}

impl Applicant {
    /// The interval at which [`Self::frames`] is to be called.
    pub const INTERVAL: Duration = Duration::from_millis(100);

    /// `nonce` must be random.
    pub fn new(
        keyring: Keyring,
        macs: [Mac; 2],
        wanted: Option<String>,
        nonce: u64,
        now: Time,
    ) -> Self {
        let listener = |mac| Listener {
            mac,
            carrier_since: None,
            members: BTreeMap::new(),
            first_heard: None,
            fellows: BTreeSet::new(),
            stranger: None,
            hears_itself: false,
        };
        Self {
            keyring,
            nonce,
            wanted,
            nics: macs.map(listener),
            started: now,
            roster: None,
            verdict: None,
        }
    }

    pub fn set_carrier(&mut self, nic: usize, has_carrier: bool, now: Time) {
        let since = &mut self.nics[nic].carrier_since;
        *since = has_carrier.then_some(since.unwrap_or(now));
    }

    /// Handles a control frame that came in at the first NIC (0) or the second (1).
    pub fn receive(&mut self, nic: usize, bytes: &[u8], now: Time) {
        let decoded = Frame::decode(bytes, self.fabric(), &self.keyring);
        let listener = &mut self.nics[nic];
        let frame = match decoded {
            Ok(frame) => frame,
            Err(DecodeError::Unauthenticated { from, source, .. }) if source != BROADCAST => {
                return listener.stranger = Some(from);
            }
            Err(_) => return,
        };
        let server = frame.header.source;
        match frame.message {
            Message::Hello(hello) if hello.leaving => drop(listener.members.remove(&frame.from)),
            Message::Hello(hello) if hello.fabric.contains(server) => {
                let mac = frame.from;
                if listener.members.len() < MAX_PEERS || listener.members.contains_key(&mac) {
                    let claim = Claim { mac, server, hello };
                    listener.members.insert(mac, (claim, now + hello.hold));
                }
                listener.first_heard.get_or_insert(now);
                if self.roster.map(|(digest, _)| digest) != hello.roster {
                    self.roster = hello.roster.map(|digest| (digest, now));
                }
            }
            Message::JoinRequest(request) if request.nonce == self.nonce => {
                listener.hears_itself |= frame.from != listener.mac && server == BROADCAST;
            }
            Message::JoinRequest(request)
                if server == BROADCAST && listener.fellows.len() < MAX_FELLOWS =>
            {
                listener.fellows.insert(request.token);
            }
            Message::JoinAnswer(answer) if answer.nonce == self.nonce => {
                self.verdict.get_or_insert(answer.verdict);
            }
            _ => {}
        }
    }

    /// The request that each NIC is to broadcast now. Until the applicant is ready it is addressed
    /// to no member, and serves only for other applicants to hear.
    pub fn frames(&mut self, now: Time) -> [Bytes; 2] {
        if self.verdict.is_none() {
            for listener in &mut self.nics {
                listener.members.retain(|_, (_, expires)| now < *expires);
            }
        }
        let silent = self.nics.iter().filter(|nic| nic.members.is_empty());
        let carriers = self.nics.iter().filter_map(|nic| nic.carrier_since);
        let request = JoinRequest {
            nonce: self.nonce,
            token: self.token(),
            roster: self.roster.map_or(0, |(digest, _)| digest),
            heard: self.heard(),
            seats: self.nics.each_ref().map(|nic| {
                let seat =
                    |(it, _): &(Claim, Time)| it.hello.fabric.cable(it.server, it.hello.port).1;
                nic.members.values().map(seat).collect()
            }),
            wanted: self.wanted().ok().flatten(),
            listened: now - carriers.max().unwrap_or(self.started),
            fellows: silent
                .flat_map(|nic| nic.fellows.clone())
                .take(MAX_FELLOWS)
                .collect(),
        };
        // Members are asked in turn, since any one may be cut off from the registrar.
        let members = Vec::from_iter(self.claims());
        let turn = (now.as_millis() / Self::INTERVAL.as_millis()) as usize;
        let asked = members.get(turn % members.len().max(1));
        let asked = asked.filter(|_| self.is_ready(now));
        [0, 1].map(|nic| {
            let asked = asked.filter(|(on, _)| *on == nic);
            let frame = Frame {
                to: Mac::broadcast(),
                from: self.nics[nic].mac,
                header: HeaderFields {
                    source: BROADCAST,
                    destination: asked.map_or(BROADCAST, |(_, claim)| claim.server),
                    flow: 0,
                    hops: 1,
                    lane: Default::default(),
                },
                session: self.nonce,
                counter: 0,
                message: Message::JoinRequest(request.clone()),
            };
            frame.encode(self.fabric(), DEFAULT_ETHERTYPE, &self.keyring)
        })
    }

    /// The registrar's answer, once it has come.
    pub fn verdict(&self) -> Option<JoinVerdict> {
        self.verdict
    }

    /// A member's hello, which has the settings that all servers share.
    pub fn hello(&self) -> Option<Hello> {
        self.claims().next().map(|(_, claim)| claim.hello)
    }

    /// The switch on which each NIC hears members.
    pub fn heard(&self) -> [Option<Switch>; 2] {
        let switch = |nic: &Listener| nic.members.values().next().map(|(it, _)| it.switch());
        self.nics.each_ref().map(switch)
    }

    /// Whether a NIC has heard another applicant.
    pub fn has_company(&self, nic: usize) -> bool {
        !self.nics[nic].fellows.is_empty()
    }

    pub fn obstacle(&self) -> Option<Obstacle> {
        for (nic, listener) in self.nics.iter().enumerate() {
            if let Some(mac) = listener.stranger.filter(|_| listener.members.is_empty()) {
                return Some(Obstacle::WrongKey { nic, mac });
            }
        }
        let Some((_, first)) = self.claims().next() else {
            let is_looped = self.nics.iter().any(|nic| nic.hears_itself);
            return Some(if is_looped {
                Obstacle::Loop
            } else {
                Obstacle::Silence
            });
        };
        let heard = self.heard();
        let found = self.claims().find_map(|(nic, claim)| {
            if !agree(&first, &claim) {
                Some(Obstacle::TwoFabrics([first.mac, claim.mac]))
            } else if claim.hello.roster.is_none() {
                Some(Obstacle::OldMember(claim.server))
            } else if heard[nic] != Some(claim.switch()) {
                let (_, other) = self.claims().find(|(on, _)| *on == nic)?;
                let servers = [other.server, claim.server];
                Some(Obstacle::Crossed { nic, servers })
            } else {
                None
            }
        });
        found.or(self.wanted().err().map(Obstacle::Name))
    }

    /// Whether both NICs have heard all that there is to hear. With a silent NIC the roster must
    /// have been still too, since a change can be a new member whose hellos are yet to come there.
    fn is_ready(&self, now: Time) -> bool {
        let (Some(hello), Some((_, roster_since))) = (self.hello(), self.roster) else {
            return false;
        };
        let is_done = |nic: &Listener| match (nic.first_heard, nic.carrier_since) {
            (Some(first), _) if !nic.members.is_empty() => now >= first + hello.hold,
            _ if now < roster_since + hello.hold => false,
            (_, Some(carrier)) => now >= carrier + SILENCE_WAIT.max(hello.hold),
            (_, None) => now >= self.started + CARRIER_WAIT,
        };
        self.obstacle().is_none() && self.nics.iter().all(is_done)
    }

    fn claims(&self) -> impl Iterator<Item = (usize, Claim)> {
        let nics = self.nics.iter().enumerate();
        nics.flat_map(|(nic, it)| it.members.values().map(move |&(claim, _)| (nic, claim)))
    }

    /// The members' fabric. A hello can be read with any, and until one has been, a large fabric
    /// stands in, so that other applicants' requests can be read too.
    fn fabric(&self) -> Fabric {
        let large = || Fabric::new(MAX_N, 4).expect("a valid shape");
        self.hello().map_or_else(large, |hello| hello.fabric)
    }

    fn wanted(&self) -> Result<Option<Server>, NameError> {
        let name = self.wanted.as_deref();
        name.map(|name| self.fabric().parse_server(name))
            .transpose()
    }

    /// A hash of the NICs' addresses, in either order.
    fn token(&self) -> u64 {
        let mut macs = self.nics.each_ref().map(|nic| nic.mac.octets());
        macs.sort_unstable();
        blake3::hash(macs.as_flattened())
            .as_bytes()
            .as_slice()
            .get_u64()
    }
}
