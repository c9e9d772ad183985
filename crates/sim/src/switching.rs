//! Models the switches as learning bridges, and records which of them each NIC is plugged into, so
//! that tests can miscable a fabric.

use dpillar_topology::{Fabric, Port, Server, Switch};
use dpillar_wire::Mac;
use rustc_hash::FxHashMap;

/// A NIC, by the place of its server in the rack, whatever identity that server is given.
pub type NicId = (Server, Port);

/// The fabric's broadcast domains. At first there is one for each switch, with the switch's index.
pub struct Switching {
    domains: Vec<BroadcastDomain>,
    /// The index of the domain that each NIC is in, by server and then by port.
    domain_of_nic: Vec<[usize; 2]>,
}

/// The NICs that hear each other's broadcasts, and the MAC table of the switch between them.
#[derive(Default)]
struct BroadcastDomain {
    members: Vec<NicId>,
    /// The NIC that last sent from each address.
    learnt: FxHashMap<Mac, NicId>,
}

impl Switching {
    /// Plugs every NIC in as planned.
    pub fn new(fabric: Fabric) -> Self {
        let domain = |switch| BroadcastDomain {
            members: fabric
                .seats()
                .map(|seat| fabric.seated(switch, seat))
                .collect(),
            learnt: FxHashMap::default(),
        };
        let cables = |server| Port::BOTH.map(|port| fabric.cable(server, port).0.0 as usize);
        Self {
            domains: fabric.switches().map(domain).collect(),
            domain_of_nic: fabric.servers().map(cables).collect(),
        }
    }

    pub fn plug_into(&mut self, nic: NicId, switch: Switch) {
        self.move_to(nic, switch.0 as usize);
    }

    /// Plugs each of two NICs in where the other was.
    pub fn exchange(&mut self, [one, other]: [NicId; 2]) {
        let (first, second) = (self.domain_of(one), self.domain_of(other));
        self.move_to(one, second);
        self.move_to(other, first);
    }

    /// Joins two NICs with one cable, and no switch.
    pub fn plug_back_to_back(&mut self, nics: [NicId; 2]) {
        self.domains.push(BroadcastDomain::default());
        for nic in nics {
            self.move_to(nic, self.domains.len() - 1);
        }
    }

    /// Joins two switches with a cable, which makes them one broadcast domain.
    pub fn join(&mut self, one: Switch, other: Switch) {
        for nic in self.domains[other.0 as usize].members.clone() {
            self.plug_into(nic, one);
        }
    }

    /// Has the switch note that frames for `source` go to this NIC.
    pub fn learn(&mut self, nic: NicId, source: Mac) {
        let domain = self.domain_of(nic);
        self.domains[domain].learnt.insert(source, nic);
    }

    /// The NICs that get a frame. One for an address that has not been learnt is flooded.
    pub fn receivers(&self, sender: NicId, to: Mac) -> Vec<NicId> {
        let domain = &self.domains[self.domain_of(sender)];
        let mut receivers = match domain.learnt.get(&to) {
            Some(&nic) if !to.is_broadcast() => vec![nic],
            _ => domain.members.clone(),
        };
        receivers.retain(|&nic| nic != sender);
        receivers
    }

    fn domain_of(&self, (server, port): NicId) -> usize {
        self.domain_of_nic[server.0 as usize][port]
    }

    fn move_to(&mut self, nic: NicId, domain: usize) {
        let old = self.domain_of(nic);
        self.domains[old].members.retain(|&member| member != nic);
        self.domains[old].learnt.retain(|_, owner| *owner != nic);
        self.domains[domain].members.push(nic);
        let (server, port) = nic;
        self.domain_of_nic[server.0 as usize][port] = domain;
    }
}
