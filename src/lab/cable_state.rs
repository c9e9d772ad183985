//! What is wrong with each cable. It is read from the kernel, so it holds whoever made the change.

use std::collections::BTreeMap;

use anyhow::Result;

use super::faults::How;
use super::loss::{Direction, LossRate};
use super::wiring::{nic_index, switch_port_index};
use super::{Lab, Place, loss};
use crate::sys::netlink::Netlink;
use crate::topology::{Port, Server};

/// The faults of one cable, which can have several at once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CableState {
    pub failures: Vec<How>,
    pub loss_to_server: Option<LossRate>,
    pub loss_from_server: Option<LossRate>,
}

impl Lab {
    /// The cables that have any fault.
    pub fn broken_cables(&self) -> Result<BTreeMap<(Server, Port), CableState>> {
        let switches = self.netlink(Place::Switches, Ok)?;
        let mut broken = BTreeMap::new();
        let cables = self.members.cables();
        let ends: Vec<_> = cables.map(|it| switch_port_index(it.0, it.1)).collect();
        let blocked = switches.devices_with_root_qdisc("pfifo", &ends)?;
        for (server, port) in self.members.cables() {
            let mut state = switch_end(&switches, server, port)?;
            if blocked.contains(&switch_port_index(server, port)) {
                state.failures.push(How::Deaf);
            }
            let nic = self.netlink(server.into(), |it| Ok(it.device_at(nic_index(port))?))?;
            if nic.is_some_and(|nic| !nic.up) {
                state.failures.push(How::Nic);
            }
            if state != CableState::default() {
                broken.insert((server, port), state);
            }
        }
        Ok(broken)
    }
}

fn switch_end(switches: &Netlink, server: Server, port: Port) -> Result<CableState> {
    let mut failures = Vec::new();
    let end = switches.device_at(switch_port_index(server, port))?;
    let end = end.unwrap_or_default();
    if !end.up {
        failures.push(How::Dead);
    }
    if end.master_kind.is_none() {
        failures.push(How::Silent);
    }
    if end.is_locked_port {
        failures.push(How::Mute);
    }
    Ok(CableState {
        failures,
        loss_to_server: loss::read(switches, server, port, Direction::ToServer)?,
        loss_from_server: loss::read(switches, server, port, Direction::FromServer)?,
    })
}
