//! Which server an IP address belongs to: its own, or one that `routes` puts behind it.

use std::net::IpAddr;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use crate::topology::{Addressing, Server};
use crate::wire::ip::Packet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub prefix: IpNet,
    pub via: Server,
}

pub struct Owners {
    addressing: Addressing,
    routes: JointPrefixMap<IpNet, Server>,
}

impl Owners {
    pub fn new(addressing: Addressing, routes: &[Route]) -> Self {
        let routes = routes
            .iter()
            .map(|route| (route.prefix, route.via))
            .collect();
        Self { addressing, routes }
    }

    pub fn addressing(&self) -> &Addressing {
        &self.addressing
    }

    /// Where a packet for `address` goes: the longest match.
    #[inline]
    pub fn owner(&self, address: IpAddr) -> Option<Server> {
        self.addressing.server(address).or_else(|| {
            let (_, via) = self.routes.get_lpm(&self.outside(address)?)?;
            Some(*via)
        })
    }

    /// Whether any route, longest or not, puts `address` behind `server`. Gateways can overlap.
    #[inline]
    pub fn holds(&self, server: Server, address: IpAddr) -> bool {
        match self.addressing.server(address) {
            Some(owner) => owner == server,
            None => self
                .outside(address)
                .is_some_and(|host| self.routes.cover_values(&host).any(|via| *via == server)),
        }
    }

    /// Whether `server` may send this packet into the fabric.
    #[inline]
    pub fn may_send(&self, server: Server, packet: &Packet) -> bool {
        // A router beyond a gateway reports a small MTU from an address that no route names.
        let reports_on_its_own = || {
            let quoted = packet.quoted().and_then(Packet::parse);
            let behind = |address| self.outside(address).is_some() && self.holds(server, address);
            self.outside(packet.source).is_some() && quoted.is_some_and(|it| behind(it.destination))
        };
        self.holds(server, packet.source) || reports_on_its_own()
    }

    /// No route applies to the fabric's own prefixes, even to an address that no server has.
    fn outside(&self, address: IpAddr) -> Option<IpNet> {
        let inside = self
            .addressing
            .prefixes()
            .any(|prefix| prefix.contains(&address));
        (!inside).then(|| address.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::Fabric;
    use crate::wire::ip::{ICMP, UDP, samples};

    fn owners() -> Owners {
        let routes = [("10.0.0.0/8", 1), ("10.5.0.0/16", 2), ("::/0", 3)];
        let routes = routes.map(|(prefix, via)| Route {
            prefix: prefix.parse().unwrap(),
            via: Server(via),
        });
        Owners::new(
            Addressing::with_defaults(Fabric::new(4, 2).unwrap()),
            &routes,
        )
    }

    #[test]
    fn the_longest_match_wins_and_the_fabric_comes_first() {
        let owner = |address: &str| {
            owners()
                .owner(address.parse().unwrap())
                .map(|server| server.0)
        };
        let addresses = [
            "10.4.0.1",
            "10.5.0.1",
            "10.77.0.8",
            "10.77.0.9",
            "11.0.0.1",
            "2001:db8::1",
            "fd77::1",
        ];
        assert_eq!(
            addresses.map(owner),
            [Some(1), Some(2), Some(7), None, None, Some(3), Some(0)]
        );
    }

    #[test]
    fn a_server_sends_only_from_what_is_behind_it() {
        let may = |server, from, protocol, body: &[u8]| {
            let bytes = samples::packet(from, "10.77.0.8", protocol, body);
            owners().may_send(Server(server), &Packet::parse(&bytes).unwrap())
        };
        assert!(may(0, "10.77.0.1", UDP, &[]) && !may(1, "10.77.0.1", UDP, &[]));
        assert!(may(1, "10.5.0.1", UDP, &[]) && !may(2, "10.4.0.1", UDP, &[]));
        let about = |to| {
            let quote = samples::packet("10.77.0.8", to, UDP, &[]);
            [vec![3, 4, 0, 0, 0, 0, 5, 0], quote].concat()
        };
        let error = about("10.5.0.1");
        assert!(may(2, "192.0.2.1", ICMP, &error) && !may(4, "192.0.2.1", ICMP, &error));
        assert!(!may(2, "10.77.0.1", ICMP, &error));
        assert!(!may(4, "192.0.2.1", ICMP, &about("10.77.0.5")));
    }
}
