//! Undoes the failures of `faults` and the random loss of `loss`.

use anyhow::Result;
use dpillar_api::Request;
use dpillar_metrics::RunState;
use dpillar_topology::{Port, Server};
use nix::sys::signal::Signal;
use rtnetlink::LinkUnspec;
use serde::de::IgnoredAny;

use super::faults::{LabPart, set_port_locked};
use super::wiring::{bridge_index, switch_port_index};
use super::{Lab, Place, loss};

impl Lab {
    /// Undoes every failure of a part, and any injected loss. A drained server is undrained.
    pub fn repair(&self, part: LabPart) -> Result<()> {
        match part {
            LabPart::Server(server) => {
                self.signal(server, Signal::SIGCONT)?;
                match self.status(server) {
                    // `start` would skip a daemon that is still stopping.
                    Ok(status) if status.state == RunState::Stopping => {
                        self.wait_for_exit(server)?;
                    }
                    Ok(status) if status.drained => {
                        self.ask::<IgnoredAny>(server, &Request::Undrain)?;
                    }
                    _ => {}
                }
                self.start([server])
            }
            _ => self.repair_cables(&self.cables_of(part)),
        }
    }

    /// Repairs every switch, and so every cable, and then every server.
    pub fn repair_all(&self) -> Result<()> {
        let switches = self.members.switches().into_iter().map(LabPart::Switch);
        let servers = self.members.servers().map(LabPart::Server);
        switches
            .chain(servers)
            .try_for_each(|part| self.repair(part))
    }

    fn repair_cables(&self, cables: &[(Server, Port)]) -> Result<()> {
        self.set_nics(cables, true)?;
        self.netlink(Place::Switches, |netlink| {
            for &(server, port) in cables {
                let index = switch_port_index(server, port);
                let bridge = bridge_index(self.fabric.cable(server, port).0);
                let link = LinkUnspec::new_with_index(index).controller(bridge);
                netlink.set(link.up().build())?;
                set_port_locked(&netlink, index, false)?;
                self.cables.limit(&netlink, index)?;
                loss::remove(&netlink, server, port)?;
            }
            Ok(())
        })
    }
}
