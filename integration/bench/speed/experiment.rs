//! How much of the predicted all-to-all throughput real daemons carry. `min-ecmp` falls a little
//! short, because its random choices load some links more than the mean.

use std::time::Duration;

use dpillar_routing::Routing;
use dpillar_testing::lab;

use crate::results::Results;

const LINK_RATE: u64 = 1_000_000;
const TRIAL: Duration = Duration::from_millis(500);

pub fn measure(results: &mut Results) {
    let lab = lab(4, 2);
    for routing in [Routing::Sp, Routing::Min, Routing::MinEcmp] {
        let found = lab
            .experiment(routing, LINK_RATE, TRIAL, |_, _| ())
            .unwrap();
        let share = found.throughput / found.predicted.abt();
        results.add("all-to-all: carried / predicted", routing.as_str(), share);
        let hops = found.hops / found.predicted.mean_flow_hops();
        results.add("all-to-all: hops / predicted", routing.as_str(), hops);
    }
}
