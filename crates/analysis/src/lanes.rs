//! The lengths of the lanes that a large flow takes in an idle fabric.

use std::collections::BTreeMap;

use dpillar_routing::Router;
use dpillar_routing::lanes::{hashed_path, idle_pair};
use dpillar_routing::outages::Outages;
use dpillar_topology::Membership;

/// With more pairs than the first of these, as many as the second are drawn at random.
const MAX_PAIRS: u64 = 4096;
const SAMPLE: u64 = 1000;

pub struct LaneLengths {
    /// The number of pairs whose lanes have these lengths. Some have no second lane.
    pub counts: BTreeMap<(usize, Option<usize>), u64>,
    pub is_sample: bool,
}

impl LaneLengths {
    /// Follows one flow of each pair of different members.
    pub fn new(router: &Router, members: &Membership) -> Self {
        let outages = Outages::healthy(members.clone());
        let slots = u64::from(members.filled());
        let is_sample = slots * slots > MAX_PAIRS;
        let mut rng = fastrand::Rng::with_seed(0);
        let mut counts = BTreeMap::new();
        for number in 0..if is_sample { SAMPLE } else { slots * slots } {
            let pair = if is_sample {
                rng.u64(..slots * slots)
            } else {
                number
            };
            let [from, to] = [pair / slots, pair % slots].map(|it| members.in_slot(it as usize));
            if from == to || !members.contains(from) || !members.contains(to) {
                continue;
            }
            let flow = rng.u32(..);
            let lengths = match idle_pair(router, &outages, from, to, flow) {
                Some([(_, first), (_, second)]) => Some((first.len(), Some(second.len()))),
                None => hashed_path(router, &outages, from, to, flow).map(|it| (it.len(), None)),
            };
            if let Some(lengths) = lengths {
                *counts.entry(lengths).or_default() += 1;
            }
        }
        Self { counts, is_sample }
    }
}

#[cfg(test)]
mod tests {
    use dpillar_routing::Routing;
    use dpillar_topology::Fabric;

    use super::*;

    #[test]
    fn the_two_lanes_of_a_ring_go_round_it() {
        let fabric = Fabric::new(2, 5).unwrap();
        let router = Router::new(fabric, Routing::Adaptive);
        let lengths = LaneLengths::new(&router, &Membership::whole(fabric));
        assert_eq!(
            lengths.counts,
            [((1, Some(4)), 10), ((2, Some(3)), 10)].into()
        );
        assert!(!lengths.is_sample);
    }
}
