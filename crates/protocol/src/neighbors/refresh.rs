//! Keeps a port's links in step with its peers, and passes each change on to the hellos, the node's
//! caller and the FIB. `report_port` corrects the fault map later, once the other servers on the
//! switch have had time to see the change too.

use dpillar_topology::{Port, Server};

use super::links::{LinkChange, LinkState};
use crate::{Node, Output, Time};

impl Node {
    /// Forgets the peers whose hold time has run out, and releases links whose hold-down has.
    pub(crate) fn expire_link_timers(&mut self, port: Port, now: Time) {
        let port_state = &mut self.ports[port];
        let is_release_due = port_state.links.next_release().is_some_and(|at| now >= at);
        if port_state.peers.expire(now) || is_release_due {
            self.refresh_links(port, now);
        }
    }

    /// Derives the state of a port's links from its peers again, and acts on what has changed. Call
    /// it whenever the peers, the NIC or the membership have changed.
    pub(crate) fn refresh_links(&mut self, port: Port, now: Time) {
        let changes = self.update_link_states(port, now);
        for &change in &changes {
            self.handle_link_change(port, change, now);
        }
        self.invalidate_fib_if_adjacencies_changed(port);
        for &change in &changes {
            if self.is_stub_coming_up(port, change) {
                self.enter_as_drained(self.neighbor_at(port, change), now);
            }
        }
    }

    /// Updates the links, and triggers a hello if the seats that hellos list have changed. Returns
    /// the links that came up or stopped being up.
    fn update_link_states(&mut self, port: Port, now: Time) -> Vec<LinkChange> {
        let is_settling = !self.is_settled(now);
        let port_state = &mut self.ports[port];
        let own_mac = port_state.nic.map(|nic| nic.mac);
        let links = &mut port_state.links;
        let before = (links.offers, links.reaches);
        let changes = links.update(
            &self.settings,
            port,
            own_mac,
            &port_state.peers,
            now,
            is_settling,
        );
        if before != (links.offers, links.reaches) {
            port_state.trigger_hello(now);
            self.agreement.send_soon(now);
        }
        changes
    }

    fn handle_link_change(&mut self, port: Port, change: LinkChange, now: Time) {
        let neighbor = self.neighbor_at(port, change);
        // This server acts on a goodbye before the fault map shows it, so the graceful restart of a
        // drained neighbour must begin here too.
        if self.faults.outages().is_drained(neighbor) {
            self.graceful_restarts.begin(neighbor, now);
        }
        if !matches!(change.state, LinkState::Up | LinkState::Down) && !change.is_graceful {
            self.prove_all_links(port, now);
        }
        self.outputs.push(Output::Link {
            port,
            neighbor,
            state: change.state,
            is_graceful: change.is_graceful,
        });
    }

    /// Whether a link has come up to a neighbour whose hello asks for no transit traffic.
    fn is_stub_coming_up(&self, port: Port, change: LinkChange) -> bool {
        let port_state = &self.ports[port];
        let peer = port_state.peer_of(port_state.links.get(change.seat));
        change.state == LinkState::Up && peer.is_some_and(|peer| peer.hello.stub)
    }

    /// The server at the other end of the link that has changed.
    fn neighbor_at(&self, port: Port, change: LinkChange) -> Server {
        let switch = self.ports[port].switch;
        self.fabric().seated(switch, change.seat).0
    }
}
