//! Where each NIC is plugged in, and how a switch chooses the ports that a frame leaves by.

use rustc_hash::FxHashMap;

use crate::topology::{Fabric, Port, Server, Switch};
use crate::wire::Mac;

/// A NIC, by the place of its server in the rack, whatever identity that server is given.
pub type Plug = (Server, Port);

/// The broadcast domains: at first one for each switch, with the switch's index.
pub struct Switching {
    segments: Vec<Segment>,
    /// The segment of each server's two NICs.
    plugged: Vec<[usize; 2]>,
}

#[derive(Default)]
struct Segment {
    members: Vec<Plug>,
    /// The NIC that last sent from each address.
    learnt: FxHashMap<Mac, Plug>,
}

impl Switching {
    /// As the cabling list has it.
    pub fn new(fabric: Fabric) -> Self {
        let segment = |switch| Segment {
            members: fabric.seats().map(|it| fabric.seated(switch, it)).collect(),
            learnt: FxHashMap::default(),
        };
        let cables = |server| Port::BOTH.map(|port| fabric.cable(server, port).0.0 as usize);
        Self {
            segments: fabric.switches().map(segment).collect(),
            plugged: fabric.servers().map(cables).collect(),
        }
    }

    pub fn plug_into(&mut self, nic: Plug, switch: Switch) {
        self.move_to(nic, switch.0 as usize);
    }

    pub fn plug_back_to_back(&mut self, nics: [Plug; 2]) {
        self.segments.push(Segment::default());
        for nic in nics {
            self.move_to(nic, self.segments.len() - 1);
        }
    }

    /// A cable between two switches makes them one broadcast domain.
    pub fn join(&mut self, one: Switch, other: Switch) {
        for nic in self.segments[other.0 as usize].members.clone() {
            self.plug_into(nic, one);
        }
    }

    pub fn learn(&mut self, nic: Plug, source: Mac) {
        let segment = self.segment_of(nic);
        self.segments[segment].learnt.insert(source, nic);
    }

    /// The NICs that get a frame. One for an address that has not been learnt is flooded.
    pub fn receivers(&self, sender: Plug, to: Mac) -> Vec<Plug> {
        let segment = &self.segments[self.segment_of(sender)];
        let mut receivers = match segment.learnt.get(&to) {
            Some(&nic) if !to.is_broadcast() => vec![nic],
            _ => segment.members.clone(),
        };
        receivers.retain(|&nic| nic != sender);
        receivers
    }

    fn segment_of(&self, (server, port): Plug) -> usize {
        self.plugged[server.0 as usize][port.index()]
    }

    fn move_to(&mut self, nic: Plug, segment: usize) {
        let old = self.segment_of(nic);
        self.segments[old].members.retain(|&it| it != nic);
        self.segments[old].learnt.retain(|_, it| *it != nic);
        self.segments[segment].members.push(nic);
        self.plugged[nic.0.0 as usize][nic.1.index()] = segment;
    }
}
