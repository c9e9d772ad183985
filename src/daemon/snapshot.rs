//! Gathers the state of the node, the devices and the workers into one picture.

use std::rc::Rc;

use anyhow::Result;

use super::control::Control;
use super::{Daemon, devices};
use crate::datapath::kernel::SteeringReport;
use crate::diagnostics::{Diagnosis, LossyCable, Neighbor, OwnRoutes};
use crate::forwarding::DropReason;
use crate::metrics::{Packets, PortStatus, State, Status, Totals};
use crate::protocol::{FaultMap, LinkState, Time};
use crate::topology::{Membership, Port, port_number};

const NETLINK_STALLED: &str = "the kernel does not answer about network devices: frames are still forwarded, but changes to NICs and routes go unnoticed: look for a hung `ip`, `ethtool` or driver";

pub struct Snapshot {
    pub status: Status,
    pub neighbors: Vec<Neighbor>,
    pub diagnosis: Rc<Diagnosis>,
}

/// The node's part.
struct Report {
    neighbors: Vec<Neighbor>,
    members: Membership,
    disagreements: usize,
    misfits: [usize; 2],
    lossy_cables: [Option<LossyCable>; 2],
    too_old: Option<String>,
    started: bool,
    drained: bool,
    records: usize,
    routes: OwnRoutes,
    uptime: Time,
    steering: SteeringReport,
}

impl Daemon {
    pub async fn snapshot(&self) -> Result<Snapshot> {
        let devices = self.devices.fresh_report().await;
        let (diagnosis, problems) = (self.diagnosis().await?, self.problems(&devices).await?);
        let report = self.control.ask(Report::of).await?;
        let config = self.config();
        let (fabric, shared, counter_set) = (config.fabric(), self.lock(), &self.counter_set);
        let port = |port: Port| {
            let (switch, seat) = fabric.cable(config.identity, port);
            let device = devices.nics[port.index()].as_ref();
            let up = |it: &&Neighbor| (it.port, it.state) == (port, LinkState::Up);
            PortStatus {
                port,
                interface: device.map(|device| device.name().into()),
                mac: device.and_then(|device| Some(device.mac?.to_string())),
                mtu: device.map(|device| device.mtu),
                carrier: device.is_some_and(|device| device.carrier),
                switch: fabric.switch_name(switch),
                switch_port: port_number(seat),
                neighbors_up: report.neighbors.iter().filter(up).count(),
                neighbors_expected: report.members.seats(switch).len() as usize - 1,
                misfits: report.misfits[port.index()],
                queue_depth: counter_set.sum(|counters| &counters.ports[port.index()].depth)
                    as usize
                    + devices.qdisc_depths[port.index()],
                lossy: report.lossy_cables[port.index()],
                queue_capacity: config.datapath.queue * config.datapath.workers,
            }
        };
        let ports = Vec::from(Port::BOTH.map(port));
        let state = match (shared.stopping, report.started && !report.steering.testing) {
            (true, _) => State::Stopping,
            (_, true) => State::Running,
            (_, false) => State::Starting,
        };
        let linked = ports.iter().any(|port| port.neighbors_up > 0);
        let drops = DropReason::ALL
            .iter()
            .map(|&it| (it.label().into(), counter_set.drops(it)));
        let kernel = devices.kernel.in_force(report.steering);
        let file = shared.reloaded.as_ref().unwrap_or(&config);
        let status = Status {
            server: fabric.name(config.identity),
            n: fabric.n(),
            k: fabric.k(),
            servers: report.members.count(),
            servers_configured: config.members.count(),
            disagreement: report.disagreements > 0,
            state,
            healthy: state == State::Running && problems.is_empty(),
            ready: devices.host_ready && linked && !shared.stopping,
            drained: report.drained,
            problems,
            notes: report.too_old.into_iter().collect(),
            routing: config.routing.to_string(),
            io: devices.io.to_string(),
            kernel: kernel.mode,
            kernel_fallback: kernel.fallback,
            workers: config.datapath.workers,
            authenticated: config.requires_key(),
            config_digest: file.digest(),
            restart_needed: *file != *config,
            reload_failed: shared.reload_error.is_some(),
            netlink_stalled: shared.netlink_stalled,
            log_lines_lost: self.lost_log_lines.get(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: report.uptime.as_secs(),
            host: devices.host.clone(),
            ports,
            faults: diagnosis.faults.len(),
            fault_records: report.records,
            unreachable: diagnosis.unreachable_count,
            routes: report.routes.status(&self.routes.table()),
            packets: Packets::by_path(|path| counter_set.packets(path)),
            kernel_packets: Packets::by_path(|path| counter_set.packets_in_kernel(path)),
            drops: drops.filter(|(_, count)| *count > 0).collect(),
            counters: Some(Totals::read(counter_set, report.uptime)),
        };
        Ok(Snapshot {
            status,
            neighbors: report.neighbors,
            diagnosis,
        })
    }

    /// Everything that is wrong on this server, one sentence each.
    pub async fn problems(&self, devices: &devices::Report) -> Result<Vec<String>> {
        let ask = |Control { node, .. }: &mut Control, now| {
            let heard = Port::BOTH.map(|port| (port, node.problems(port, now)));
            (
                heard,
                node.disagreements(now),
                node.members().clone(),
                node.own_routes(),
            )
        };
        let (heard, disagreements, members, routes) = self.control.ask(ask).await?;
        let (mut problems, me) = (devices.problems.clone(), self.config().identity);
        // A port whose switch would hold no other server needs neither a cable nor a NIC.
        for port in Port::BOTH.into_iter().filter(|&it| members.uses(me, it)) {
            let problem = devices.nic_problems[port.index()].as_ref();
            problems.extend(problem.map(|problem| format!("{port}: {problem}")));
        }
        for (port, sentences) in heard {
            problems.extend(sentences.iter().map(|problem| format!("{port}: {problem}")));
        }
        problems.extend(disagreements);
        problems.extend(routes.problems(members.fabric()));
        let shared = self.lock();
        problems.extend(shared.worker_stuck.then(|| "a worker is stuck".into()));
        problems.extend(shared.netlink_stalled.then(|| NETLINK_STALLED.into()));
        problems.extend(shared.reload_error.clone());
        problems.extend(shared.socket_error.clone());
        Ok(problems)
    }

    /// It takes a search of the whole fabric, so it is made on a copy of the map, and kept until
    /// the map changes.
    async fn diagnosis(&self) -> Result<Rc<Diagnosis>> {
        let mut kept = self.diagnosis.lock().await;
        let (known, me) = (kept.0.clone(), self.config().identity);
        let version = |map: &FaultMap| (map.digest(), map.outages().members().clone());
        let copy = move |control: &mut Control, _| {
            let map = control.node.faults();
            (Some(version(map)) != known).then(|| map.clone())
        };
        if let Some(map) = self.control.ask(copy).await? {
            let made_from = version(&map);
            let diagnosis = tokio::task::spawn_blocking(move || map.diagnose(me)).await?;
            *kept = (Some(made_from), Rc::new(diagnosis));
        }
        Ok(kept.1.clone())
    }
}

impl Report {
    fn of(control: &mut Control, now: Time) -> Self {
        let node = &control.node;
        Self {
            neighbors: node.neighbors(now),
            members: node.members().clone(),
            disagreements: node.disagreements(now).len(),
            misfits: Port::BOTH.map(|port| node.mismatched_nic_count(port)),
            lossy_cables: Port::BOTH.map(|port| node.lossy_cable(port)),
            too_old: node.too_old_to_measure(),
            started: node.has_started(now),
            drained: node.is_drained(),
            records: node.faults().len(),
            routes: node.own_routes(),
            uptime: now,
            steering: control.steering_report(),
        }
    }
}
