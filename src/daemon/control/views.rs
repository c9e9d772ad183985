//! The copies of the node's state that the control thread makes for the status.

use std::sync::Arc;

use dpillar_datapath::kernel::SteeringReport;
use dpillar_diagnostics::{Diagnostics, LossyCable, Neighbor, OwnRoutes, UnfoldedLinks};
use dpillar_forwarding::RouteTable;
use dpillar_protocol::{FaultMap, Node, Time};
use dpillar_topology::{Membership, PerPort, Port};

/// Identifies what a diagnosis depends on.
#[derive(Clone, PartialEq)]
pub struct MapVersion {
    version: u64,
    members: Membership,
}

/// The part of a snapshot that is read on the control thread.
pub struct NodeSnapshot {
    pub neighbors: Vec<Neighbor>,
    pub members: Membership,
    /// The disagreements about the membership that the node sees.
    pub disagreements: Vec<String>,
    pub port_problems: PerPort<Vec<String>>,
    /// How many mismatched NICs each port hears.
    pub mismatched_nics: PerPort<usize>,
    pub lossy_cables: PerPort<Option<LossyCable>>,
    /// Each NIC's line rate in bits a second, if its driver knows it.
    pub speeds: PerPort<Option<u64>>,
    /// The identifiers of the keys in force. The first key signs.
    pub keys: Vec<String>,
    pub unfolded: Vec<UnfoldedLinks>,
    pub started: bool,
    pub drained: bool,
    pub fault_records: usize,
    pub routes: OwnRoutes,
    pub route_table: Arc<RouteTable>,
    pub uptime: Time,
    pub steering: SteeringReport,
}

impl MapVersion {
    pub fn of(map: &FaultMap) -> Self {
        Self {
            version: map.version(),
            members: map.outages().members().clone(),
        }
    }
}

impl NodeSnapshot {
    pub fn read(
        node: &Node,
        route_table: Arc<RouteTable>,
        steering: SteeringReport,
        now: Time,
    ) -> Self {
        let reports = Diagnostics(node.view(now));
        Self {
            neighbors: reports.neighbors(),
            members: node.members().clone(),
            disagreements: reports.disagreements(),
            port_problems: Port::BOTH.map(|port| reports.problems(port)),
            mismatched_nics: Port::BOTH.map(|port| reports.mismatched_nic_count(port)),
            lossy_cables: Port::BOTH.map(|port| reports.lossy_cable(port)),
            speeds: Port::BOTH.map(|port| reports.loss.speed(port)),
            keys: reports.settings.keyring.ids(),
            unfolded: reports.unfolded_links(),
            started: node.has_started(now),
            drained: node.is_drained(),
            fault_records: node.faults().len(),
            routes: reports.own_routes(),
            route_table,
            uptime: now,
            steering,
        }
    }
}
