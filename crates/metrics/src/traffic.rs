//! The counters and histograms of packets. Each scrape sums the counters of the threads and of the
//! kernel programs, so that counting a packet touches nothing shared.

use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{
    Counter, CounterSet, Counters, DECISION_BOUNDS, DELAY_BOUNDS, HOP_BOUNDS, Histogram,
    PacketRole, PacketsAndBytes,
};
use dpillar_topology::Port;
use prometheus::proto;

use super::scrape::{Family, Scrape};

const NANOSECONDS_PER_SECOND: f64 = 1e9;

pub fn add(scrape: &mut Scrape, set: &CounterSet) {
    add_volumes(scrape, set);
    add_exceptions(scrape, set);
    add_histograms(scrape, set);
    add_lanes(scrape, set);
}

/// Adds the counters of what was carried.
fn add_volumes(scrape: &mut Scrape, set: &CounterSet) {
    let by_role = |mut family: Family, total: &dyn Fn(PacketRole) -> u64| {
        for role in PacketRole::ALL {
            family.total(&[("path", role.label())], total(role));
        }
    };
    let help = "IP packets taken from this host, passed on for others, and handed to this host.";
    let packets = scrape.counter("dpillar_packets_total", help);
    by_role(packets, &|role| set.packets(role));

    let bytes = scrape.counter("dpillar_bytes_total", "Bytes of those IP packets.");
    by_role(bytes, &|role| {
        set.sum(|counters| &counters.role(role).bytes)
    });

    let help = "Those of the packets that the kernel path handled without the daemon.";
    let in_kernel = scrape.counter("dpillar_kernel_packets_total", help);
    by_role(in_kernel, &|role| set.packets_in_kernel(role));

    let by_direction = |mut family: Family, pick: fn(&PacketsAndBytes) -> &Counter| {
        for port in Port::BOTH {
            let received = set.sum(|counters| pick(&counters.ports[port].received));
            let sent = set.sum(|counters| pick(&counters.ports[port].sent));
            family.total(&[("direction", "rx"), ("port", port.as_str())], received);
            family.total(&[("direction", "tx"), ("port", port.as_str())], sent);
        }
    };
    let help = "Data frames received and sent on a NIC.";
    let frames = scrape.counter("dpillar_port_frames_total", help);
    by_direction(frames, |traffic| &traffic.packets);

    let help = "Bytes of those frames, with their headers.";
    let bytes = scrape.counter("dpillar_port_bytes_total", help);
    by_direction(bytes, |traffic| &traffic.bytes);
}

/// Adds the counters of what could not be carried as it was: drops, marks, errors and fragments.
fn add_exceptions(scrape: &mut Scrape, set: &CounterSet) {
    let help = "Packets and frames lost at this server.";
    let mut drops = scrape.counter("dpillar_drops_total", help);
    for &reason in DropReason::ALL.iter() {
        drops.total(&[("reason", reason.label())], set.drops(reason));
    }

    let help = "Frames that the NIC's qdisc dropped or refused.";
    let mut drops = scrape.counter("dpillar_qdisc_drops_total", help);
    for port in Port::BOTH {
        drops.total(&[("port", port.as_str())], set.of_nic(port).qdisc.get());
    }

    let help = "Packets marked for congestion instead of being dropped.";
    let mut marks = scrape.counter("dpillar_ecn_marks_total", help);
    for port in Port::BOTH {
        let marked = set.sum(|counters| &counters.ports[port].marked);
        marks.total(&[("port", port.as_str())], marked);
    }

    let help = "ICMP errors sent about packets that could not be carried.";
    let mut errors = scrape.counter("dpillar_icmp_errors_total", help);
    errors.total(&[], set.sum(|counters| &counters.icmp_errors));

    let help = "IPv4 packets without DF that were cut into fragments for a smaller link.";
    let mut fragmented = scrape.counter("dpillar_fragmented_total", help);
    fragmented.total(&[], set.sum(|counters| &counters.fragmented));
}

fn add_histograms(scrape: &mut Scrape, set: &CounterSet) {
    let help = "Time for one next-hop decision, sampled.";
    let mut family = scrape.histogram("dpillar_route_duration_seconds", help);
    let times = sum(set, &DECISION_BOUNDS, NANOSECONDS_PER_SECOND, |it| {
        &it.route_time
    });
    family.series(&[]).set_histogram(times);

    let help = "Time from a packet's arrival at this server to its departure, waiting included.";
    let mut family = scrape.histogram("dpillar_hop_duration_seconds", help);
    let times = sum(set, &DELAY_BOUNDS, NANOSECONDS_PER_SECOND, |it| {
        &it.hop_time
    });
    family.series(&[]).set_histogram(times);

    let mut family = scrape.histogram("dpillar_queue_wait_seconds", "Time in the egress queue.");
    for port in Port::BOTH {
        let times = sum(set, &DELAY_BOUNDS, NANOSECONDS_PER_SECOND, |it| {
            &it.ports[port].wait
        });
        family
            .series(&[("port", port.as_str())])
            .set_histogram(times);
    }

    let help = "Hops taken by the packets delivered here.";
    let mut family = scrape.histogram("dpillar_path_hops", help);
    let hops = sum(set, &HOP_BOUNDS, 1.0, |it| &it.path_hops);
    family.series(&[]).set_histogram(hops);
}

/// Adds what `adaptive` routing has done with large flows.
fn add_lanes(scrape: &mut Scrape, set: &CounterSet) {
    let help = "Bytes that this host's TCP flows have sent on each lane while they were spread.";
    let mut bytes = scrape.counter("dpillar_lane_bytes_total", help);
    for (index, lane) in ["first", "second"].into_iter().enumerate() {
        bytes.total(&[("lane", lane)], set.sum(|it| &it.lanes.bytes[index]));
    }

    let help = "Moves of this host's flows from a congested shortest path to an idle one.";
    let mut moves = scrape.counter("dpillar_flow_moves_total", help);
    moves.total(&[], set.sum(|it| &it.lanes.moves));

    let help = "Time that the packets of spread flows to this host waited for earlier ones.";
    let mut family = scrape.histogram("dpillar_order_wait_seconds", help);
    let waits = sum(set, &DELAY_BOUNDS, NANOSECONDS_PER_SECOND, |it| {
        &it.lanes.order_wait
    });
    family.series(&[]).set_histogram(waits);

    let help = "Such waits that were given up, at the limit of time or of memory.";
    let mut abandoned = scrape.counter("dpillar_order_timeouts_total", help);
    abandoned.total(&[], set.sum(|it| &it.lanes.abandoned));
}

/// Sums one histogram over the whole set, into Prometheus's cumulative buckets. `bounds` has the
/// upper bound of each bucket but the last, which has none. `per_unit` of the recorded units make
/// one of the metric's.
fn sum(
    set: &CounterSet,
    bounds: &[u64],
    per_unit: f64,
    pick: impl Fn(&Counters) -> &Histogram,
) -> proto::Histogram {
    let count_in = |bucket: usize| set.sum(|counters| &pick(counters).buckets[bucket]);
    let mut buckets = Vec::new();
    let mut cumulative = 0;
    for (index, &bound) in bounds.iter().enumerate() {
        cumulative += count_in(index);
        let bucket = buckets.push_mut(proto::Bucket::default());
        bucket.set_cumulative_count(cumulative);
        bucket.set_upper_bound(bound as f64 / per_unit);
    }
    let mut histogram = proto::Histogram::default();
    histogram.set_bucket(buckets);
    histogram.set_sample_count(cumulative + count_in(bounds.len()));
    histogram.set_sample_sum(set.sum(|counters| &pick(counters).sum) as f64 / per_unit);
    histogram
}
