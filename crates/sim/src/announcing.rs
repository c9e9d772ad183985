//! Makes simulated servers announce prefixes, and reads the route tables that result.

use std::net::IpAddr;

use dpillar_forwarding::RouteTable;
use dpillar_protocol::HostPrefixes;
use dpillar_topology::Server;
use dpillar_wire::control::AnnouncementSource;
use ipnet::IpNet;

use super::Sim;

impl Sim {
    /// Has the servers that start from now on accept any prefix.
    pub fn accept_all(&mut self) {
        let everything = ["0.0.0.0/0", "::/0"]
            .iter()
            .filter_map(|prefix| prefix.parse().ok());
        self.settings.announce.accept = everything.collect();
    }

    /// Gives a running server's kernel table these prefixes, in place of those that it had.
    pub fn announce(&mut self, server: Server, prefixes: impl IntoIterator<Item = IpNet>) {
        let found = prefixes
            .into_iter()
            .map(|prefix| (prefix, AnnouncementSource::TABLE))
            .collect();
        let prefixes = HostPrefixes {
            found,
            ..HostPrefixes::default()
        };
        self.with(server, |node, now| node.set_host_prefixes(prefixes, now));
    }

    /// One server's route table.
    ///
    /// # Panics
    /// If the server is not running.
    pub fn route_table(&self, server: Server) -> &RouteTable {
        self.node(server).expect("it is not running").route_table()
    }

    /// The reachable holder that one server sends a flow to.
    pub fn holder_for(&self, from: Server, address: IpAddr, flow: u32) -> Option<Server> {
        let entry = self.route_table(from).route_to(address)?;
        (!entry.nearest.is_empty()).then(|| entry.holder_for(flow))
    }
}
