//! Every single mistake that can be made in cabling a fabric or in configuring one server.

use dpillar_wire::auth::Key;

use crate::tests::*;

/// One mistake in cabling or configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mistake {
    WrongSwitch(NicId, Switch),
    /// Each cable is in the other's switch port. On one server, that swaps left and right.
    CablesExchanged(NicId, NicId),
    BackToBack(NicId, NicId),
    Joined(Switch, Switch),
    Unplugged(NicId),
    /// The server in `place` is given the identity `claims`, whose rightful owner may be running
    /// too.
    Identity {
        place: Server,
        claims: Server,
        owner_runs: bool,
    },
    IdentitiesExchanged(Server, Server),
    Setting(Server, SettingEdit),
    SameMac(NicId, NicId),
}

/// The setting that one server has wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SettingEdit {
    N,
    K,
    Ipv4,
    Ipv6,
    Routing,
    Ethertype,
    OtherKey,
    NoKey,
    /// No other server has a key.
    OnlyKey,
}

pub const SHARED_MAC: [u8; 6] = [2, 0, 0, 0, 0xff, 0xaa];

pub fn keyring(secret: u8) -> Keyring {
    Keyring {
        keys: vec![Key::new([secret; 32])],
        accept_unsigned: false,
    }
}

pub fn nics(server: Server) -> [NicId; 2] {
    Port::BOTH.map(|port| (server, port))
}

pub fn planned_switch(fabric: Fabric, (server, port): NicId) -> Switch {
    fabric.cable(server, port).0
}

/// All the mistakes that involve one server, or one of its switches. Each pair is in order, so that
/// a mistake is the same from either of its ends.
pub fn involving(fabric: Fabric, server: Server) -> Vec<Mistake> {
    let mut all = Vec::new();
    for nic in nics(server) {
        all.push(Mistake::Unplugged(nic));
        for switch in fabric
            .switches()
            .filter(|&it| it != planned_switch(fabric, nic))
        {
            all.push(Mistake::WrongSwitch(nic, switch));
            let own = planned_switch(fabric, nic);
            all.push(Mistake::Joined(own.min(switch), own.max(switch)));
        }
        for other in fabric.servers().flat_map(nics).filter(|&it| it != nic) {
            let first = nic.min(other);
            let second = nic.max(other);
            all.push(Mistake::CablesExchanged(first, second));
            all.push(Mistake::BackToBack(first, second));
            all.push(Mistake::SameMac(first, second));
        }
    }
    for claims in fabric.servers().filter(|&it| it != server) {
        all.push(Mistake::IdentitiesExchanged(
            server.min(claims),
            server.max(claims),
        ));
        all.extend([true, false].map(|owner_runs| Mistake::Identity {
            place: server,
            claims,
            owner_runs,
        }));
    }
    all.extend(SettingEdit::ALL.map(|edit| Mistake::Setting(server, edit)));
    all
}

impl Mistake {
    /// Makes the mistake in a fabric, running or not.
    pub fn make(self, sim: &mut Sim) {
        let fabric = sim.fabric;
        let moves = self.moved().into_iter();
        moves
            .clone()
            .for_each(|(server, port)| sim.set_cable(server, port, CableCondition::Cut));
        match self {
            Self::WrongSwitch(nic, switch) => sim.switching.plug_into(nic, switch),
            Self::CablesExchanged(one, other) => {
                sim.switching.plug_into(one, planned_switch(fabric, other));
                sim.switching.plug_into(other, planned_switch(fabric, one));
            }
            Self::BackToBack(one, other) => sim.switching.plug_back_to_back([one, other]),
            Self::Joined(one, other) => sim.switching.join(one, other),
            Self::Unplugged(_) => return,
            Self::SameMac(one, other) => {
                sim.set_mac(one, SHARED_MAC.into());
                sim.set_mac(other, SHARED_MAC.into());
            }
            Self::Identity { .. } | Self::IdentitiesExchanged(..) | Self::Setting(..) => {}
        }
        moves.for_each(|(server, port)| sim.set_cable(server, port, CableCondition::Whole));
        if let Some(owner) = self.stopped() {
            sim.kill(owner);
        }
        for server in self.reconfigured() {
            sim.start_as(server, self.settings(sim, server));
        }
    }

    pub fn undo(self, sim: &mut Sim) {
        sim.switching = Switching::new(sim.fabric);
        for (server, port) in self.moved() {
            sim.set_cable(server, port, CableCondition::Cut);
            sim.set_cable(server, port, CableCondition::Whole);
        }
        if let Self::SameMac(one, other) = self {
            sim.set_mac(one, mac(one.0, one.1));
            sim.set_mac(other, mac(other.0, other.1));
        }
        for server in self.reconfigured().into_iter().chain(self.stopped()) {
            sim.start(server);
        }
    }

    /// The NICs whose cables are moved or unplugged.
    pub fn moved(self) -> Vec<NicId> {
        match self {
            Self::WrongSwitch(nic, _) | Self::Unplugged(nic) => vec![nic],
            Self::CablesExchanged(one, other) | Self::BackToBack(one, other) => vec![one, other],
            _ => Vec::new(),
        }
    }

    /// The servers whose configuration is wrong.
    pub fn reconfigured(self) -> Vec<Server> {
        match self {
            Self::Identity { place, .. } | Self::Setting(place, _) => vec![place],
            Self::IdentitiesExchanged(one, other) => vec![one, other],
            _ => Vec::new(),
        }
    }

    /// The server that is not running, if there is one.
    pub fn stopped(self) -> Option<Server> {
        match self {
            Self::Identity {
                claims, owner_runs, ..
            } => (!owner_runs).then_some(claims),
            _ => None,
        }
    }

    /// The identity that the server in a place is given.
    pub fn identity(self, server: Server) -> Server {
        match self {
            Self::Identity { place, claims, .. } if place == server => claims,
            Self::IdentitiesExchanged(one, other) if one == server => other,
            Self::IdentitiesExchanged(one, other) if other == server => one,
            _ => server,
        }
    }

    fn settings(self, sim: &Sim, server: Server) -> Settings {
        let mut settings = sim.settings.clone();
        settings.identity = self.identity(server);
        if let Self::Setting(_, edit) = self {
            edit.apply(&mut settings);
        }
        settings
    }
}

impl SettingEdit {
    pub const ALL: [Self; 9] = [
        Self::N,
        Self::K,
        Self::Ipv4,
        Self::Ipv6,
        Self::Routing,
        Self::Ethertype,
        Self::OtherKey,
        Self::NoKey,
        Self::OnlyKey,
    ];

    pub fn apply(self, settings: &mut Settings) {
        let usual = settings.addressing;
        let fabric = settings.addressing.fabric();
        let prefixes = |ipv4, ipv6| Addressing::new(fabric, ipv4, ipv6).unwrap();
        // The server keeps its column and its row, which is what its file says.
        let mut resize = |n, k, more_digits: &str| {
            let other = Fabric::new(n, k).unwrap();
            let row = format!("{more_digits}{}", fabric.row_name(settings.identity));
            settings.identity = other
                .server_at(fabric.column(settings.identity), &row)
                .unwrap();
            settings.addressing = Addressing::with_defaults(other);
        };
        match self {
            Self::N => resize(fabric.n() + 2, fabric.k(), ""),
            Self::K => resize(fabric.n(), fabric.k() + 1, "0"),
            Self::Ipv4 => {
                settings.addressing = prefixes("10.9.0.0/16".parse().ok(), usual.ipv6_prefix());
            }
            Self::Ipv6 => settings.addressing = prefixes(usual.ipv4_prefix(), None),
            Self::Routing => settings.routing = Routing::Sp,
            Self::Ethertype => settings.ethertype += 1,
            Self::OtherKey | Self::OnlyKey => settings.keyring = keyring(2),
            Self::NoKey => settings.keyring = Keyring::default(),
        }
    }
}
