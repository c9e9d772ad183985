//! The tallies of the threads and of the kernel programs, summed when Prometheus asks.

use prometheus::core::{Collector, Desc};
use prometheus::proto::{self, MetricFamily, MetricType};

use crate::forwarding::DropReason;
use crate::forwarding::counters::{
    Counter, CounterSet, Counters, DECISION_BOUNDS, DELAY_BOUNDS, HOP_BOUNDS, Histogram, Path,
    Traffic,
};
use crate::topology::Port;

const NANOSECONDS: f64 = 1e9;

type Labels<'a> = &'a [(&'a str, &'a str)];

impl CounterSet {
    fn counter(&self, labels: Labels, pick: impl Fn(&Counters) -> &Counter) -> proto::Metric {
        counter(labels, self.sum(pick))
    }

    fn histogram(
        &self,
        labels: Labels,
        (bounds, unit): (&[u64], f64),
        pick: impl Fn(&Counters) -> &Histogram,
    ) -> proto::Metric {
        let count = |at: usize| self.sum(|counters| &pick(counters).buckets[at]);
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
        histogram.set_sample_sum(self.sum(|counters| &pick(counters).sum) as f64 / unit);
        metric.set_histogram(histogram);
        metric
    }

    fn counters(&self) -> Vec<MetricFamily> {
        let by_path = |part: fn(&Traffic) -> &Counter| {
            let one = |path: Path| self.counter(&[("path", path.label())], |t| part(t.path(path)));
            Path::ALL.map(one).into()
        };
        let by_direction = |part: fn(&Traffic) -> &Counter| {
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
        let qdisc_drops = |port: Port| {
            counter(
                &[("port", port.as_str())],
                self.qdisc_drops[port.index()].get(),
            )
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
                "dpillar_qdisc_drops_total",
                "Frames that the NIC's qdisc dropped while the kernel path was in force.",
                Port::BOTH.map(qdisc_drops).into(),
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

impl Collector for CounterSet {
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
