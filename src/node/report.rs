//! What a node can tell an operator about its own two ports.

use serde::{Deserialize, Serialize};

use super::attachment::Attachment;
use super::links::Link;
use super::{LinkState, Node, Time, wiring};
use crate::topology::{Port, port_number};

/// NICs that do not belong are named up to this many on a port.
const MISFITS_NAMED: usize = 4;

/// A server that should be on one of this server's switches.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbor {
    pub port: Port,
    pub server: String,
    pub state: LinkState,
    pub switch: String,
    /// Counted from 1.
    pub switch_port: u32,
    pub mac: Option<String>,
    pub mtu: Option<u16>,
    /// For how long it has been in this state.
    pub state_seconds: f64,
    pub last_heard_seconds: Option<f64>,
}

impl Node {
    pub fn neighbors(&self, now: Time) -> Vec<Neighbor> {
        let fabric = self.fabric();
        let links = self
            .ports
            .iter()
            .flat_map(|port| port.links.iter().map(move |link| (port, link)));
        let neighbor = |(port, (seat, link)): (&Attachment, (_, &Link))| {
            let peer = link.mac.and_then(|mac| port.peers.verified.get(&mac));
            Neighbor {
                port: port.port,
                server: fabric.name(fabric.seated(port.switch, seat).0),
                state: link.state,
                switch: fabric.switch_name(port.switch),
                switch_port: port_number(seat),
                mac: link.mac.map(|mac| mac.to_string()),
                mtu: peer.map(|peer| peer.hello.mtu),
                state_seconds: (now - link.since).as_secs_f64(),
                last_heard_seconds: peer.map(|peer| (now - peer.heard).as_secs_f64()),
            }
        };
        links.map(neighbor).collect()
    }

    /// How many NICs are heard on a port that do not belong there.
    pub fn misfits(&self, port: Port) -> usize {
        self.ports[port.index()].links.misfits
    }

    /// Whether it has run for long enough to have heard every neighbour.
    pub fn is_settled(&self, now: Time) -> bool {
        now >= self.settled_at
    }

    /// What is wrong on a port that has a carrier, one sentence each.
    pub fn problems(&self, port: Port, now: Time) -> Vec<String> {
        let attachment = &self.ports[port.index()];
        let misfits = attachment.peers.verified.iter().filter_map(|(&mac, peer)| {
            let misfit = wiring::seat(&self.settings, port, peer.server, &peer.hello).err()?;
            Some(wiring::explain(
                &self.settings,
                port,
                mac,
                peer.server,
                &peer.hello,
                misfit,
            ))
        });
        let mut problems: Vec<_> = misfits.take(MISFITS_NAMED).collect();
        if let Some((mac, signed)) = attachment.stranger(now) {
            let cause = if signed {
                "are signed with a key that this server does not have"
            } else {
                "are not signed"
            };
            problems.push(format!(
                "frames from {mac} {cause}: compare auth.key_files on the two servers"
            ));
        }
        let fabric = self.fabric();
        let doubtful = |(_, link): &(_, &Link)| {
            let peer = link.mac.and_then(|mac| attachment.peers.verified.get(&mac));
            peer.is_some_and(|peer| peer.doubtful_mtu && !peer.small_mtu)
        };
        if let Some((seat, _)) = attachment.links.iter().find(doubtful) {
            problems.push(format!(
                "hellos of the full MTU from {} are not arriving: this port is overloaded, or the MTU is too small on port {} or {} of {}",
                fabric.name(fabric.seated(attachment.switch, seat).0),
                port_number(attachment.seat),
                port_number(seat),
                fabric.switch_name(attachment.switch)
            ));
        }
        if attachment.nic.is_some() && self.is_settled(now) {
            problems.extend(
                LinkState::ALL
                    .into_iter()
                    .filter_map(|state| self.problem(attachment, state, now)),
            );
        }
        problems
    }

    fn problem(&self, attachment: &Attachment, state: LinkState, now: Time) -> Option<String> {
        let (fabric, links) = (self.fabric(), &attachment.links);
        // Every handshake passes through one-way.
        let lasting =
            |since| state != LinkState::OneWay || now - since >= self.settings.timers.hold();
        let seats = links
            .iter()
            .filter(|(_, link)| link.state == state && lasting(link.since));
        let servers: Vec<_> = seats
            .map(|(seat, _)| fabric.seated(attachment.switch, seat).0)
            .collect();
        let mut names = servers
            .iter()
            .take(8)
            .map(|&server| fabric.name(server))
            .collect::<Vec<_>>()
            .join(", ");
        if servers.len() > 8 {
            names += &format!(" and {} more", servers.len() - 8);
        }
        let (switch, first) = (fabric.switch_name(attachment.switch), *servers.first()?);
        let suspect = if links.is_alone() {
            "this server's"
        } else {
            "their"
        };
        Some(match state {
            LinkState::Up => return None,
            LinkState::Down if servers.len() as u32 == fabric.n() - 1 => {
                format!(
                    "no neighbour is heard; expected {names}: check the cable to {switch} port {}",
                    port_number(attachment.seat)
                )
            }
            LinkState::Down => format!("no hello from {names} on {switch}"),
            LinkState::OneWay => format!(
                "one-way link: {names} can be heard, but will not answer: check {suspect} cable to {switch}, and their own status"
            ),
            LinkState::Damped => {
                format!("the link to {names} is flapping, and is left unused until it is steady")
            }
            LinkState::SmallMtu => format!(
                "small frames from {names} arrive, but none of the full MTU of {}: raise the MTU of {suspect} port on {switch}",
                attachment.nic?.mtu
            ),
            LinkState::Duplicate => {
                let rivals = attachment
                    .peers
                    .verified
                    .iter()
                    .filter(|(_, peer)| peer.server == first);
                let macs: Vec<_> = rivals.map(|(mac, _)| mac.to_string()).collect();
                format!(
                    "two servers have the same identity {} ({}): neither is used",
                    fabric.name(first),
                    macs.join(" and ")
                )
            }
        })
    }
}
