//! Gathers the state of the node, the devices thread and the workers into one snapshot, from which
//! both the status and the metrics' gauges are made.

use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::Result;
use dpillar_config::Config;
use dpillar_diagnostics::{Diagnosis, Neighbor, NextServer};
use dpillar_forwarding::DropReason;
use dpillar_metrics::{Packets, PortStatus, RunState, Status, Totals};
use dpillar_protocol::LinkState;
use dpillar_topology::Port;

use super::control::{ControlMessage, MapVersion, NodeSnapshot};
use super::devices::DevicesReport;
use super::state::Daemon;

const NETLINK_STALLED: &str = "the kernel does not answer about network devices: frames are still forwarded, but changes to NICs and routes go unnoticed: look for a hung `ip`, `ethtool` or driver";

/// Everything that clients can ask about this server's state.
pub struct Snapshot {
    pub status: Status,
    pub neighbors: Vec<Neighbor>,
    pub diagnosis: Rc<Diagnosis>,
}

impl Daemon {
    /// Takes a snapshot, after having the devices thread count the kernel's latest drops.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        let devices = self.devices.fresh_report().await;
        let diagnosis = self.diagnosis().await?;
        let node = self.control.ask(ControlMessage::Snapshot).await?;
        Ok(Snapshot {
            status: self.status(&node, &devices, &diagnosis),
            neighbors: node.neighbors,
            diagnosis,
        })
    }

    fn status(
        &self,
        node: &NodeSnapshot,
        devices: &DevicesReport,
        diagnosis: &Diagnosis,
    ) -> Status {
        let config = self.config();
        let fabric = config.fabric();
        let problems = self.problems(node, devices);
        let own = self.state();
        let ports = Port::BOTH.map(|port| self.port_status(port, &config, node, devices));
        let state = run_state(node, own.stopping);
        let has_neighbor = ports.iter().any(|port| port.neighbors_up > 0);
        let kernel = devices.kernel.in_force(node.steering);
        let file = own.reloaded.as_ref().unwrap_or(&config);
        Status {
            server: fabric.name(config.identity),
            n: fabric.n(),
            k: fabric.k(),
            open: fabric.is_open(),
            servers: node.members.count(),
            servers_configured: match config.has_joined {
                true => node.members.count(),
                false => config.members.count(),
            },
            disagreement: !node.disagreements.is_empty(),
            state,
            healthy: state == RunState::Running && problems.is_empty(),
            ready: devices.host_ready && has_neighbor && !own.stopping,
            drained: node.drained,
            problems,
            routing: config.routing.to_string(),
            io: devices.io.to_string(),
            kernel: kernel.mode,
            kernel_fallback: kernel.fallback,
            workers: self.datapath.workers(),
            authenticated: config.requires_key(),
            signing_key: node.keys.first().cloned(),
            accepted_keys: node.keys.clone(),
            config_digest: file.digest(),
            restart_needed: *file != *config,
            reload_failed: own.reload_error.is_some(),
            netlink_stalled: own.netlink_stalled,
            log_lines_lost: self.stderr.lost_lines(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: node.uptime.as_secs(),
            host: devices.host.clone(),
            ports: ports.into(),
            swapped: devices.is_swapped,
            next: NextServer::of(&node.members),
            unfolded: node.unfolded.clone(),
            faults: diagnosis.faults.len(),
            fault_records: node.fault_records,
            unreachable: diagnosis.unreachable_count,
            routes: node.routes.status(&node.route_table),
            packets: Packets::by_role(|role| self.counter_set.packets(role)),
            kernel_packets: Packets::by_role(|role| self.counter_set.packets_in_kernel(role)),
            drops: self.drops_by_reason(),
            counters: Totals::read(&self.counter_set, node.uptime),
        }
    }

    fn port_status(
        &self,
        port: Port,
        config: &Config,
        node: &NodeSnapshot,
        devices: &DevicesReport,
    ) -> PortStatus {
        let fabric = config.fabric();
        let (switch, seat) = fabric.cable(config.identity, port);
        let nic = devices.nics[port].as_ref();
        let is_up = |neighbor: &&Neighbor| neighbor.port == port && neighbor.state == LinkState::Up;
        let is_folded = |neighbor: &&Neighbor| neighbor.port == port && neighbor.folded;
        let queued = self.counter_set.sum(|counters| &counters.ports[port].depth);
        let [sources_in, sources_out] = self.sources.borrow().sources(port, fabric);
        PortStatus {
            port,
            interface: nic.map(|nic| nic.name().into()),
            mac: nic.and_then(|nic| Some(nic.mac?.to_string())),
            mtu: nic.map(|nic| nic.mtu),
            carrier: nic.is_some_and(|nic| nic.carrier),
            speed_bits_per_second: node.speeds[port],
            switch: fabric.switch_name(switch),
            switch_port: fabric.port_number(switch, seat),
            neighbors_up: node.neighbors.iter().filter(is_up).count(),
            neighbors_expected: node.members.seats(switch).len() as usize - 1,
            neighbors_folded: node.neighbors.iter().filter(is_folded).count(),
            mismatched_nics: node.mismatched_nics[port],
            queue_depth: queued as usize + devices.qdisc_depths[port],
            lossy: node.lossy_cables[port],
            queue_capacity: config.datapath.queue * self.datapath.workers(),
            sources_in,
            sources_out,
        }
    }

    /// The total of drops for each reason that has occurred.
    fn drops_by_reason(&self) -> BTreeMap<String, u64> {
        DropReason::ALL
            .iter()
            .map(|&reason| (reason.label().into(), self.counter_set.drops(reason)))
            .filter(|&(_, count)| count > 0)
            .collect()
    }

    /// Everything that is wrong on this server, one sentence each.
    pub fn problems(&self, node: &NodeSnapshot, devices: &DevicesReport) -> Vec<String> {
        let me = self.config().identity;
        let mut problems = devices.problems.clone();
        for port in Port::BOTH {
            // A port whose switch would hold no other server needs neither a cable nor a NIC.
            if node.members.needs_cable(me, port)
                && let Some(problem) = &devices.nic_problems[port]
            {
                problems.push(format!("{port}: {problem}"));
            }
        }
        for (port, sentences) in Port::BOTH.into_iter().zip(&node.port_problems) {
            problems.extend(sentences.iter().map(|problem| format!("{port}: {problem}")));
        }
        problems.extend_from_slice(&node.disagreements);
        problems.extend(node.routes.problems());
        let state = self.state();
        if state.worker_stuck {
            problems.push("a worker is stuck".into());
        }
        if state.netlink_stalled {
            problems.push(NETLINK_STALLED.into());
        }
        problems.extend(state.reload_error.clone());
        problems.extend(state.socket_error.clone());
        problems.extend(state.state_error.clone());
        problems
    }

    /// The diagnosis of the present fault map. Making one takes a search of the whole fabric, so it
    /// is made from a copy of the map on another thread, and cached until the map changes.
    async fn diagnosis(&self) -> Result<Rc<Diagnosis>> {
        let mut cache = self.diagnosis.lock().await;
        let cached_version = cache.made_from.clone();
        let me = self.config().identity;
        let copy_if_changed = |reply| ControlMessage::FaultsUnless(cached_version, reply);
        if let Some(map) = self.control.ask(copy_if_changed).await? {
            let version = MapVersion::of(&map);
            let diagnosis =
                tokio::task::spawn_blocking(move || dpillar_diagnostics::diagnose(&map, me))
                    .await?;
            cache.made_from = Some(version);
            cache.diagnosis = Rc::new(diagnosis);
        }
        Ok(cache.diagnosis.clone())
    }
}

/// The daemon counts as starting until the node has started and the XDP tests have ended.
fn run_state(node: &NodeSnapshot, stopping: bool) -> RunState {
    if stopping {
        RunState::Stopping
    } else if node.started && !node.steering.testing {
        RunState::Running
    } else {
        RunState::Starting
    }
}
