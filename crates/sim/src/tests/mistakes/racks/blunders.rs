//! The mistakes that are tried in planned racks, and the making of a rack that has one.

use crate::tests::mistakes::catalogue::*;
use crate::tests::*;

/// What is wrong in a rack.
#[derive(Clone, Debug)]
pub enum Blunder {
    Single(Mistake),
    /// These servers have left and right swapped.
    Swapped(BTreeSet<Server>),
    Stranger(Stranger),
}

/// A server of another rack, which is plugged into ours.
#[derive(Clone, Copy, Debug)]
pub struct Stranger {
    identity: Server,
    differs: SettingEdit,
    /// The switches of ours that its left and its right NIC are in.
    plugged: [Option<Switch>; 2],
}

/// A simulated rack with a mistake in it.
pub struct Rack<'a> {
    pub sim: Sim,
    pub members: &'a Membership,
    pub blunder: &'a Blunder,
}

/// Every set of servers swapped, or in a larger rack: all, all but one, and sets drawn at random.
pub fn swaps(members: &Membership) -> Vec<Blunder> {
    let (count, mut rng) = (members.count(), fastrand::Rng::with_seed(1));
    let all = (1_u32 << count) - 1;
    let masks = if count <= 8 {
        Vec::from_iter(1..=all)
    } else {
        let all_but_one = (0..=count).map(|bit| all & !(1 << bit));
        let most = (0..40).map(|_| rng.u32(1..=all) | rng.u32(..=all));
        all_but_one.chain(most).collect()
    };
    let chosen = |mask: u32| {
        let numbered = members.servers().enumerate();
        let servers = numbered.filter_map(|(bit, it)| (mask >> bit & 1 == 1).then_some(it));
        Blunder::Swapped(servers.collect())
    };
    masks.into_iter().map(chosen).collect()
}

pub fn exchanged_files(members: &Membership) -> Vec<Blunder> {
    let mut all = singles(members);
    all.retain(|it| matches!(it, Blunder::Single(Mistake::IdentitiesExchanged(..))));
    all
}

/// Every mistake of the catalogue that can be made with a rack's servers, cables and switches.
pub fn singles(members: &Membership) -> Vec<Blunder> {
    let switches = members.switches();
    let is_possible = |mistake: &Mistake| {
        let has_cable = |&(server, port): &NicId| members.needs_cable(server, port);
        let has_parts = match *mistake {
            Mistake::WrongSwitch(_, switch) => switches.contains(&switch),
            Mistake::Joined(one, other) => switches.contains(&one) && switches.contains(&other),
            Mistake::SameMac(one, other) => has_cable(&one) && has_cable(&other),
            Mistake::Identity { claims, .. } => members.contains(claims),
            _ => true,
        };
        has_parts
            && mistake.moved().iter().all(has_cable)
            && mistake
                .reconfigured()
                .iter()
                .all(|&it| members.contains(it))
    };
    let all = members
        .servers()
        .flat_map(|it| involving(members.fabric(), it));
    let all = BTreeSet::from_iter(all.filter(is_possible));
    all.into_iter().map(Blunder::Single).collect()
}

/// A stranger of every identity, used or not, with each other setting, on any one or two switches.
pub fn strangers(members: &Membership) -> Vec<Blunder> {
    let places = Vec::from_iter(members.switches().into_iter().map(Some).chain([None]));
    let pairs = places
        .iter()
        .flat_map(|&a| places.iter().map(move |&b| [a, b]));
    let mut all = Vec::new();
    for plugged in pairs.filter(|&pair| pair != [None; 2]) {
        // With another EtherType it would not be heard at all.
        for differs in SettingEdit::ALL
            .into_iter()
            .filter(|&it| it != SettingEdit::Ethertype)
        {
            all.extend(members.fabric().servers().map(|identity| {
                Blunder::Stranger(Stranger {
                    identity,
                    differs,
                    plugged,
                })
            }));
        }
    }
    all
}

impl<'a> Rack<'a> {
    /// Makes the mistake: with an even seed before the rack starts, and otherwise while it runs.
    pub fn with(members: &'a Membership, blunder: &'a Blunder, seed: u64) -> Self {
        let fabric = members.fabric();
        // A larger fabric has a machine and a switch to spare for the stranger.
        let mut sim = Sim::new(Fabric::new(fabric.n() + 2, fabric.k()).unwrap(), seed);
        sim.fabric = fabric;
        sim.settings.addressing = Addressing::with_defaults(fabric);
        sim.settings.members = members.clone();
        let is_keyless = match *blunder {
            Blunder::Single(Mistake::Setting(_, edit))
            | Blunder::Stranger(Stranger { differs: edit, .. }) => edit == SettingEdit::OnlyKey,
            _ => false,
        };
        if !is_keyless {
            sim.settings.keyring = keyring(1);
        }
        let mut rack = Self {
            sim,
            members,
            blunder,
        };
        for nic in members.servers().flat_map(nics) {
            rack.cable_as(nic, nic);
        }
        if seed % 2 == 1 {
            rack.sim.start_all();
        }
        rack.make_mistake();
        for server in members.servers() {
            let is_stopped = matches!(blunder, Blunder::Single(it) if it.stopped() == Some(server));
            if rack.sim.node(server).is_none() && !is_stopped {
                rack.sim.start(server);
            }
        }
        rack
    }

    /// The addresses of the stranger's NICs that each of a server's ports hears.
    pub fn strangers_heard_by(&self, server: Server) -> [Vec<Mac>; 2] {
        nics(server).map(|nic| {
            let peers = self.sim.switching.receivers(nic, Mac::broadcast());
            let has_cable = self.sim.cable(server, nic.1) != CableCondition::Cut;
            let strangers = peers
                .into_iter()
                .filter(|it| has_cable && it.0 == self.stranger());
            strangers.map(|it| self.sim.mac(it)).collect()
        })
    }

    /// The machine that the stranger runs on.
    pub fn stranger(&self) -> Server {
        Server(self.sim.fabric.server_count())
    }

    fn make_mistake(&mut self) {
        match self.blunder {
            Blunder::Single(mistake) => mistake.make(&mut self.sim),
            Blunder::Swapped(servers) => {
                for (server, port) in servers.iter().copied().flat_map(nics) {
                    self.cable_as((server, port), (server, port.other()));
                }
            }
            Blunder::Stranger(stranger) => {
                let place = self.stranger();
                for (nic, switch) in nics(place).into_iter().zip(stranger.plugged) {
                    self.plug(nic, switch);
                }
                let mut settings = self.sim.settings.clone();
                settings.identity = stranger.identity;
                if !self.members.contains(stranger.identity) {
                    settings.members = Membership::whole(self.sim.fabric);
                }
                stranger.differs.apply(&mut settings);
                self.sim.start_as(place, settings);
            }
        }
    }

    /// Gives a NIC the cable that the plan has for `planned`, if it has one.
    fn cable_as(&mut self, nic: NicId, planned: NicId) {
        let has_cable = self.members.needs_cable(planned.0, planned.1);
        self.plug(
            nic,
            has_cable.then(|| planned_switch(self.sim.fabric, planned)),
        );
    }

    fn plug(&mut self, nic: NicId, switch: Option<Switch>) {
        let spare = Switch(self.sim.fabric.switch_count());
        self.sim.set_cable(nic.0, nic.1, CableCondition::Cut);
        self.sim.switching.plug_into(nic, switch.unwrap_or(spare));
        if switch.is_some() {
            self.sim.set_cable(nic.0, nic.1, CableCondition::Whole);
        }
    }
}
