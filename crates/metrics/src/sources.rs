//! Finds the servers whose traffic fills each port, from the data path's tables of sources.
//!
//! The daemon reads the tables at its own pace, and a scrape only looks at the last few readings.
//! So scrapers do not disturb each other.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use dpillar_forwarding::counters::{CounterSet, Counters};
use dpillar_forwarding::sources::{SOURCE_SLOTS, SourceTable};
use dpillar_topology::{Fabric, PerPort, Port, Server};
use serde::{Deserialize, Serialize};

/// The rates cover this many intervals between readings.
const INTERVALS: usize = 5;
/// The most sources that are named for one port and direction.
const NAMED: usize = 5;
/// A source is not named unless it has one byte in so many. Traffic that is spread over a large
/// fabric would otherwise make new series at every scrape.
const LEAST_SHARE: u64 = 100;

/// Where the data frames of one port and direction have lately started from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sources {
    /// The busiest first.
    pub busiest: Vec<SourceRate>,
    /// The rate of all the others together.
    pub other_bits_per_second: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SourceRate {
    pub server: String,
    pub bits_per_second: u64,
}

/// The recent readings of every port's tables.
pub struct SourceMeter {
    /// For each port, what it has received and what it has sent.
    ports: PerPort<[History; 2]>,
    /// The bounds of the intervals, the oldest first.
    times: VecDeque<Instant>,
}

/// The recent readings for one port and direction.
#[derive(Default)]
struct History {
    /// The slots' totals at the last reading, for each thread and CPU that has counted anything.
    totals: BTreeMap<usize, Vec<u64>>,
    /// Each source's bytes in each interval, the oldest first.
    intervals: VecDeque<BTreeMap<Server, u64>>,
}

impl Default for SourceMeter {
    fn default() -> Self {
        Self::new(Instant::now())
    }
}

impl SourceMeter {
    fn new(now: Instant) -> Self {
        Self {
            ports: Default::default(),
            times: [now].into(),
        }
    }

    /// Ends an interval. Call it about once a second.
    pub fn read(&mut self, set: &CounterSet, now: Instant) {
        for (port, [received, sent]) in Port::BOTH.into_iter().zip(&mut self.ports) {
            received.read(set, |counters| &counters.sources[port].received);
            sent.read(set, |counters| &counters.sources[port].sent);
        }
        self.times.push_back(now);
        if self.times.len() > INTERVALS + 1 {
            self.times.pop_front();
        }
    }

    /// The sources of what a port has received, and of what it has sent.
    pub fn sources(&self, port: Port, fabric: Fabric) -> [Sources; 2] {
        let span = self.times[self.times.len() - 1] - self.times[0];
        let histories = self.ports[port].each_ref();
        histories.map(|history| history.rank(span.as_secs_f64(), fabric))
    }
}

impl History {
    fn read(&mut self, set: &CounterSet, pick: impl Fn(&Counters) -> &SourceTable) {
        let mut interval = BTreeMap::new();
        for (writer, counters) in set.all().enumerate() {
            let slots = pick(counters).read().enumerate();
            for (slot, (total, server)) in slots.filter(|(_, (total, _))| *total > 0) {
                let totals = self.totals.entry(writer);
                let last = &mut totals.or_insert_with(|| vec![0; SOURCE_SLOTS])[slot];
                if total != *last {
                    *interval.entry(server).or_default() += total.wrapping_sub(*last);
                    *last = total;
                }
            }
        }
        self.intervals.push_back(interval);
        if self.intervals.len() > INTERVALS {
            self.intervals.pop_front();
        }
    }

    fn rank(&self, seconds: f64, fabric: Fabric) -> Sources {
        let mut sums = BTreeMap::<Server, u64>::new();
        for (&server, bytes) in self.intervals.iter().flatten() {
            *sums.entry(server).or_default() += bytes;
        }
        let all: u64 = sums.values().sum();
        let mut busiest = Vec::from_iter(sums);
        busiest.retain(|&(_, bytes)| bytes >= all.div_ceil(LEAST_SHARE));
        busiest.sort_by_key(|&(_, bytes)| Reverse(bytes));
        busiest.truncate(NAMED);
        let named: u64 = busiest.iter().map(|(_, bytes)| bytes).sum();
        let rate = |bytes| (8.0 * bytes as f64 / seconds) as u64;
        let describe = |(server, bytes)| SourceRate {
            server: fabric.name(server),
            bits_per_second: rate(bytes),
        };
        Sources {
            busiest: busiest.into_iter().map(describe).collect(),
            other_bits_per_second: rate(all - named),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Has the left ports of two threads send each server's bytes, in each of some seconds. Returns
    /// the sources that are then named with their bytes a second, and the bytes a second of the rest.
    fn measure(seconds: &[&[(u32, usize)]]) -> (Vec<(u32, u64)>, u64) {
        let fabric = Fabric::new(48, 3).unwrap();
        let set = CounterSet {
            threads: vec![Default::default(), Default::default()],
            ..CounterSet::default()
        };
        let mut now = Instant::now();
        let mut meter = SourceMeter::new(now);
        for second in seconds {
            for (&(server, bytes), thread) in second.iter().zip(set.threads.iter().cycle()) {
                thread.sources[Port::Left].sent.add(Server(server), bytes);
            }
            now += Duration::from_secs(1);
            meter.read(&set, now);
        }
        let [received, sent] = meter.sources(Port::Left, fabric);
        assert_eq!(received, Sources::default());
        let named = sent.busiest.iter().map(|it| {
            let server = fabric.parse_server(&it.server).unwrap();
            (server.0, it.bits_per_second / 8)
        });
        (named.collect(), sent.other_bits_per_second / 8)
    }

    #[test]
    fn the_five_busiest_are_named_and_the_rest_are_summed() {
        let mut second = Vec::from_iter((1..=7).map(|server| (server, 1000 * server as usize)));
        second.push((1, 9000));
        let named = vec![(1, 10_000), (7, 7000), (6, 6000), (5, 5000), (4, 4000)];
        assert_eq!(measure(&[&second, &second]), (named, 5000));
    }

    #[test]
    fn a_source_is_forgotten_after_five_readings() {
        let mut seconds: Vec<&[_]> = vec![&[(3, 5000)], &[], &[], &[], &[]];
        assert_eq!(measure(&seconds), (vec![(3, 1000)], 0));
        seconds.push(&[]);
        assert_eq!(measure(&seconds), (vec![], 0));
        assert_eq!(measure(&[]), (vec![], 0));
    }

    #[test]
    fn one_busy_source_stands_out_among_more_than_the_table_has_slots() {
        let mut second = Vec::from_iter((0..20_000).map(|server| (server, 1500)));
        second.extend([(12_345, 60_000); 100]);
        let (named, others) = measure(&[&second]);
        let [(12_345, busy)] = named[..] else {
            panic!("{named:?}");
        };
        assert!((6_000_000..6_200_000).contains(&busy), "{busy}");
        assert_eq!(busy + others, 36_000_000);
    }
}
