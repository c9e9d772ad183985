//! What goes into either data path, and what the two must agree on afterwards.

use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{Counter, CounterSet, Counters, PacketRole};
use dpillar_forwarding::sources::SourceTable;
use dpillar_topology::Port;
use dpillar_wire::{ethernet, fold};

use crate::offload::VirtioNetHeader;

/// The link counters of only this many seats are compared, for speed.
const SEATS_COMPARED: usize = 16;

/// An Ethernet frame that arrives at a port, or that the host sends.
#[derive(Debug, Default)]
pub struct Input {
    /// `None` for the host.
    pub port: Option<Port>,
    pub frame: Vec<u8>,
    /// For a GSO packet, the payload of each segment, and how a worker is told of that.
    pub segment_size: u32,
    pub offload: VirtioNetHeader,
}

/// What became of an input.
#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    Sent(Port, Vec<u8>),
    Delivered(Vec<u8>),
    Dropped(DropReason),
    /// Sent as IP fragments.
    Fragmented,
}

/// Everything that the two paths must agree on for one input.
#[derive(Debug, PartialEq, Eq)]
pub struct Observation {
    pub fate: Fate,
    /// How much each counter of [`read_counters`] has risen.
    counted: Vec<u64>,
}

/// A data path's counters at one moment.
#[derive(Debug, PartialEq, Eq)]
pub struct Reading {
    counts: Vec<u64>,
    drops: Vec<u64>,
    sent_left: u64,
    delivered: u64,
}

impl Input {
    pub fn is_long(&self) -> bool {
        self.port.is_some() && !fold::is_folded(&self.frame)
    }
}

impl Fate {
    pub fn name(&self, input: &Input) -> &'static str {
        match self {
            Self::Sent(..) if input.port.is_none() => "originated",
            Self::Sent(..) => "forwarded",
            Self::Delivered(_) => "delivered",
            Self::Dropped(reason) => reason.label(),
            Self::Fragmented => "fragmented",
        }
    }
}

impl Observation {
    pub fn new(input: &Input, mut fate: Fate, before: &Reading, counters: &CounterSet) -> Self {
        // A worker may cut a GSO packet up, so only its addresses and its counts are compared.
        match &mut fate {
            Fate::Sent(_, frame) if input.segment_size > 0 => frame.truncate(ethernet::LEN),
            Fate::Delivered(packet) if input.segment_size > 0 => packet.clear(),
            _ => {}
        }
        let rises = read_counters(counters).into_iter().zip(&before.counts);
        let counted = rises.map(|(now, then)| now - then).collect();
        Self { fate, counted }
    }
}

impl Reading {
    pub fn of(counters: &CounterSet) -> Self {
        let sum = |read: fn(&Counters) -> u64| each(counters).map(read).sum();
        Self {
            counts: read_counters(counters),
            drops: DropReason::ALL
                .iter()
                .map(|&it| counters.drops(it))
                .collect(),
            sent_left: sum(|it| it.ports[Port::Left].sent.packets.get()),
            delivered: sum(|it| it.role(PacketRole::Delivered).packets.get()),
        }
    }

    /// The drop that has been counted since this reading, if any.
    pub fn new_drop(&self, counters: &CounterSet) -> Option<Fate> {
        let mut reasons = DropReason::ALL.iter().zip(&self.drops);
        // The ICMP error about a drop may be dropped too, for a reason that is listed earlier.
        let risen = reasons.rfind(|&(&reason, &then)| counters.drops(reason) > then);
        risen.map(|(&reason, _)| Fate::Dropped(reason))
    }

    /// Where a program has redirected a frame since this reading. A test run does not say, but the
    /// counters do.
    pub fn redirected(&self, counters: &CounterSet, frame: Vec<u8>) -> Fate {
        let now = Self::of(counters);
        if now.delivered > self.delivered {
            Fate::Delivered(frame[ethernet::LEN..].into())
        } else if now.sent_left > self.sent_left {
            Fate::Sent(Port::Left, frame)
        } else {
            Fate::Sent(Port::Right, frame)
        }
    }
}

fn each(counter_set: &CounterSet) -> impl Iterator<Item = &Counters> {
    let threads = counter_set.threads.iter().map(|thread| &**thread);
    threads.chain(counter_set.kernel.iter().map(|cpu| (**cpu).as_ref()))
}

/// The counters that both data paths must agree on. A new one must be listed here. They count
/// packets, bytes and hops.
fn read_counters(counter_set: &CounterSet) -> Vec<u64> {
    fn all_of(counters: &Counters) -> Vec<&Counter> {
        let ports = counters
            .ports
            .iter()
            .flat_map(|port| [&port.sent, &port.received]);
        let links = counters
            .links
            .iter()
            .flat_map(|seats| &seats.0[..SEATS_COMPARED]);
        let links = links.flat_map(|link| link.sent.iter().chain(&link.received));
        let traffic = ports.chain(&counters.roles).chain(links);
        let counts = traffic.flat_map(|traffic| [&traffic.packets, &traffic.bytes]);
        let hops = &counters.path_hops;
        counts.chain(&hops.buckets).chain([&hops.sum]).collect()
    }
    // Each table of sources is summed, with a weight for each slot.
    let weigh = |table: &SourceTable| {
        table
            .read()
            .zip(1..)
            .map(|((bytes, _), at)| bytes * at)
            .sum()
    };
    let values = each(counter_set).map(|counters| {
        let tables = counters
            .sources
            .iter()
            .flat_map(|it| [&it.received, &it.sent]);
        let plain = all_of(counters).into_iter().map(Counter::get);
        plain.chain(tables.map(weigh)).collect()
    });
    let add = |a: Vec<u64>, b: Vec<u64>| a.iter().zip(b).map(|(a, b)| a + b).collect();
    values.reduce(add).unwrap()
}
