//! The report on the whole fabric: ranks the links and ports in the answers of one sweep. It is the
//! JSON of `dpillar top --fabric`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::ControlFlow;

use anyhow::Result;
use dpillar_api::{LinkRates, LinksReply, PortRates};
use dpillar_diagnostics::Diagnosis;
use dpillar_topology::Port;
use serde::Serialize;

use super::server::DaemonReading;
use super::sweep::{self, Sweep};
use crate::cli::options::Client;

/// The most rows that each ranking keeps.
pub const MAX_RANKED: usize = 100;

/// The report on the whole fabric. Its rankings leave out the entries whose figure is zero.
#[derive(Serialize)]
pub struct FabricReport {
    /// The server that asked.
    pub server: String,
    pub n: u32,
    pub k: u32,
    pub open: bool,
    /// Those three as people write them.
    #[serde(skip)]
    pub shape: String,
    /// How many servers the fabric has. Each has answered, is among the unanswered, or was not
    /// asked.
    pub servers: usize,
    pub answered: usize,
    pub unanswered: Vec<Unanswered>,
    pub not_asked: usize,
    /// How long the sweep took.
    pub seconds: f64,
    /// The links that lose frames, the worst first.
    pub lossiest_links: Vec<DirectedLink>,
    pub busiest_links: Vec<DirectedLink>,
    pub busiest_ports: Vec<PortTraffic>,
    #[serde(flatten)]
    pub diagnosis: Diagnosis,
}

/// A server that was asked and gave no answer.
#[derive(Serialize)]
pub struct Unanswered {
    pub server: String,
    pub reason: NoAnswerReason,
}

/// Why a server gave no answer.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NoAnswerReason {
    /// No path leads to the server.
    Unreachable,
    /// No answer came in time.
    Silent,
}

/// The traffic and the loss in one direction of a link between two servers on one switch.
#[derive(Clone, Serialize)]
pub struct DirectedLink {
    pub from: String,
    pub to: String,
    pub switch: String,
    pub bits_per_second: u64,
    /// The share of frames that is lost, from 0 to 1. `None` if it is not measured.
    pub loss: Option<f64>,
}

/// The traffic on one port of one server.
#[derive(Serialize)]
pub struct PortTraffic {
    pub server: String,
    pub port: Port,
    pub switch: String,
    pub received_bits_per_second: u64,
    pub sent_bits_per_second: u64,
}

/// Merges what both ends report about each link. The key is the sender, the receiver and the
/// switch, since two servers can share both their switches.
#[derive(Default)]
struct LinkTable(BTreeMap<[String; 3], DirectedLink>);

impl FabricReport {
    /// Sweeps the fabric through this server's daemon. See [`Sweep::run`] for the arguments.
    pub fn gather(
        client: &Client,
        reading: &DaemonReading,
        limit: u16,
        progress: impl Fn(usize) -> ControlFlow<()> + Sync,
    ) -> Result<Self> {
        let query = |server: &str| sweep::query(client, server);
        let sweep = Sweep::run(reading, limit.into(), query, progress)?;
        Ok(Self::new(reading, sweep))
    }

    pub fn new(reading: &DaemonReading, sweep: Sweep) -> Self {
        let asked = sweep.answers.len();
        let mut table = LinkTable::default();
        let mut loads = Vec::new();
        let mut unanswered = Vec::new();
        for (server, answer) in sweep.answers {
            let reason = match answer {
                LinksReply::Answered { ports, links, .. } => {
                    loads.extend(
                        ports
                            .into_iter()
                            .map(|rates| PortTraffic::new(&server, rates)),
                    );
                    links.iter().for_each(|link| table.add(&server, link));
                    continue;
                }
                LinksReply::Unreachable => NoAnswerReason::Unreachable,
                LinksReply::Silent => NoAnswerReason::Silent,
            };
            unanswered.push(Unanswered { server, reason });
        }
        loads.retain(|load| load.peak() > 0);
        loads.sort_by_key(|load| Reverse(load.peak()));
        loads.truncate(MAX_RANKED);
        Self {
            server: reading.status.server.clone(),
            n: reading.status.n,
            k: reading.status.k,
            open: reading.status.open,
            shape: reading.status.shape(),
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

impl PortTraffic {
    fn new(server: &str, rates: PortRates) -> Self {
        Self {
            server: server.into(),
            port: rates.port,
            switch: rates.switch,
            received_bits_per_second: rates.received_bits_per_second,
            sent_bits_per_second: rates.sent_bits_per_second,
        }
    }

    /// The rate of the busier direction, since a cable is full when either direction is.
    fn peak(&self) -> u64 {
        self.sent_bits_per_second.max(self.received_bits_per_second)
    }
}

impl LinkTable {
    /// Adds both directions of a link that `server` has reported. If both ends report it, the rate
    /// is the sender's, which includes what was lost, and the loss is the receiver's, which
    /// measured it.
    fn add(&mut self, server: &str, rates: &LinkRates) {
        let neighbor = &rates.neighbor;
        let outbound = self.entry([server, neighbor, &rates.switch], 0);
        outbound.bits_per_second = rates.sent_bits_per_second;
        outbound.loss = outbound.loss.or(rates.loss_out);
        let received = rates.received_bits_per_second;
        let inbound = self.entry([neighbor, server, &rates.switch], received);
        inbound.loss = rates.loss_in.or(inbound.loss);
    }

    /// The entry for a sender, a receiver and a switch. If there is none yet, it is added with this
    /// rate.
    fn entry(&mut self, names: [&str; 3], bits_per_second: u64) -> &mut DirectedLink {
        let [from, to, switch] = names;
        self.0
            .entry(names.map(String::from))
            .or_insert(DirectedLink {
                from: from.into(),
                to: to.into(),
                switch: switch.into(),
                bits_per_second,
                loss: None,
            })
    }

    /// The links with the highest figures above zero.
    fn ranking(&self, figure: impl Fn(&DirectedLink) -> f64) -> Vec<DirectedLink> {
        let mut links: Vec<_> = self.0.values().filter(|link| figure(link) > 0.0).collect();
        links.sort_by(|a, b| figure(b).total_cmp(&figure(a)));
        links.into_iter().take(MAX_RANKED).cloned().collect()
    }
}
