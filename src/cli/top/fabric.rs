//! What one sweep says about the whole fabric. The report is the JSON of `dpillar top --fabric`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;

use super::server::Reading;
use super::sweep::Sweep;
use crate::daemon::api::{LinkRates, Links, PortRates};
use crate::diagnostics::Diagnosis;
use crate::topology::Port;

/// The rows that each ranking keeps.
pub const RANKED: usize = 100;

#[derive(Serialize)]
pub struct FabricReport {
    /// The server that asked.
    pub server: String,
    pub n: u32,
    pub k: u32,
    /// Each of the fabric's servers has answered, is among the unanswered, or was not asked.
    pub servers: usize,
    pub answered: usize,
    pub unanswered: Vec<Unanswered>,
    pub not_asked: usize,
    /// How long the asking took.
    pub seconds: f64,
    /// Links that lose nothing, and links and ports that are idle, are left out.
    pub lossiest_links: Vec<Link>,
    pub busiest_links: Vec<Link>,
    pub busiest_ports: Vec<PortLoad>,
    #[serde(flatten)]
    pub diagnosis: Diagnosis,
}

#[derive(Serialize)]
pub struct Unanswered {
    pub server: String,
    #[serde(flatten)]
    pub reason: Reason,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(tag = "reason", rename_all = "snake_case")]
pub enum Reason {
    /// No path leads there.
    Unreachable,
    /// No answer came in time.
    Silent,
    /// The query met a daemon of the first release, at its destination or on the way.
    TooOld { old_server: String },
}

/// One direction between two servers on one switch.
#[derive(Clone, Serialize)]
pub struct Link {
    pub from: String,
    pub to: String,
    pub switch: String,
    pub bits_per_second: u64,
    /// A fraction of 1, or `None` if it is not measured.
    pub loss: Option<f64>,
}

#[derive(Serialize)]
pub struct PortLoad {
    pub server: String,
    pub port: Port,
    pub switch: String,
    pub received_bits_per_second: u64,
    pub sent_bits_per_second: u64,
}

/// Links by their sender, receiver and switch. Two servers can share both their switches.
#[derive(Default)]
struct LinkTable(BTreeMap<[String; 3], Link>);

impl FabricReport {
    pub fn new(reading: &Reading, sweep: Sweep) -> Self {
        let asked = sweep.answers.len();
        let (mut table, mut loads) = (LinkTable::default(), Vec::new());
        let mut unanswered = Vec::new();
        for (server, answer) in sweep.answers {
            let reason = match answer {
                Links::Answered { ports, links, .. } => {
                    loads.extend(ports.into_iter().map(|it| PortLoad::new(&server, it)));
                    links.iter().for_each(|link| table.add(&server, link));
                    continue;
                }
                Links::Unreachable => Reason::Unreachable,
                Links::Silent => Reason::Silent,
                Links::TooOld { server } => Reason::TooOld { old_server: server },
            };
            unanswered.push(Unanswered { server, reason });
        }
        loads.retain(|load| load.peak() > 0);
        loads.sort_by_key(|load| Reverse(load.peak()));
        loads.truncate(RANKED);
        Self {
            server: reading.status.server.clone(),
            n: reading.status.n,
            k: reading.status.k,
            servers: sweep.servers,
            answered: asked - unanswered.len(),
            unanswered,
            not_asked: sweep.servers.saturating_sub(asked),
            seconds: sweep.duration.as_secs_f64(),
            lossiest_links: table.ranking(|link| link.loss.unwrap_or(0.0)),
            busiest_links: table.ranking(|link| link.bits_per_second as f64),
            busiest_ports: loads,
            diagnosis: reading.diagnosis.clone(),
        }
    }
}

impl PortLoad {
    fn new(server: &str, rates: PortRates) -> Self {
        Self {
            server: server.into(),
            port: rates.port,
            switch: rates.switch,
            received_bits_per_second: rates.received_bits_per_second,
            sent_bits_per_second: rates.sent_bits_per_second,
        }
    }

    /// A cable is full when either direction is.
    fn peak(&self) -> u64 {
        self.sent_bits_per_second.max(self.received_bits_per_second)
    }
}

impl LinkTable {
    /// Both ends may report a link. The rate is then the sender's, which includes what was lost,
    /// and the loss is the receiver's, which has measured it.
    fn add(&mut self, server: &str, rates: &LinkRates) {
        let neighbor = &rates.neighbor;
        let outbound = self.entry([server, neighbor, &rates.switch], 0);
        outbound.bits_per_second = rates.sent_bits_per_second;
        outbound.loss = outbound.loss.or(rates.loss_out);
        let received = rates.received_bits_per_second;
        let inbound = self.entry([neighbor, server, &rates.switch], received);
        inbound.loss = rates.loss_in.or(inbound.loss);
    }

    /// A link that is new gets this rate.
    fn entry(&mut self, names: [&str; 3], bits_per_second: u64) -> &mut Link {
        let [from, to, switch] = names;
        self.0.entry(names.map(String::from)).or_insert(Link {
            from: from.into(),
            to: to.into(),
            switch: switch.into(),
            bits_per_second,
            loss: None,
        })
    }

    /// The links with the highest figures above zero.
    fn ranking(&self, figure: impl Fn(&Link) -> f64) -> Vec<Link> {
        let mut links: Vec<_> = self.0.values().filter(|it| figure(it) > 0.0).collect();
        links.sort_by(|a, b| figure(b).total_cmp(&figure(a)));
        links.into_iter().take(RANKED).cloned().collect()
    }
}
