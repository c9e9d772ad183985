//! A fabric's servers, switches and cables as an explicit graph, for two classic algorithms:
//! breadth-first search, and Hopcroft and Tarjan's search for articulation points and bridges.

use dpillar_topology::{Membership, Port, Server, Switch};
use rustc_hash::FxHashMap;

/// A bipartite graph whose edges are cables. Its vertices are numbered from 0: first `servers`, and
/// then `switches`.
pub(crate) struct CableGraph {
    /// The members, in index order.
    pub servers: Vec<Server>,
    /// The switches that have a member on them.
    pub switches: Vec<Switch>,
    vertices: FxHashMap<Server, usize>,
    /// The cables of each vertex: the vertex at the other end, and the port at the server's end.
    cables: Vec<Vec<(usize, Port)>>,
}

/// A single point of failure: a part whose loss leaves some of the other servers unable to reach
/// each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SinglePoint {
    Switch(Switch),
    Server(Server),
    Cable(Server, Port),
}

/// A vertex on the stack of the depth-first search.
struct Visit<'a> {
    vertex: usize,
    /// The server's port on the cable by which the search came here. Unused for the root.
    port: Port,
    /// The vertex's cables that have yet to be followed.
    cables: std::slice::Iter<'a, (usize, Port)>,
}

impl CableGraph {
    pub fn new(members: &Membership) -> Self {
        let servers: Vec<_> = members.servers().collect();
        let switches = members.switches();
        let vertices: FxHashMap<_, _> = servers.iter().copied().zip(0..).collect();
        let mut cables = vec![Vec::new(); servers.len() + switches.len()];
        for (&switch, switch_vertex) in switches.iter().zip(servers.len()..) {
            for (server, port) in members.nics_on(switch) {
                let server_vertex = vertices[&server];
                cables[switch_vertex].push((server_vertex, port));
                cables[server_vertex].push((switch_vertex, port));
            }
        }
        Self {
            servers,
            switches,
            vertices,
            cables,
        }
    }

    /// A server's vertex, or `None` if it is not a member.
    pub fn vertex(&self, server: Server) -> Option<usize> {
        self.vertices.get(&server).copied()
    }

    pub fn cable_count(&self) -> usize {
        self.cables[..self.servers.len()].iter().map(Vec::len).sum()
    }

    /// Breadth-first search from the server at vertex `start`. Returns the vertex of each server
    /// that it reaches, with its distance in hops. The nearest come first, beginning with `start`.
    pub fn by_distance(&self, start: usize) -> Vec<(usize, usize)> {
        let mut seen = vec![false; self.cables.len()];
        seen[start] = true;
        let mut found = vec![(start, 0)];
        let mut visited = 0;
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

    /// The articulation points and bridges of a connected graph, sorted. This is Hopcroft and
    /// Tarjan's depth-first search, with an explicit stack, since a path can be as long as the
    /// fabric is large.
    pub fn single_points(&self) -> Vec<SinglePoint> {
        const ROOT: usize = 0;
        let visit = |vertex: usize, port| Visit {
            vertex,
            port,
            cables: self.cables[vertex].iter(),
        };
        // When each vertex was discovered, counted from 1. Zero means not yet.
        let mut discovered = vec![0; self.cables.len()];
        // The low point of each vertex: the earliest discovery that its subtree has a cable to.
        let mut low = discovered.clone();
        let mut clock = 1;
        discovered[ROOT] = clock;
        low[ROOT] = clock;
        let mut root_children = 0;
        let mut points = Vec::new();
        let mut stack = vec![visit(ROOT, Port::Left)];
        while let Some(top) = stack.last_mut() {
            let Visit { vertex, port, .. } = *top;
            let next_cable = top.cables.next();
            let parent = stack.len().checked_sub(2).map(|at| stack[at].vertex);
            if let Some(&(other, port)) = next_cable {
                if discovered[other] == 0 {
                    clock += 1;
                    discovered[other] = clock;
                    low[other] = clock;
                    stack.push(visit(other, port));
                } else if Some(other) != parent {
                    low[vertex] = low[vertex].min(discovered[other]);
                }
                continue;
            }
            // The subtree of `vertex` is finished.
            let Some(parent) = parent else { break };
            stack.pop();
            low[parent] = low[parent].min(low[vertex]);
            root_children += usize::from(parent == ROOT);
            if low[vertex] > discovered[parent] {
                // Of a cable's two ends, the server has the lower number.
                points.push(SinglePoint::Cable(self.servers[vertex.min(parent)], port));
            }
            if low[vertex] >= discovered[parent] && (parent != ROOT || root_children > 1) {
                points.push(self.part_at(parent));
            }
        }
        points.sort_unstable();
        points.dedup();
        points
    }

    /// The server or switch that a vertex stands for.
    fn part_at(&self, vertex: usize) -> SinglePoint {
        match vertex.checked_sub(self.servers.len()) {
            Some(switch) => SinglePoint::Switch(self.switches[switch]),
            None => SinglePoint::Server(self.servers[vertex]),
        }
    }
}

#[cfg(test)]
mod tests {
    use dpillar_routing::outages::Outages;
    use dpillar_topology::Fabric;

    use super::*;

    #[test]
    fn single_points_are_those_found_by_failing_each_part() {
        for (n, k) in [(2, 5), (8, 2), (6, 3), (4, 4)] {
            let fabric = Fabric::new(n, k).unwrap();
            for count in 2..=fabric.server_count().min(64) {
                let members = Membership::first(fabric, count).unwrap();
                let splits = |&part: &SinglePoint| {
                    let nics: Vec<_> = match part {
                        SinglePoint::Switch(switch) => members.nics_on(switch).collect(),
                        SinglePoint::Server(server) => Port::BOTH.map(|port| (server, port)).into(),
                        SinglePoint::Cable(server, port) => vec![(server, port)],
                    };
                    let mut outages = Outages::healthy(members.clone());
                    nics.iter().for_each(|nic| outages.cut(nic.0, nic.1));
                    let others = members
                        .servers()
                        .filter(|&server| SinglePoint::Server(server) != part);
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
                assert_eq!(
                    CableGraph::new(&members).single_points(),
                    expected,
                    "{members}"
                );
            }
        }
    }
}
