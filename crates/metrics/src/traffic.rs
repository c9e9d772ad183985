//! The counters and histograms of packets: a Prometheus collector that sums the counters of the
//! threads and of the kernel programs at each scrape, so that counting a packet touches nothing
//! shared.

use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{
    Counter, CounterSet, Counters, DECISION_BOUNDS, DELAY_BOUNDS, HOP_BOUNDS, Histogram,
    PacketRole, PacketsAndBytes,
};
use dpillar_topology::Port;
use prometheus::core::{Collector, Desc};
use prometheus::proto::{self, MetricFamily, MetricType};

const NANOSECONDS_PER_SECOND: f64 = 1e9;
const DELAYS: BucketScale = BucketScale {
    bounds: &DELAY_BOUNDS,
    per_unit: NANOSECONDS_PER_SECOND,
};
const DECISION_TIMES: BucketScale = BucketScale {
    bounds: &DECISION_BOUNDS,
    per_unit: NANOSECONDS_PER_SECOND,
};
const HOPS: BucketScale = BucketScale {
    bounds: &HOP_BOUNDS,
    per_unit: 1.0,
};

/// Presents a [`CounterSet`] to Prometheus.
pub struct TrafficCollector(CounterSet);

/// How to read a [`Histogram`].
struct BucketScale {
    /// The upper bound of each bucket but the last, which has none.
    bounds: &'static [u64],
    /// How many of the recorded units make one of the metric's.
    per_unit: f64,
}

/// The name and the value of each label of one series.
type Labels<'a> = &'a [(&'a str, &'a str)];

impl TrafficCollector {
    pub fn new(counter_set: CounterSet) -> Self {
        Self(counter_set)
    }

    /// The counters of what was carried.
    fn volume_counters(&self) -> Vec<MetricFamily> {
        let in_kernel =
            |role: PacketRole| counter(&[("path", role.label())], self.0.packets_in_kernel(role));
        vec![
            counter_family(
                "dpillar_packets_total",
                "IP packets taken from this host, passed on for others, and handed to this host.",
                self.by_role(|traffic| &traffic.packets),
            ),
            counter_family(
                "dpillar_bytes_total",
                "Bytes of those IP packets.",
                self.by_role(|traffic| &traffic.bytes),
            ),
            counter_family(
                "dpillar_kernel_packets_total",
                "Those of the packets that the kernel path handled without the daemon.",
                PacketRole::ALL.map(in_kernel).into(),
            ),
            counter_family(
                "dpillar_port_frames_total",
                "Data frames received and sent on a NIC.",
                self.by_port_and_direction(|traffic| &traffic.packets),
            ),
            counter_family(
                "dpillar_port_bytes_total",
                "Bytes of those frames, with their headers.",
                self.by_port_and_direction(|traffic| &traffic.bytes),
            ),
        ]
    }

    /// The counters of what could not be carried as it was: drops, marks, errors and fragments.
    fn exception_counters(&self) -> Vec<MetricFamily> {
        let drops =
            |&reason: &DropReason| counter(&[("reason", reason.label())], self.0.drops(reason));
        vec![
            counter_family(
                "dpillar_drops_total",
                "Packets and frames lost at this server.",
                DropReason::ALL.iter().map(drops).collect(),
            ),
            counter_family(
                "dpillar_qdisc_drops_total",
                "Frames that the NIC's qdisc dropped or refused.",
                by_port(|port| self.0.of_nic(port).qdisc.get()),
            ),
            counter_family(
                "dpillar_ecn_marks_total",
                "Packets marked for congestion instead of being dropped.",
                by_port(|port| self.0.sum(|counters| &counters.ports[port].marked)),
            ),
            counter_family(
                "dpillar_icmp_errors_total",
                "ICMP errors sent about packets that could not be carried.",
                vec![counter(&[], self.0.sum(|counters| &counters.icmp_errors))],
            ),
            counter_family(
                "dpillar_fragmented_total",
                "IPv4 packets without DF that were cut into fragments for a smaller link.",
                vec![counter(&[], self.0.sum(|counters| &counters.fragmented))],
            ),
        ]
    }

    fn histograms(&self) -> Vec<MetricFamily> {
        let queue_wait = |port: Port| {
            let labels = [("port", port.as_str())];
            self.histogram(&labels, DELAYS, |counters| &counters.ports[port].wait)
        };
        vec![
            histogram_family(
                "dpillar_route_duration_seconds",
                "Time for one next-hop decision, sampled.",
                vec![self.histogram(&[], DECISION_TIMES, |counters| &counters.route_time)],
            ),
            histogram_family(
                "dpillar_hop_duration_seconds",
                "Time from a packet's arrival at this server to its departure, waiting included.",
                vec![self.histogram(&[], DELAYS, |counters| &counters.hop_time)],
            ),
            histogram_family(
                "dpillar_queue_wait_seconds",
                "Time in the egress queue.",
                Port::BOTH.map(queue_wait).into(),
            ),
            histogram_family(
                "dpillar_path_hops",
                "Hops taken by the packets delivered here.",
                vec![self.histogram(&[], HOPS, |counters| &counters.path_hops)],
            ),
        ]
    }

    /// One series for each [`PacketRole`]. `pick` chooses packets or bytes.
    fn by_role(&self, pick: fn(&PacketsAndBytes) -> &Counter) -> Vec<proto::Metric> {
        let series = PacketRole::ALL.map(|role| {
            let total = self.0.sum(|counters| pick(counters.role(role)));
            counter(&[("path", role.label())], total)
        });
        series.into()
    }

    /// One series for each direction of each port. `pick` chooses frames or bytes.
    fn by_port_and_direction(&self, pick: fn(&PacketsAndBytes) -> &Counter) -> Vec<proto::Metric> {
        let mut series = Vec::new();
        for port in Port::BOTH {
            let received = self.0.sum(|counters| pick(&counters.ports[port].received));
            let sent = self.0.sum(|counters| pick(&counters.ports[port].sent));
            for (direction, total) in [("rx", received), ("tx", sent)] {
                let labels = [("direction", direction), ("port", port.as_str())];
                series.push(counter(&labels, total));
            }
        }
        series
    }

    /// Sums one histogram over the whole set, into Prometheus's cumulative buckets.
    fn histogram(
        &self,
        labels: Labels,
        scale: BucketScale,
        pick: impl Fn(&Counters) -> &Histogram,
    ) -> proto::Metric {
        let count_in = |bucket: usize| self.0.sum(|counters| &pick(counters).buckets[bucket]);
        let mut buckets = Vec::new();
        let mut cumulative = 0;
        for (index, &bound) in scale.bounds.iter().enumerate() {
            cumulative += count_in(index);
            let mut bucket = proto::Bucket::default();
            bucket.set_cumulative_count(cumulative);
            bucket.set_upper_bound(bound as f64 / scale.per_unit);
            buckets.push(bucket);
        }
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets);
        histogram.set_sample_count(cumulative + count_in(scale.bounds.len()));
        let sum = self.0.sum(|counters| &pick(counters).sum);
        histogram.set_sample_sum(sum as f64 / scale.per_unit);
        let mut metric = labelled(labels);
        metric.set_histogram(histogram);
        metric
    }
}

impl Collector for TrafficCollector {
    fn desc(&self) -> Vec<&Desc> {
        Vec::new()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        [
            self.volume_counters(),
            self.exception_counters(),
            self.histograms(),
        ]
        .concat()
    }
}

/// One series for each port.
fn by_port(total: impl Fn(Port) -> u64) -> Vec<proto::Metric> {
    Port::BOTH
        .map(|port| counter(&[("port", port.as_str())], total(port)))
        .into()
}

fn counter_family(name: &str, help: &str, metrics: Vec<proto::Metric>) -> MetricFamily {
    family(MetricType::COUNTER, name, help, metrics)
}

fn histogram_family(name: &str, help: &str, metrics: Vec<proto::Metric>) -> MetricFamily {
    family(MetricType::HISTOGRAM, name, help, metrics)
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
    let mut counter = proto::Counter::default();
    counter.set_value(value as f64);
    let mut metric = labelled(labels);
    metric.set_counter(counter);
    metric
}

/// A series with these labels, and no value yet.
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
