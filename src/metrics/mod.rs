//! What the daemon tells Prometheus.

mod counters;
mod status;
mod tally;
mod traffic;

use anyhow::Result;
use prometheus::process_collector::ProcessCollector;
use prometheus::{IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};

pub use counters::{Counters, Histogram};
pub use status::{HostStatus, Packets, PortStatus, State, Status};
pub use tally::{Count, DECISION_BOUNDS, DELAY_BOUNDS, HOP_BOUNDS, Path, Tally};
pub use traffic::{KernelTally, Tallies};

use crate::config::Kernel;
use crate::node::{Diagnosis, FaultKind, LinkState, Neighbor, Rejection, RouteStatus};
use crate::topology::Port;

/// The counters that are no part of a tally, their labels looked up once.
#[derive(Clone)]
pub struct Events {
    pub received: IntCounter,
    pub sent: IntCounter,
    pub ignored: IntCounter,
    pub losses: [IntCounter; 2],
    pub stalls: IntCounter,
    pub qdisc_drops: [IntCounter; 2],
}

pub struct Metrics {
    registry: Registry,
    pub events: Events,
}

/// The log starts before the other metrics do.
pub fn lost_log_lines() -> Result<IntCounter> {
    let help = "Lines that the log's reader did not take: it was stuck, gone or out of space.";
    Ok(IntCounter::new("dpillar_log_lines_lost_total", help)?)
}

impl Metrics {
    pub fn new(tallies: Tallies, lost_log_lines: IntCounter) -> Result<Self> {
        let registry = Registry::new();
        registry.register(Box::new(tallies))?;
        registry.register(Box::new(ProcessCollector::for_self()))?;
        let counters = |name, help, labels: &[&str]| -> Result<_> {
            let counters = IntCounterVec::new(Opts::new(name, help), labels)?;
            registry.register(Box::new(counters.clone()))?;
            Ok(move |values: &[&str]| counters.with_label_values(values))
        };
        let frames = counters(
            "dpillar_control_frames_total",
            "Control frames received and sent, and those received before a handshake had ended.",
            &["outcome"],
        )?;
        let losses = counters(
            "dpillar_neighbor_losses_total",
            "Times that a neighbour was lost without saying goodbye.",
            &["port"],
        )?;
        let stalls = counters(
            "dpillar_stalls_total",
            "Times that the daemon was not run for longer than a hello interval.",
            &[],
        )?;
        let qdisc_drops = counters(
            "dpillar_qdisc_drops_total",
            "Frames that the NIC's qdisc dropped while the kernel path was in force.",
            &["port"],
        )?;
        let events = Events {
            received: frames(&["received"]),
            sent: frames(&["sent"]),
            ignored: frames(&["ignored"]),
            losses: Port::BOTH.map(|port| losses(&[port.as_str()])),
            stalls: stalls(&[]),
            qdisc_drops: Port::BOTH.map(|port| qdisc_drops(&[port.as_str()])),
        };
        registry.register(Box::new(lost_log_lines))?;
        Ok(Self { registry, events })
    }

    /// The text of a scrape. Its gauges come from the snapshot that `dpillar status` shows.
    pub fn render(
        &self,
        status: &Status,
        neighbors: &[Neighbor],
        diagnosis: &Diagnosis,
    ) -> Result<String> {
        let gauges = Gauges(Registry::new());
        gauges.of_server(status)?;
        gauges.of_ports(status, neighbors)?;
        gauges.of_routes(&status.routes)?;
        let faults = FaultKind::ALL.map(|kind| {
            let faults = diagnosis.faults.iter();
            ([kind.label()], faults.filter(|it| it.kind == kind).count())
        });
        let help = "Causes of failure in the whole fabric, as this server knows them.";
        gauges.add("dpillar_faults", help, ["kind"], faults)?;
        let mut families = [self.registry.gather(), gauges.0.gather()].concat();
        families.sort_by(|a, b| a.name().cmp(b.name()));
        Ok(TextEncoder::new().encode_to_string(&families)?)
    }
}

struct Gauges(Registry);

impl Gauges {
    fn of_server(&self, status: &Status) -> Result<()> {
        let (n, k) = (status.n.to_string(), status.k.to_string());
        let names = ["identity", "n", "k", "routing", "io", "version"];
        let values = [
            &status.server,
            &n,
            &k,
            &status.routing,
            &status.io,
            &status.version,
        ];
        let about = [(values.map(String::as_str), 1)];
        self.add("dpillar_info", "What this daemon is.", names, about)?;
        let modes = Kernel::ALL.map(|it| ([it.as_str()], usize::from(it == status.kernel)));
        let help = "1 for the mode of the kernel path that is in force.";
        self.add("dpillar_kernel_mode", help, ["mode"], modes)?;
        let one = |name, help, value: usize| self.add(name, help, [], [([], value)]);
        let sizes = [
            (["in_force"], status.servers as usize),
            (["configured"], status.servers_configured as usize),
        ];
        let help = "Servers in the fabric: as agreed with the others, and by this server's file.";
        self.add("dpillar_servers", help, ["source"], sizes)?;
        one(
            "dpillar_servers_disagree",
            "Whether servers have differed for some seconds on which of them exist.",
            status.disagreement.into(),
        )?;
        one(
            "dpillar_kernel_fallback",
            "Whether the host refuses the mode that datapath.kernel asks for.",
            status.kernel_fallback.is_some().into(),
        )?;
        one(
            "dpillar_problems",
            "Problems that `dpillar status` names on this server.",
            status.problems.len(),
        )?;
        one(
            "dpillar_hidden_servers",
            "Servers that this host's own routes or rules keep programs from reaching.",
            status.host.hidden_servers,
        )?;
        one(
            "dpillar_netlink_stalled",
            "Whether the kernel has not answered about the host's devices for some seconds.",
            status.netlink_stalled.into(),
        )?;
        one(
            "dpillar_unreachable_servers",
            "Servers that no path leads to from this one.",
            status.unreachable,
        )?;
        one(
            "dpillar_fault_records",
            "Records in the fault map: none while all is well.",
            status.fault_records,
        )?;
        one(
            "dpillar_drained",
            "Whether transit traffic is asked to avoid this server.",
            status.drained.into(),
        )?;
        one(
            "dpillar_authenticated",
            "Whether control frames must be signed.",
            status.authenticated.into(),
        )?;
        one(
            "dpillar_reload_failed",
            "Whether the last reload found a bad file.",
            status.reload_failed.into(),
        )
    }

    fn of_ports(&self, status: &Status, neighbors: &[Neighbor]) -> Result<()> {
        let each = |name, help, value: fn(&PortStatus) -> usize| {
            let values = status
                .ports
                .iter()
                .map(|it| ([it.port.as_str()], value(it)));
            self.add(name, help, ["port"], values)
        };
        each(
            "dpillar_queue_depth",
            "Frames in the egress queue, and on the kernel path in the NIC's qdisc too.",
            |port| port.queue_depth,
        )?;
        each(
            "dpillar_queue_capacity",
            "Frames that the egress queue can hold.",
            |port| port.queue_capacity,
        )?;
        each(
            "dpillar_port_up",
            "Whether the NIC is there and has a carrier.",
            |port| port.carrier.into(),
        )?;
        each(
            "dpillar_miswired",
            "NICs heard that are miswired, or configured for another fabric.",
            |port| port.misfits,
        )?;
        each(
            "dpillar_port_used",
            "Whether the port needs a cable: not if its switch would hold no other server.",
            |port| (port.neighbors_expected > 0).into(),
        )?;
        let numbers = status.ports.iter().map(|it| it.switch_port.to_string());
        let numbers: Vec<_> = numbers.collect();
        let cables = status.ports.iter().zip(&numbers);
        self.add(
            "dpillar_port_info",
            "Where this port's cable belongs.",
            ["port", "switch", "switch_port"],
            cables.map(|(it, number)| ([it.port.as_str(), &it.switch, number], 1)),
        )?;
        let states = Port::BOTH.into_iter().flat_map(|port| {
            LinkState::ALL.map(|state| {
                let alike = neighbors
                    .iter()
                    .filter(|it| (it.port, it.state) == (port, state));
                ([port.as_str(), state.label()], alike.count())
            })
        });
        let help = "The servers that belong on this port's switch.";
        self.add("dpillar_neighbors", help, ["port", "state"], states)
    }

    fn of_routes(&self, routes: &RouteStatus) -> Result<()> {
        let help = "Prefixes outside the fabric's own that have a reachable holder.";
        self.add("dpillar_routes", help, [], [([], routes.reachable)])?;
        let lost = [
            (["configured"], routes.configured_without_holder),
            (["announced"], routes.announced_without_holder),
        ];
        let help = "Prefixes none of whose holders can be reached.";
        self.add("dpillar_routes_without_holder", help, ["source"], lost)?;
        let announced = [
            (["server"], routes.announced_here),
            (["fabric"], routes.announced_in_fabric),
        ];
        let help = "Announcements by this server, and by the whole fabric.";
        self.add("dpillar_announcements", help, ["scope"], announced)?;
        let refused = Rejection::ALL.map(|reason| {
            let count = routes.refused.get(reason.label());
            ([reason.label()], count.copied().unwrap_or(0))
        });
        let help = "Announcements that this server refuses, its own and others'.";
        self.add("dpillar_announcements_refused", help, ["reason"], refused)?;
        let help = "Prefixes of this server's that are held back for flapping.";
        self.add(
            "dpillar_announcements_damped",
            help,
            [],
            [([], routes.damped)],
        )
    }

    fn add<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        values: impl IntoIterator<Item = ([&'a str; N], usize)>,
    ) -> Result<()> {
        let gauges = IntGaugeVec::new(Opts::new(name, help), &labels)?;
        for (labels, value) in values {
            gauges.with_label_values(&labels).set(value as i64);
        }
        Ok(self.0.register(Box::new(gauges))?)
    }
}
