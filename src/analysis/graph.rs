//! The servers that exist and their switches as a plain graph, for the classic algorithms.

use rustc_hash::FxHashMap;

use crate::topology::{Membership, Port, Server, Switch};

/// A bipartite graph whose edges are cables. The servers are the first nodes, in index order.
pub struct Graph {
    pub servers: Vec<Server>,
    pub switches: Vec<Switch>,
    nodes: FxHashMap<Server, usize>,
    /// By node: the other end of each cable, and the server's port.
    cables: Vec<Vec<(usize, Port)>>,
}

/// A part whose failure leaves some of the other servers unable to reach each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SinglePoint {
    Switch(Switch),
    Server(Server),
    Cable(Server, Port),
}

impl Graph {
    pub fn new(members: &Membership) -> Self {
        let (servers, switches) = (Vec::from_iter(members.servers()), members.switches());
        let nodes: FxHashMap<_, _> = servers.iter().copied().zip(0..).collect();
        let mut cables = vec![Vec::new(); servers.len() + switches.len()];
        for (&switch, node) in switches.iter().zip(servers.len()..) {
            for (server, port) in members.nics_on(switch) {
                cables[node].push((nodes[&server], port));
                cables[nodes[&server]].push((node, port));
            }
        }
        Self {
            servers,
            switches,
            nodes,
            cables,
        }
    }

    pub fn node(&self, server: Server) -> Option<usize> {
        self.nodes.get(&server).copied()
    }

    pub fn cable_count(&self) -> usize {
        self.cables[..self.servers.len()].iter().map(Vec::len).sum()
    }

    /// Breadth-first search: each server that `start` reaches with its hops, the nearest first.
    pub fn by_distance(&self, start: usize) -> Vec<(usize, usize)> {
        let mut seen = vec![false; self.cables.len()];
        seen[start] = true;
        let (mut found, mut visited) = (vec![(start, 0)], 0);
        while let Some(&(server, hops)) = found.get(visited) {
            visited += 1;
            for &(switch, _) in &self.cables[server] {
                if std::mem::replace(&mut seen[switch], true) {
                    continue;
                }
                for &(neighbor, _) in &self.cables[switch] {
                    if !std::mem::replace(&mut seen[neighbor], true) {
                        found.push((neighbor, hops + 1));
                    }
                }
            }
        }
        found
    }

    /// The articulation points and bridges of a connected graph, by Hopcroft and Tarjan's depth-first
    /// search. It keeps its own stack, since a path can be as long as the fabric is large.
    pub fn single_points(&self) -> Vec<SinglePoint> {
        // When each node was found, counted from 1, and the earliest that its subtree has a cable to.
        let mut found_at = vec![0; self.cables.len()];
        let mut earliest = found_at.clone();
        let (mut clock, mut root_children, mut points) = (1, 0, Vec::new());
        (found_at[0], earliest[0]) = (1, 1);
        let mut stack = vec![(0, Port::Left, self.cables[0].iter())];
        while let Some((node, port, cables)) = stack.last_mut() {
            let (node, port, next) = (*node, *port, cables.next());
            let parent = stack.len().checked_sub(2).map(|at| stack[at].0);
            match (next, parent) {
                (Some(&(other, _)), _) if Some(other) == parent => {}
                (Some(&(other, port)), _) if found_at[other] == 0 => {
                    clock += 1;
                    (found_at[other], earliest[other]) = (clock, clock);
                    stack.push((other, port, self.cables[other].iter()));
                }
                (Some(&(other, _)), _) => earliest[node] = earliest[node].min(found_at[other]),
                (None, None) => break,
                (None, Some(parent)) => {
                    stack.pop();
                    earliest[parent] = earliest[parent].min(earliest[node]);
                    root_children += usize::from(parent == 0);
                    if earliest[node] > found_at[parent] {
                        points.push(SinglePoint::Cable(self.servers[node.min(parent)], port));
                    }
                    if earliest[node] >= found_at[parent] && (parent != 0 || root_children > 1) {
                        points.push(self.part(parent));
                    }
                }
            }
        }
        points.sort_unstable();
        points.dedup();
        points
    }

    fn part(&self, node: usize) -> SinglePoint {
        match node.checked_sub(self.servers.len()) {
            Some(switch) => SinglePoint::Switch(self.switches[switch]),
            None => SinglePoint::Server(self.servers[node]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::outages::Outages;
    use crate::topology::Fabric;

    #[test]
    fn single_points_are_those_found_by_failing_each_part() {
        for (n, k) in [(2, 5), (8, 2), (6, 3), (4, 4)] {
            let fabric = Fabric::new(n, k).unwrap();
            for count in 2..=fabric.server_count().min(64) {
                let members = Membership::first(fabric, count).unwrap();
                let splits = |&part: &SinglePoint| {
                    let nics: Vec<_> = match part {
                        SinglePoint::Switch(switch) => members.nics_on(switch).collect(),
                        SinglePoint::Server(server) => Port::BOTH.map(|it| (server, it)).into(),
                        SinglePoint::Cable(server, port) => vec![(server, port)],
                    };
                    let mut outages = Outages::among(members.clone());
                    nics.iter().for_each(|nic| outages.cut(nic.0, nic.1));
                    let others = members
                        .servers()
                        .filter(|&it| SinglePoint::Server(it) != part);
                    let others: Vec<_> = others.collect();
                    outages.reachable(others[0]).count_ones(..) < others.len()
                };
                let switches = members.switches().into_iter().map(SinglePoint::Switch);
                let servers = members.servers().map(SinglePoint::Server);
                let cables = members.cables().map(|nic| SinglePoint::Cable(nic.0, nic.1));
                let expected: Vec<_> = switches
                    .chain(servers)
                    .chain(cables)
                    .filter(splits)
                    .collect();
                assert_eq!(Graph::new(&members).single_points(), expected, "{members}");
            }
        }
    }
}
