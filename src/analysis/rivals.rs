//! DCell with DCellRouting and FiConn with TOR, which the paper compares DPillar with.
//!
//! Level 0 is n servers on a switch. Each further level joins copies of the one below, with a cable
//! between every two. Both routings go to that cable, cross it and go on. A switch and a direct
//! cable are one hop each.

use std::fmt;

use super::{Error, flow_count, mean_length, tally};

/// Paths double in length with each level, and no network of five would fit in a building.
const MAX_LEVELS: u32 = 4;
/// Servers in one top-level copy, all of whose pairs are routed. This many take about a second.
const MAX_COPY: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    DCell,
    FiConn,
}

/// One network of either family.
#[derive(Clone, Debug)]
pub struct Rival {
    family: Family,
    /// Servers at each level, from 0 to k.
    sizes: Vec<u64>,
}

/// A network under all-to-all traffic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Load {
    servers: u64,
    /// How many of the N² pairs are 0, 1, 2... hops apart.
    pub lengths: Vec<u64>,
    pub max_link_flows: u64,
}

impl Rival {
    pub fn new(family: Family, n: u32, k: u32) -> Result<Self, Error> {
        let refuse = |why: String| Err(Error::Rival(format!("{family:?}({n},{k}): {why}")));
        if n < 2 || (family == Family::FiConn && !n.is_multiple_of(2)) {
            return refuse("n is the ports on a switch: at least 2, and even for FiConn".into());
        }
        if !(1..=MAX_LEVELS).contains(&k) {
            return refuse(format!("k is the number of levels: from 1 to {MAX_LEVELS}"));
        }
        let mut sizes = vec![u64::from(n)];
        for level in 1..=k {
            let copy = sizes[level as usize - 1];
            if copy > MAX_COPY {
                return refuse(format!(
                    "too large to route, since level {} has {copy} servers and the limit below \
                     the top level is {MAX_COPY}; lower n or k",
                    level - 1
                ));
            }
            let gateways = match family {
                Family::DCell => copy,
                Family::FiConn => copy >> level,
            };
            sizes.push(copy * (gateways + 1));
        }
        Ok(Self { family, sizes })
    }

    pub fn routing(&self) -> &'static str {
        ["DCellRouting", "TOR"][self.family as usize]
    }

    pub fn servers(&self) -> u64 {
        self.sizes[self.levels()]
    }

    pub fn switches(&self) -> u64 {
        self.servers() / self.sizes[0]
    }

    /// Every top-level copy carries the same load, so only one is routed. A path that ends at a
    /// gateway also serves each server of the copy beyond it.
    pub fn load(&self) -> Load {
        let top = self.levels();
        let copy = self.sizes[top - 1];
        let copies = self.servers() / copy;
        let mut beyond = vec![0; copy as usize];
        for number in 0..copies - 1 {
            beyond[self.gateway(top, number) as usize] = copy;
        }
        let mut links = vec![0; self.link(copy, 0)];
        let mut lengths = Vec::new();
        // The lengths from each gateway so far to every server of its copy.
        let mut inward = Vec::new();
        for from in 0..copy {
            let mut own = Vec::new();
            for to in 0..copy {
                let flows = 1 + beyond[from as usize] + beyond[to as usize];
                let hops = self.route(top - 1, from, to, &mut |link| links[link] += flows);
                tally(&mut own, hops, 1);
            }
            for (hops, &pairs) in own.iter().enumerate() {
                tally(&mut lengths, hops, pairs * copies);
            }
            if beyond[from as usize] == 0 {
                continue;
            }
            // One top-level cable joins gateway r to each gateway up to r. It is used both ways.
            for (hops, &pairs) in own.iter().enumerate() {
                tally(&mut inward, hops, pairs);
            }
            for (near, sources) in own.iter().enumerate() {
                for (far, destinations) in inward.iter().enumerate() {
                    tally(&mut lengths, near + 1 + far, 2 * sources * destinations);
                }
            }
        }
        Load {
            servers: self.servers(),
            lengths,
            max_link_flows: links.into_iter().fold(copy * copy, u64::max),
        }
    }

    fn levels(&self) -> usize {
        self.sizes.len() - 1
    }

    /// The server of a copy that holds its cable `number` at `level`.
    fn gateway(&self, level: usize, number: u64) -> u64 {
        match self.family {
            Family::DCell => number,
            Family::FiConn => (number << level) + (1 << (level - 1)) - 1,
        }
    }

    /// Numbers a server's links: 0 is from its switch, 1 is to it, and l + 1 leaves at level l.
    fn link(&self, server: u64, which: usize) -> usize {
        server as usize * (self.levels() + 2) + which
    }

    /// Reports each link between two servers of one network of `level`, and returns the hops.
    fn route(&self, level: usize, from: u64, to: u64, cross: &mut impl FnMut(usize)) -> usize {
        if from == to {
            return 0;
        }
        if level == 0 {
            cross(self.link(from, 1));
            cross(self.link(to, 0));
            return 1;
        }
        let (whole, copy) = (self.sizes[level], self.sizes[level - 1]);
        let (own, other) = (from % whole / copy, to % whole / copy);
        if own == other {
            return self.route(level - 1, from, to, cross);
        }
        let exit = from - from % copy + self.gateway(level, other - u64::from(other > own));
        let entry = to - to % copy + self.gateway(level, own - u64::from(own > other));
        cross(self.link(exit, level + 1));
        self.route(level - 1, from, exit, cross) + 1 + self.route(level - 1, entry, to, cross)
    }
}

impl fmt::Display for Rival {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}({},{})", self.family, self.sizes[0], self.levels())
    }
}

impl Load {
    pub fn mean_hops(&self) -> f64 {
        mean_length(&self.lengths)
    }

    pub fn abt(&self) -> f64 {
        flow_count(self.servers) as f64 / self.max_link_flows as f64
    }
}

#[cfg(test)]
mod tests {
    use super::Family::{DCell, FiConn};
    use super::*;

    #[test]
    fn routing_one_copy_equals_routing_all_pairs() {
        let dcells = [(2, 1), (5, 1), (2, 2), (4, 2)].map(|size| (DCell, size));
        let ficonns = [(2, 1), (2, 4), (8, 1), (6, 2), (4, 3)].map(|size| (FiConn, size));
        for (family, (n, k)) in dcells.into_iter().chain(ficonns) {
            let rival = Rival::new(family, n, k).unwrap();
            let servers = rival.servers();
            let (mut lengths, mut links) = (Vec::new(), vec![0; rival.link(servers, 0)]);
            for pair in 0..servers * servers {
                let (from, to) = (pair / servers, pair % servers);
                let hops = rival.route(k as usize, from, to, &mut |link| links[link] += 1);
                tally(&mut lengths, hops, 1);
            }
            let load = rival.load();
            assert_eq!(load.lengths, lengths, "{rival}");
            assert_eq!(
                Some(load.max_link_flows),
                links.into_iter().max(),
                "{rival}"
            );
        }
    }
}
