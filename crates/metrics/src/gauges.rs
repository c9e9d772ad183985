//! The gauges of one scrape, made from the snapshot that `dpillar status` shows.

use anyhow::Result;
use dpillar_config::KernelMode;
use dpillar_diagnostics::{CableUse, Diagnosis, FaultKind, Neighbor, RouteStatus};
use dpillar_forwarding::RouteRejection;
use dpillar_protocol::LinkState;
use dpillar_topology::Port;
use prometheus::{GaugeVec, Opts, Registry};

use super::{PortStatus, Status};

/// A registry with every gauge, for use in one scrape.
pub fn build(status: &Status, neighbors: &[Neighbor], diagnosis: &Diagnosis) -> Result<Registry> {
    let gauges = Gauges(Registry::new());
    gauges.add_identity(status)?;
    gauges.add_health(status)?;
    gauges.add_ports(status)?;
    gauges.add_cabling(status, neighbors)?;
    gauges.add_loss(status, neighbors)?;
    gauges.add_routes(&status.routes)?;
    gauges.add_faults(diagnosis)?;
    Ok(gauges.0)
}

/// The registry that is being filled.
struct Gauges(Registry);

impl Gauges {
    /// Adds what this daemon is, and the size of its fabric.
    fn add_identity(&self, status: &Status) -> Result<()> {
        let n = status.n.to_string();
        let k = status.k.to_string();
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
        let modes =
            KernelMode::ALL.map(|mode| ([mode.as_str()], usize::from(mode == status.kernel)));
        let help = "1 for the mode of the kernel path that is in force.";
        self.add("dpillar_kernel_mode", help, ["mode"], modes)?;
        let sizes = [
            (["in_force"], status.servers as usize),
            (["configured"], status.servers_configured as usize),
        ];
        let help = "Servers in the fabric: as agreed with the others, and by this server's file.";
        self.add("dpillar_servers", help, ["source"], sizes)
    }

    /// Adds the server's flags and counts that have no labels.
    fn add_health(&self, status: &Status) -> Result<()> {
        self.add_single(
            "dpillar_servers_disagree",
            "Whether servers have differed for some seconds on which of them exist.",
            status.disagreement.into(),
        )?;
        self.add_single(
            "dpillar_kernel_fallback",
            "Whether the host refuses the mode that datapath.kernel asks for.",
            status.kernel_fallback.is_some().into(),
        )?;
        self.add_single(
            "dpillar_problems",
            "Problems that `dpillar status` names on this server.",
            status.problems.len(),
        )?;
        self.add_single(
            "dpillar_hidden_servers",
            "Servers that this host's own routes or rules keep programs from reaching.",
            status.host.hidden_servers,
        )?;
        self.add_single(
            "dpillar_netlink_stalled",
            "Whether the kernel has not answered about the host's devices for some seconds.",
            status.netlink_stalled.into(),
        )?;
        self.add_single(
            "dpillar_unreachable_servers",
            "Servers that no path leads to from this one.",
            status.unreachable,
        )?;
        self.add_single(
            "dpillar_fault_records",
            "Records in the fault map: none once all has been well for ten seconds.",
            status.fault_records,
        )?;
        self.add_single(
            "dpillar_drained",
            "Whether transit traffic is asked to avoid this server.",
            status.drained.into(),
        )?;
        self.add_single(
            "dpillar_authenticated",
            "Whether control frames must be signed.",
            status.authenticated.into(),
        )?;
        self.add_single(
            "dpillar_reload_failed",
            "Whether the last reload found a bad file.",
            status.reload_failed.into(),
        )
    }

    /// Adds the gauges that have one value for each port.
    fn add_ports(&self, status: &Status) -> Result<()> {
        let add_per_port = |name, help, value: fn(&PortStatus) -> usize| {
            let values = status
                .ports
                .iter()
                .map(|port| ([port.port.as_str()], value(port)));
            self.add(name, help, ["port"], values)
        };
        add_per_port(
            "dpillar_queue_depth",
            "Frames in the egress queue, and on the kernel path in the NIC's qdisc too.",
            |port| port.queue_depth,
        )?;
        add_per_port(
            "dpillar_queue_capacity",
            "Frames that the egress queue can hold.",
            |port| port.queue_capacity,
        )?;
        add_per_port(
            "dpillar_port_up",
            "Whether the NIC is there and has a carrier.",
            |port| port.carrier.into(),
        )?;
        add_per_port(
            "dpillar_miswired",
            "NICs heard that are miswired, or configured for another fabric.",
            |port| port.mismatched_nics,
        )?;
        add_per_port(
            "dpillar_port_used",
            "Whether the port needs a cable: not if its switch would hold no other server.",
            |port| (port.neighbors_expected > 0).into(),
        )
    }

    /// Adds where each port's cable belongs, and how many neighbours there are in each state.
    fn add_cabling(&self, status: &Status, neighbors: &[Neighbor]) -> Result<()> {
        let numbers = status.ports.iter().map(|port| port.switch_port.to_string());
        let numbers: Vec<_> = numbers.collect();
        let cables = status.ports.iter().zip(&numbers);
        self.add(
            "dpillar_port_info",
            "Where this port's cable belongs.",
            ["port", "switch", "switch_port"],
            cables.map(|(port, number)| ([port.port.as_str(), &port.switch, number], 1)),
        )?;
        let states = Port::BOTH.into_iter().flat_map(|port| {
            LinkState::ALL.map(|state| {
                let alike = neighbors
                    .iter()
                    .filter(|neighbor| neighbor.port == port && neighbor.state == state);
                ([port.as_str(), state.label()], alike.count())
            })
        });
        let help = "The servers that belong on this port's switch.";
        self.add("dpillar_neighbors", help, ["port", "state"], states)
    }

    fn add_loss(&self, status: &Status, neighbors: &[Neighbor]) -> Result<()> {
        let links = neighbors.iter().flat_map(|neighbor| {
            let labels = |direction| [neighbor.port.as_str(), neighbor.server.as_str(), direction];
            [("rx", neighbor.loss_in), ("tx", neighbor.loss_out)]
                .map(|(direction, loss)| Some((labels(direction), loss?.fraction())))
        });
        self.add_fractions(
            "dpillar_link_loss_ratio",
            "The share of frames lost between this server and a neighbour, to any cause.",
            ["port", "neighbor", "direction"],
            links.flatten(),
        )?;
        let cables = status.ports.iter().flat_map(|port| {
            let losses = port.lossy.map(|cable| [cable.loss_in, cable.loss_out]);
            let [inbound, outbound] = losses.unwrap_or_default().map(f64::from);
            [
                ([port.port.as_str(), "rx"], inbound),
                ([port.port.as_str(), "tx"], outbound),
            ]
        });
        self.add_fractions(
            "dpillar_cable_loss_ratio",
            "The share of frames that this port's cable loses, while it counts as lossy.",
            ["port", "direction"],
            cables,
        )?;
        let avoided = status.ports.iter().map(|port| {
            let is_avoided = port
                .lossy
                .is_some_and(|cable| cable.usage == CableUse::Avoided);
            ([port.port.as_str()], is_avoided.into())
        });
        let help = "Whether traffic goes round this port's cable, since it is lossy.";
        self.add("dpillar_cable_avoided", help, ["port"], avoided)
    }

    fn add_faults(&self, diagnosis: &Diagnosis) -> Result<()> {
        let faults = FaultKind::ALL.map(|kind| {
            let faults = diagnosis.faults.iter();
            (
                [kind.label()],
                faults.filter(|fault| fault.kind == kind).count(),
            )
        });
        let help = "Causes of failure in the whole fabric, as this server knows them.";
        self.add("dpillar_faults", help, ["kind"], faults)
    }

    fn add_routes(&self, routes: &RouteStatus) -> Result<()> {
        let help = "Prefixes outside the fabric's own that have a reachable holder.";
        self.add_single("dpillar_routes", help, routes.reachable)?;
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
        let refused = RouteRejection::ALL.map(|reason| {
            let count = routes.refused.get(reason.label());
            ([reason.label()], count.copied().unwrap_or(0))
        });
        let help = "Announcements that this server refuses, its own and others'.";
        self.add("dpillar_announcements_refused", help, ["reason"], refused)?;
        let help = "Prefixes of this server's that are held back for flapping.";
        self.add_single("dpillar_announcements_damped", help, routes.damped)
    }

    /// Adds a gauge without labels.
    fn add_single(&self, name: &str, help: &str, value: usize) -> Result<()> {
        self.add(name, help, [], [([], value)])
    }

    /// Adds a gauge with these label names. `values` has the label values and the count of each
    /// series.
    fn add<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        values: impl IntoIterator<Item = ([&'a str; N], usize)>,
    ) -> Result<()> {
        let values = values
            .into_iter()
            .map(|(labels, value)| (labels, value as f64));
        self.add_fractions(name, help, labels, values)
    }

    /// Like [`Self::add`], for values that are not whole numbers.
    fn add_fractions<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        values: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) -> Result<()> {
        let gauges = GaugeVec::new(Opts::new(name, help), &labels)?;
        for (labels, value) in values {
            gauges.with_label_values(&labels).set(value);
        }
        Ok(self.0.register(Box::new(gauges))?)
    }
}
