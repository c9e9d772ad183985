//! The report on this server: rates and latencies from the difference between two readings of its
//! daemon's counters. It is the JSON of `dpillar top`.

use std::cmp::Reverse;
use std::time::Instant;

use anyhow::Result;
use dpillar_api::Request;
use dpillar_config::KernelMode;
use dpillar_diagnostics::{Diagnosis, Neighbor};
use dpillar_metrics::{HistogramTotals, Packets, PortStatus, Status, Totals};
use dpillar_protocol::LinkState;
use serde::Serialize;

use crate::cli::options::Client;
use crate::cli::status;

/// The daemon's status, neighbours and faults at one moment.
#[derive(Clone)]
pub struct DaemonReading {
    pub taken: Instant,
    pub status: Status,
    pub neighbors: Vec<Neighbor>,
    pub diagnosis: Diagnosis,
}

/// The report on this server. Every list has the worst first.
///
/// A rate or a latency is `None` until there are two readings from one run of the daemon.
#[derive(Serialize)]
pub struct ServerReport {
    pub server: String,
    /// The word that `dpillar status` has for the server, such as `healthy`.
    pub verdict: String,
    pub n: u32,
    pub k: u32,
    pub open: bool,
    /// Those three as people write them.
    #[serde(skip)]
    pub shape: String,
    pub servers: u32,
    pub kernel: KernelMode,
    pub uptime_seconds: u64,
    /// The time between the two readings.
    pub interval_seconds: Option<f64>,
    pub originated: Rate,
    pub forwarded: Rate,
    pub delivered: Rate,
    /// The time from a packet's arrival at this server to its departure.
    pub hop_time: Option<Latency>,
    /// `None` unless a flow from or to this server was spread during the interval.
    pub lanes: Option<LaneReport>,
    pub ports: Vec<PortReport>,
    pub neighbors: Vec<Neighbor>,
    pub drops: Vec<Drops>,
    pub problems: Vec<String>,
    #[serde(flatten)]
    pub diagnosis: Diagnosis,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Rate {
    pub packets_per_second: Option<f64>,
    pub bits_per_second: Option<f64>,
}

/// Two percentiles of a delay. Each is the upper bound of the histogram bucket that holds it.
#[derive(Clone, Copy, Serialize)]
pub struct Latency {
    pub p50_seconds: f64,
    pub p99_seconds: f64,
}

/// The spread flows: what this host's have sent on each lane, and how long those to it have waited.
#[derive(Serialize)]
pub struct LaneReport {
    pub spread_flows: u64,
    pub first_bits_per_second: f64,
    pub second_bits_per_second: f64,
    pub order_wait: Option<Latency>,
}

/// A port's status, and its traffic during the interval.
#[derive(Serialize)]
pub struct PortReport {
    #[serde(flatten)]
    pub status: PortStatus,
    #[serde(rename = "in")]
    pub received: Rate,
    #[serde(rename = "out")]
    pub sent: Rate,
    pub ecn_marks_per_second: Option<f64>,
    pub queue_wait: Option<Latency>,
}

/// The packets that were dropped for one reason.
#[derive(Serialize)]
pub struct Drops {
    pub reason: String,
    pub per_second: Option<f64>,
    /// The count since the daemon started.
    pub total: u64,
}

/// Two readings from one run of the daemon, and the time between them.
struct Interval<'a> {
    earlier: &'a Status,
    later: &'a Status,
    seconds: f64,
}

impl DaemonReading {
    pub fn take(client: &Client) -> Result<Self> {
        let mut reading = Self {
            status: client.ask(&Request::Status)?,
            taken: Instant::now(),
            neighbors: client.ask(&Request::Neighbors)?,
            diagnosis: client.ask(&Request::Faults)?,
        };
        // Among cables, those that have failed outright come before the lossy ones.
        let faults = &mut reading.diagnosis.faults;
        faults.sort_by_key(|fault| (fault.kind, fault.loss.map(Reverse)));
        Ok(reading)
    }
}

impl ServerReport {
    pub fn new(earlier: Option<&DaemonReading>, later: &DaemonReading) -> Self {
        let interval = earlier.and_then(|earlier| Interval::between(earlier, later));
        let interval = interval.as_ref();
        let status = &later.status;
        let rate = |pick| {
            interval
                .map(|interval| interval.traffic_rate(pick))
                .unwrap_or_default()
        };
        let port = |port| PortReport::new(port, interval);
        // Neighbours that are not up come first, then the lossiest, and then the busiest.
        let mut neighbors = later.neighbors.clone();
        neighbors.sort_by_key(|link| {
            let loss = link.loss_in.max(link.loss_out).unwrap_or_default();
            let rate = link.sent_bits_per_second.max(link.received_bits_per_second);
            (link.state == LinkState::Up, Reverse(loss), Reverse(rate))
        });
        Self {
            server: status.server.clone(),
            verdict: anstream::adapter::strip_str(&status::health_label(status)).to_string(),
            n: status.n,
            k: status.k,
            open: status.open,
            shape: status.shape(),
            servers: status.servers,
            kernel: status.kernel,
            uptime_seconds: status.uptime_seconds,
            interval_seconds: interval.map(|interval| interval.seconds),
            originated: rate(|packets| packets.originated),
            forwarded: rate(|packets| packets.forwarded),
            delivered: rate(|packets| packets.delivered),
            hop_time: interval.and_then(|interval| interval.latency(|counters| &counters.hop_time)),
            lanes: interval.and_then(LaneReport::new),
            ports: status.ports.iter().map(port).collect(),
            neighbors,
            drops: drops(status, interval),
            problems: status.problems.clone(),
            diagnosis: later.diagnosis.clone(),
        }
    }
}

impl LaneReport {
    fn new(interval: &Interval) -> Option<Self> {
        let report = Self {
            spread_flows: interval.later.counters.lanes.spread_flows,
            first_bits_per_second: bits(interval.rate(|it| it.counters.lanes.first_bytes)),
            second_bits_per_second: bits(interval.rate(|it| it.counters.lanes.second_bytes)),
            order_wait: interval.latency(|counters| &counters.lanes.order_wait),
        };
        (report.bits_per_second() > 0.0 || report.order_wait.is_some()).then_some(report)
    }

    pub fn bits_per_second(&self) -> f64 {
        self.first_bits_per_second + self.second_bits_per_second
    }
}

impl PortReport {
    fn new(status: &PortStatus, interval: Option<&Interval>) -> Self {
        let port = status.port;
        let rate =
            |pick: &dyn Fn(&Totals) -> u64| Some(interval?.rate(|status| pick(&status.counters)));
        Self {
            status: status.clone(),
            received: Rate {
                packets_per_second: rate(&|all| all.port(port).frames_in),
                bits_per_second: rate(&|all| all.port(port).bytes_in).map(bits),
            },
            sent: Rate {
                packets_per_second: rate(&|all| all.port(port).frames_out),
                bits_per_second: rate(&|all| all.port(port).bytes_out).map(bits),
            },
            ecn_marks_per_second: rate(&|all| all.port(port).ecn_marks),
            queue_wait: interval
                .and_then(|interval| interval.latency(|all| &all.port(port).queue_wait)),
        }
    }
}

impl<'a> Interval<'a> {
    /// The interval between two readings. `None` if the daemon has restarted in between, which
    /// resets its counters.
    fn between(earlier: &'a DaemonReading, later: &'a DaemonReading) -> Option<Self> {
        let waited = later.taken.duration_since(earlier.taken).as_secs_f64();
        let earlier = &earlier.status;
        let later = &later.status;
        let uptime = later.counters.seconds;
        let seconds = uptime - earlier.counters.seconds;
        // A daemon that has run for less than the wait is not the one that was read before.
        (seconds > 0.0 && uptime > waited).then_some(Self {
            earlier,
            later,
            seconds,
        })
    }

    /// The increase per second of a count in the status.
    fn rate(&self, pick: impl Fn(&Status) -> u64) -> f64 {
        pick(self.later).saturating_sub(pick(self.earlier)) as f64 / self.seconds
    }

    /// The rate of originated, forwarded or delivered traffic, whichever `pick` selects.
    fn traffic_rate(&self, pick: fn(Packets) -> u64) -> Rate {
        Rate {
            packets_per_second: Some(self.rate(|status| pick(status.packets))),
            bits_per_second: Some(bits(self.rate(|status| pick(status.counters.bytes)))),
        }
    }

    /// The percentiles of what a histogram has gained in this interval. `None` if no packet was
    /// timed.
    fn latency(&self, pick: impl Fn(&Totals) -> &HistogramTotals) -> Option<Latency> {
        let (earlier, later) = (&self.earlier.counters, &self.later.counters);
        let gained = |(&bound, &count): (&u64, &u64)| {
            let before = pick(earlier).0.get(&bound).copied().unwrap_or(0);
            (bound, count.saturating_sub(before) as f64)
        };
        let buckets: Vec<_> = pick(later).0.iter().map(gained).collect();
        Some(Latency {
            p50_seconds: percentile(&buckets, 0.5)?,
            p99_seconds: percentile(&buckets, 0.99)?,
        })
    }
}

/// The upper bound, in seconds, of the bucket that holds a percentile, or `None` if all are empty.
/// `buckets` are upper bounds in microseconds, in rising order, each with its count.
fn percentile(buckets: &[(u64, f64)], fraction: f64) -> Option<f64> {
    let total: f64 = buckets.iter().map(|(_, count)| count).sum();
    let mut below = 0.0;
    for &(microseconds, count) in buckets {
        below += count;
        if count > 0.0 && below >= fraction * total {
            return Some(microseconds as f64 / 1e6);
        }
    }
    None
}

/// The drops by reason, sorted by their rate and then by their total.
fn drops(status: &Status, interval: Option<&Interval>) -> Vec<Drops> {
    let of_reason = |(reason, &total): (&String, &u64)| {
        let count = |status: &Status| status.drops.get(reason).copied().unwrap_or(0);
        Drops {
            reason: reason.clone(),
            per_second: interval.map(|interval| interval.rate(count)),
            total,
        }
    };
    let mut drops: Vec<_> = status.drops.iter().map(of_reason).collect();
    let rate = |drops: &Drops| drops.per_second.unwrap_or(0.0);
    drops.sort_by(|a, b| rate(b).total_cmp(&rate(a)).then(b.total.cmp(&a.total)));
    drops
}

fn bits(bytes: f64) -> f64 {
    bytes * 8.0
}
