//! Reads which faults each of a lab's cables has.
//!
//! The lab keeps no list of the faults that it has injected. They are read back from the kernel, so
//! the answer is right whichever process made the change.

use std::collections::BTreeMap;

use anyhow::Result;
use dpillar_topology::{Port, Server};

use super::faults::FailureMode;
use super::loss::{DropDirection, InjectedLoss};
use super::wiring::{nic_index, switch_port_index};
use super::{Lab, Place, loss};

/// The faults of one cable, which can have several at once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CableState {
    /// The ways in which the cable has failed outright.
    pub failures: Vec<FailureMode>,
    pub loss_to_server: Option<InjectedLoss>,
    pub loss_from_server: Option<InjectedLoss>,
}

impl Lab {
    /// The cables that have any fault.
    pub fn broken_cables(&self) -> Result<BTreeMap<(Server, Port), CableState>> {
        let switches = self.netlink(Place::Switches, Ok)?;
        let mut broken = BTreeMap::new();
        let switch_ports: Vec<_> = self
            .members
            .cables()
            .map(|(server, port)| switch_port_index(server, port))
            .collect();
        // Only a deaf cable has a `pfifo` on its switch port: see `Lab::fail`.
        let deaf_ports = switches.devices_with_root_qdisc("pfifo", &switch_ports)?;
        for (server, port) in self.members.cables() {
            let index = switch_port_index(server, port);
            let end = switches.device_at(index)?.unwrap_or_default();
            let nic = self.netlink(server.into(), |netlink| {
                Ok(netlink.device_at(nic_index(port))?)
            })?;
            let signs = [
                (FailureMode::Dead, !end.up),
                (FailureMode::Silent, end.master_kind.is_none()),
                (FailureMode::Mute, end.is_locked_port),
                (FailureMode::Deaf, deaf_ports.contains(&index)),
                (FailureMode::Nic, nic.is_some_and(|nic| !nic.up)),
            ];
            let failures = signs
                .into_iter()
                .filter_map(|(how, shows)| shows.then_some(how));
            let state = CableState {
                failures: failures.collect(),
                loss_to_server: loss::read(&switches, server, port, DropDirection::ToServer)?,
                loss_from_server: loss::read(&switches, server, port, DropDirection::FromServer)?,
            };
            if state != CableState::default() {
                broken.insert((server, port), state);
            }
        }
        Ok(broken)
    }
}
