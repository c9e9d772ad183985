//! The tallies of the threads and of the kernel programs, summed when Prometheus asks.

use std::sync::Arc;

use prometheus::core::{Collector, Desc};
use prometheus::proto::{self, MetricFamily, MetricType};

use super::tally::{
    Count, DECISION_BOUNDS, DELAY_BOUNDS, HOP_BOUNDS, Path, Spread, Tally, Traffic,
};
use crate::node::DropReason;
use crate::topology::Port;

const NANOSECONDS: f64 = 1e9;

/// What the kernel programs have counted on one CPU, in memory that is the kernel's.
pub type KernelTally = Arc<dyn AsRef<Tally> + Send + Sync>;

#[derive(Clone)]
pub struct Tallies {
    pub threads: Vec<Arc<Tally>>,
    pub kernel: Vec<KernelTally>,
}

type Labels<'a> = &'a [(&'a str, &'a str)];

impl Tallies {
    pub fn sum(&self, pick: impl Fn(&Tally) -> &Count) -> u64 {
        self.all().map(|tally| pick(tally).get()).sum()
    }

    /// Each thread's, and then each CPU's in the kernel.
    pub fn all(&self) -> impl Iterator<Item = &Tally> {
        let threads = self.threads.iter().map(|tally| &**tally);
        threads.chain(self.kernel.iter().map(|cpu| (**cpu).as_ref()))
    }

    /// Those of the [`Self::packets`] that never visited the daemon.
    pub fn packets_in_kernel(&self, path: Path) -> u64 {
        self.sum_in_kernel(|tally| &tally.path(path).packets)
    }

    pub fn packets(&self, path: Path) -> u64 {
        self.sum(|tally| &tally.path(path).packets)
    }

    pub fn drops(&self, reason: DropReason) -> u64 {
        self.sum(|tally| &tally.drops[reason as usize])
    }

    fn sum_in_kernel(&self, pick: impl Fn(&Tally) -> &Count) -> u64 {
        let cpus = self.kernel.iter();
        cpus.map(|cpu| pick((**cpu).as_ref()).get()).sum()
    }

    fn counter(&self, labels: Labels, pick: impl Fn(&Tally) -> &Count) -> proto::Metric {
        counter(labels, self.sum(pick))
    }

    fn histogram(
        &self,
        labels: Labels,
        (bounds, unit): (&[u64], f64),
        pick: impl Fn(&Tally) -> &Spread,
    ) -> proto::Metric {
        let count = |at: usize| self.sum(|tally| &pick(tally).buckets[at]);
        let mut total = 0;
        let bucket = |(at, &bound): (usize, &u64)| {
            total += count(at);
            let mut bucket = proto::Bucket::default();
            bucket.set_cumulative_count(total);
            bucket.set_upper_bound(bound as f64 / unit);
            bucket
        };
        let (mut metric, mut histogram) = (labelled(labels), proto::Histogram::default());
        histogram.set_bucket(bounds.iter().enumerate().map(bucket).collect());
        histogram.set_sample_count(total + count(bounds.len()));
        histogram.set_sample_sum(self.sum(|tally| &pick(tally).sum) as f64 / unit);
        metric.set_histogram(histogram);
        metric
    }

    fn counters(&self) -> Vec<MetricFamily> {
        let by_path = |part: fn(&Traffic) -> &Count| {
            let one = |path: Path| self.counter(&[("path", path.label())], |t| part(t.path(path)));
            Path::ALL.map(one).into()
        };
        let by_direction = |part: fn(&Traffic) -> &Count| {
            let both = |port: Port| {
                let labels = |direction| [("direction", direction), ("port", port.as_str())];
                [
                    self.counter(&labels("rx"), |t| part(&t.ports[port.index()].received)),
                    self.counter(&labels("tx"), |t| part(&t.ports[port.index()].sent)),
                ]
            };
            Port::BOTH.into_iter().flat_map(both).collect()
        };
        let drops = |&reason: &DropReason| {
            self.counter(&[("reason", reason.label())], |t| &t.drops[reason as usize])
        };
        let marks = |port: Port| {
            self.counter(&[("port", port.as_str())], |t| {
                &t.ports[port.index()].marked
            })
        };
        let in_kernel = |it: Path| counter(&[("path", it.label())], self.packets_in_kernel(it));
        let family = |name, help, metrics| family(MetricType::COUNTER, name, help, metrics);
        vec![
            family(
                "dpillar_packets_total",
                "IP packets taken from this host, passed on for others, and handed to this host.",
                by_path(|traffic| &traffic.packets),
            ),
            family(
                "dpillar_bytes_total",
                "Bytes of those IP packets.",
                by_path(|traffic| &traffic.bytes),
            ),
            family(
                "dpillar_kernel_packets_total",
                "Those of the packets that the kernel path handled without the daemon.",
                Path::ALL.map(in_kernel).into(),
            ),
            family(
                "dpillar_port_frames_total",
                "Data frames received and sent on a NIC.",
                by_direction(|traffic| &traffic.packets),
            ),
            family(
                "dpillar_port_bytes_total",
                "Bytes of those frames, with their headers.",
                by_direction(|traffic| &traffic.bytes),
            ),
            family(
                "dpillar_drops_total",
                "Packets and frames lost at this server.",
                DropReason::ALL.iter().map(drops).collect(),
            ),
            family(
                "dpillar_ecn_marks_total",
                "Packets marked for congestion instead of being dropped.",
                Port::BOTH.map(marks).into(),
            ),
            family(
                "dpillar_icmp_errors_total",
                "ICMP errors sent about packets that could not be carried.",
                vec![self.counter(&[], |t| &t.icmp_errors)],
            ),
            family(
                "dpillar_fragmented_total",
                "IPv4 packets without DF that were cut into fragments for a smaller link.",
                vec![self.counter(&[], |t| &t.fragmented)],
            ),
        ]
    }

    fn histograms(&self) -> Vec<MetricFamily> {
        let delays = (&DELAY_BOUNDS[..], NANOSECONDS);
        let wait = |port: Port| {
            let labels = [("port", port.as_str())];
            self.histogram(&labels, delays, |t| &t.ports[port.index()].wait)
        };
        let family = |name, help, metrics| family(MetricType::HISTOGRAM, name, help, metrics);
        vec![
            family(
                "dpillar_route_duration_seconds",
                "Time for one next-hop decision, sampled.",
                vec![self.histogram(&[], (&DECISION_BOUNDS, NANOSECONDS), |t| &t.route_time)],
            ),
            family(
                "dpillar_hop_duration_seconds",
                "Time from a packet's arrival at this server to its departure, waiting included.",
                vec![self.histogram(&[], delays, |t| &t.hop_time)],
            ),
            family(
                "dpillar_queue_wait_seconds",
                "Time in the egress queue.",
                Port::BOTH.map(wait).into(),
            ),
            family(
                "dpillar_path_hops",
                "Hops taken by the packets delivered here.",
                vec![self.histogram(&[], (&HOP_BOUNDS, 1.0), |t| &t.path_hops)],
            ),
        ]
    }
}

impl Collector for Tallies {
    fn desc(&self) -> Vec<&Desc> {
        Vec::new()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        [self.counters(), self.histograms()].concat()
    }
}

fn family(kind: MetricType, name: &str, help: &str, metrics: Vec<proto::Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_field_type(kind);
    family.set_name(name.into());
    family.set_help(help.into());
    family.set_metric(metrics);
    family
}

fn counter(labels: Labels, value: u64) -> proto::Metric {
    let (mut metric, mut counter) = (labelled(labels), proto::Counter::default());
    counter.set_value(value as f64);
    metric.set_counter(counter);
    metric
}

fn labelled(labels: Labels) -> proto::Metric {
    let pair = |&(name, value): &(&str, &str)| {
        let mut pair = proto::LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pair
    };
    let mut metric = proto::Metric::default();
    metric.set_label(labels.iter().map(pair).collect());
    metric
}
