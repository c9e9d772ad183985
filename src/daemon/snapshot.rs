//! Gathers the state of the node, the devices and the workers into one picture.

use std::rc::Rc;

use anyhow::Result;

use super::Daemon;
use super::control::Control;
use super::devices;
use crate::datapath::kernel::SteeringReport;
use crate::metrics::{Packets, PortStatus, State, Status};
use crate::node::{Diagnosis, DropReason, LinkState, Neighbor, Time};
use crate::topology::{Port, port_number};

const NETLINK_STALLED: &str = "the kernel does not answer about network devices: frames are still forwarded, but changes to NICs and routes go unnoticed: look for a hung `ip`, `ethtool` or driver";

pub struct Snapshot {
    pub status: Status,
    pub neighbors: Vec<Neighbor>,
    pub diagnosis: Rc<Diagnosis>,
}

/// The node's part.
struct Report {
    neighbors: Vec<Neighbor>,
    misfits: [usize; 2],
    settled: bool,
    drained: bool,
    records: usize,
    uptime: Time,
    steering: SteeringReport,
}

impl Daemon {
    pub async fn snapshot(&self) -> Result<Snapshot> {
        let devices = self.devices.fresh_report().await;
        let (diagnosis, problems) = (self.diagnosis().await?, self.problems(&devices).await?);
        let report = self.control.ask(Report::of).await?;
        let config = self.config();
        let (fabric, shared, tallies) = (config.fabric(), self.lock(), &self.tallies);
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
                neighbors_expected: fabric.n() as usize - 1,
                misfits: report.misfits[port.index()],
                queue_depth: tallies.sum(|tally| &tally.ports[port.index()].depth) as usize
                    + devices.qdisc_depths[port.index()],
                queue_capacity: config.datapath.queue * config.datapath.workers,
            }
        };
        let ports = Vec::from(Port::BOTH.map(port));
        let state = match (shared.stopping, report.settled && !report.steering.testing) {
            (true, _) => State::Stopping,
            (_, true) => State::Running,
            (_, false) => State::Starting,
        };
        let linked = ports.iter().any(|port| port.neighbors_up > 0);
        let drops = DropReason::ALL
            .iter()
            .map(|&it| (it.label().into(), tallies.drops(it)));
        let kernel = devices.kernel.in_force(report.steering);
        let status = Status {
            server: fabric.name(config.identity),
            n: fabric.n(),
            k: fabric.k(),
            state,
            healthy: state == State::Running && problems.is_empty(),
            ready: devices.host_ready && linked && !shared.stopping,
            drained: report.drained,
            problems,
            routing: config.routing.to_string(),
            io: devices.io.to_string(),
            kernel: kernel.mode,
            kernel_fallback: kernel.fallback,
            workers: config.datapath.workers,
            authenticated: config.requires_key(),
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
            packets: Packets::by_path(|path| tallies.packets(path)),
            kernel_packets: Packets::by_path(|path| tallies.packets_in_kernel(path)),
            drops: drops.filter(|(_, count)| *count > 0).collect(),
        };
        Ok(Snapshot {
            status,
            neighbors: report.neighbors,
            diagnosis,
        })
    }

    /// Everything that is wrong on this server, one sentence each.
    pub async fn problems(&self, devices: &devices::Report) -> Result<Vec<String>> {
        let heard =
            |it: &mut Control, now| Port::BOTH.map(|port| (port, it.node.problems(port, now)));
        let heard = self.control.ask(heard).await?;
        let mut problems = devices.problems.clone();
        for (port, sentences) in heard {
            problems.extend(sentences.iter().map(|problem| format!("{port}: {problem}")));
        }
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
        let (known, me) = (kept.0, self.config().identity);
        let copy = move |control: &mut Control, _| {
            let map = control.node.faults();
            (Some(map.digest()) != known).then(|| map.clone())
        };
        if let Some(map) = self.control.ask(copy).await? {
            let digest = map.digest();
            let diagnosis = tokio::task::spawn_blocking(move || map.diagnose(me)).await?;
            *kept = (Some(digest), Rc::new(diagnosis));
        }
        Ok(kept.1.clone())
    }
}

impl Report {
    fn of(control: &mut Control, now: Time) -> Self {
        let node = &control.node;
        Self {
            neighbors: node.neighbors(now),
            misfits: Port::BOTH.map(|port| node.misfits(port)),
            settled: node.is_settled(now),
            drained: node.is_drained(),
            records: node.faults().len(),
            uptime: now,
            steering: control.steering_report(),
        }
    }
}
