//! The networks that the paper compares DPillar with: DCell (Guo et al., SIGCOMM 2008) under
//! DCellRouting, and FiConn (Li et al., INFOCOM 2009) under traffic-oblivious routing, TOR.
//!
//! Both are recursive. Level 0 is n servers on a switch. Each further level joins copies of the
//! level below, with one direct cable between every two copies; a server that holds such a cable is
//! a gateway. Both routings go to the gateway, cross its cable and go on from there. Crossing a
//! switch is one hop, and so is crossing a direct cable.

use std::fmt;

use super::{Error, add_to_histogram, flow_count, mean_length};

/// The most levels. Paths double in length with each, and no network of five would fit in a
/// building.
const MAX_LEVELS: u32 = 4;
/// The most servers in one top-level copy, all of whose pairs are routed. This many take about a
/// second.
const MAX_COPY: u64 = 4096;

// The numbers of a server's first two links. Its direct cable at level l sends on link l + 1.
const FROM_SWITCH: usize = 0;
const TO_SWITCH: usize = 1;

/// A kind of network. Its `Debug` name is the one that reports print.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RivalFamily {
    DCell,
    FiConn,
}

/// A DCell or FiConn of one size. Its servers are numbered from 0, copy after copy.
#[derive(Clone, Debug)]
pub struct Rival {
    family: RivalFamily,
    /// The number of servers in a network of each level, from 0 to k.
    sizes: Vec<u64>,
}

/// The path lengths and the busiest link of a [`Rival`] under all-to-all traffic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RivalLoad {
    servers: u64,
    /// How many of the N² pairs are 0, 1, 2... hops apart.
    pub lengths: Vec<u64>,
    pub max_link_flows: u64,
}

impl Rival {
    /// The network of `k` levels above switches of `n` ports.
    pub fn new(family: RivalFamily, n: u32, k: u32) -> Result<Self, Error> {
        let refuse = |why: String| Err(Error::Rival(format!("{family:?}({n},{k}): {why}")));
        if n < 2 || (family == RivalFamily::FiConn && !n.is_multiple_of(2)) {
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
                RivalFamily::DCell => copy,
                RivalFamily::FiConn => copy >> level,
            };
            sizes.push(copy * (gateways + 1));
        }
        Ok(Self { family, sizes })
    }

    /// The name of the network's routing algorithm.
    pub fn routing(&self) -> &'static str {
        match self.family {
            RivalFamily::DCell => "DCellRouting",
            RivalFamily::FiConn => "TOR",
        }
    }

    pub fn servers(&self) -> u64 {
        self.sizes[self.levels()]
    }

    pub fn switches(&self) -> u64 {
        self.servers() / self.sizes[0]
    }

    /// Routes all-to-all traffic. Every top-level copy carries the same load, so only the pairs
    /// within one are routed. A path to or from a gateway also carries a flow for each server of
    /// the copy beyond that gateway.
    pub fn load(&self) -> RivalLoad {
        let top = self.levels();
        let copy_size = self.sizes[top - 1];
        let copies = self.servers() / copy_size;
        // For each server of the copy, how many servers lie beyond its top-level cable, if it has
        // one.
        let mut beyond = vec![0; copy_size as usize];
        for number in 0..copies - 1 {
            beyond[self.gateway(top, number) as usize] = copy_size;
        }
        let mut links = vec![0; self.link(copy_size, 0)];
        let mut lengths = Vec::new();
        // The histogram of path lengths from all the gateways so far to the servers of their copy.
        let mut from_gateways = Vec::new();
        for from in 0..copy_size {
            let mut from_here = Vec::new();
            for to in 0..copy_size {
                let flows = 1 + beyond[from as usize] + beyond[to as usize];
                let hops = self.route(top - 1, from, to, &mut |link| links[link] += flows);
                add_to_histogram(&mut from_here, hops, 1);
            }
            for (hops, &pairs) in from_here.iter().enumerate() {
                add_to_histogram(&mut lengths, hops, pairs * copies);
            }
            if beyond[from as usize] == 0 {
                continue;
            }
            // For each q up to r, exactly one top-level cable joins gateway r of one copy to
            // gateway q of another. Paths cross it in both directions.
            for (hops, &pairs) in from_here.iter().enumerate() {
                add_to_histogram(&mut from_gateways, hops, pairs);
            }
            for (near, sources) in from_here.iter().enumerate() {
                for (far, destinations) in from_gateways.iter().enumerate() {
                    add_to_histogram(&mut lengths, near + 1 + far, 2 * sources * destinations);
                }
            }
        }
        let top_level_link_flows = copy_size * copy_size;
        RivalLoad {
            servers: self.servers(),
            lengths,
            max_link_flows: links.into_iter().fold(top_level_link_flows, u64::max),
        }
    }

    fn levels(&self) -> usize {
        self.sizes.len() - 1
    }

    /// The server that holds cable `number` of a copy's cables at `level`, counted within the copy.
    fn gateway(&self, level: usize, number: u64) -> u64 {
        match self.family {
            RivalFamily::DCell => number,
            RivalFamily::FiConn => (number << level) + (1 << (level - 1)) - 1,
        }
    }

    /// The index, among all links, of link number `which` of a server.
    fn link(&self, server: u64, which: usize) -> usize {
        server as usize * (self.levels() + 2) + which
    }

    /// Routes between two servers that are in the same network of `level`. Calls `cross` with the
    /// index of each link on the path, and returns the number of hops.
    fn route(&self, level: usize, from: u64, to: u64, cross: &mut impl FnMut(usize)) -> usize {
        if from == to {
            return 0;
        }
        if level == 0 {
            cross(self.link(from, TO_SWITCH));
            cross(self.link(to, FROM_SWITCH));
            return 1;
        }
        let network = self.sizes[level];
        let copy = self.sizes[level - 1];
        let own = from % network / copy;
        let other = to % network / copy;
        if own == other {
            return self.route(level - 1, from, to, cross);
        }
        // A copy's cables are numbered by the copy that they lead to, skipping its own number.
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

impl RivalLoad {
    /// The mean path length over all N² pairs.
    pub fn mean_hops(&self) -> f64 {
        mean_length(&self.lengths)
    }

    /// The aggregate bottleneck throughput, in link rates.
    pub fn abt(&self) -> f64 {
        flow_count(self.servers) as f64 / self.max_link_flows as f64
    }
}

#[cfg(test)]
mod tests {
    use super::RivalFamily::{DCell, FiConn};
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
                add_to_histogram(&mut lengths, hops, 1);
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
