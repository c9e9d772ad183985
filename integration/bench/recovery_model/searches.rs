//! The time and memory of single detour searches, on the wall clock and with nothing cached.

use std::time::Instant;

use dpillar_analysis::failures::{FailureScenario, PartKind};
use dpillar_routing::outages::Outages;
use dpillar_routing::search::{Query, Search, SearchOutcome};
use dpillar_routing::{Router, Routing};
use dpillar_topology::membership::Membership;
use dpillar_topology::{Fabric, Port, Server};
use fastrand::Rng;

use crate::{SEED, row};

const SEARCHES: usize = 20_000;
/// Each of these visits a whole piece of the fabric.
const PARTITIONED_SEARCHES: usize = 20;

type Pair = (Server, Server);

/// Returns whether every search found a path just where there is one.
pub fn run(fabrics: [Fabric; 2]) -> bool {
    fabrics.map(one_fabric) == [true; 2]
}

fn one_fabric(fabric: Fabric) -> bool {
    let router = Router::new(fabric, Routing::MinEcmp);
    let damage = FailureScenario::new(&Membership::whole(fabric), PartKind::Cables, 0.01, SEED)
        .expect("the fabric is small enough");
    let cut = damage.outages();
    let lost_a_cable: Vec<_> = damage.dead_nics().map(|(server, _)| server).collect();
    let any = |rng: &mut Rng| Server(rng.u32(..fabric.server_count()));
    let joined = |(from, to): Pair| damage.joins(from, to);
    println!("\n{fabric}: searches with {} cables cut", damage.failed);
    row("pairs\tsearches\tno path\twrong\tmedian, µs\tp99, µs\tmax, µs\tmedian, KiB\tmax, KiB");

    // These are the searches that a daemon makes under uniform traffic.
    let broken = pairs(SEARCHES, |rng| {
        let (from, to, flow) = (any(rng), any(rng), rng.u32(..));
        let usual = damage.usual_hops(&router, from, to, flow);
        usual.is_none().then_some((from, to))
    });
    let mut exact = time("usual path broken", &router, cut, &broken, joined);

    let both = pairs(SEARCHES, |rng| {
        Some((*rng.choice(&lost_a_cable)?, *rng.choice(&lost_a_cable)?))
    });
    exact &= time("both ends lost a cable", &router, cut, &both, joined);

    let (mut outages, mut rng) = (cut.clone(), Rng::with_seed(SEED));
    let dead: Vec<_> = lost_a_cable
        .iter()
        .map(|_| any(&mut rng))
        .take(100)
        .collect();
    for port in Port::BOTH {
        dead.iter().for_each(|&server| outages.cut(server, port));
    }
    let to_dead = pairs(SEARCHES, |rng| Some((any(rng), *rng.choice(&dead)?)));
    exact &= time("destination dead", &router, &outages, &to_dead, |_| false);

    // Only the switches of column 0 join rows that differ in digit 0.
    let mut outages = cut.clone();
    for switch in fabric
        .switches()
        .filter(|&switch| fabric.switch_column(switch) == 0)
    {
        for (server, port) in fabric.seats().map(|seat| fabric.seated(switch, seat)) {
            outages.cut(server, port);
        }
    }
    let apart = pairs(PARTITIONED_SEARCHES, |rng| {
        Some((any(rng), any(rng))).filter(|&(a, b)| fabric.digit(a, 0) != fabric.digit(b, 0))
    });
    exact & time("across a partition", &router, &outages, &apart, |_| false)
}

fn pairs(count: usize, draw: impl Fn(&mut Rng) -> Option<Pair>) -> Vec<Pair> {
    let mut rng = Rng::with_seed(SEED);
    let drawn = std::iter::repeat_with(|| draw(&mut rng)).flatten();
    drawn.filter(|(from, to)| from != to).take(count).collect()
}

fn time(
    name: &str,
    router: &Router,
    outages: &Outages,
    pairs: &[Pair],
    joined: impl Fn(Pair) -> bool,
) -> bool {
    let (mut times, mut memories, mut unreachable, mut wrong) = (Vec::new(), Vec::new(), 0, 0);
    for &(from, to) in pairs {
        let query = Query {
            from,
            to,
            avoid_drained: true,
        };
        let (start, mut search, mut budget) = (Instant::now(), Search::default(), u32::MAX);
        search.start(router, outages, query);
        let outcome = search.run(router, outages, &mut budget);
        times.push(start.elapsed().as_secs_f64() * 1e6);
        memories.push(search.memory() as f64 / 1024.0);
        let found = matches!(outcome, Some(SearchOutcome::Found(_)));
        unreachable += u32::from(!found);
        wrong += u32::from(found != joined((from, to)));
    }
    times.sort_by(f64::total_cmp);
    memories.sort_by(f64::total_cmp);
    let at = |sorted: &[f64], percent: usize| sorted[(sorted.len() * percent).div_ceil(100) - 1];
    let [median, p99, max] = [50, 99, 100].map(|percent| at(&times, percent));
    row(&format!(
        "{name}\t{}\t{unreachable}\t{wrong}\t{median:.1}\t{p99:.1}\t{max:.0}\t{:.1}\t{:.1}",
        pairs.len(),
        at(&memories, 50),
        at(&memories, 100),
    ));
    wrong == 0
}
