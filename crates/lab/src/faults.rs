//! Fault injection: fails a lab's servers, cables and switches, and repairs them.
//!
//! A server fails by a signal to its daemon, and a cable by a change to its bridge port or its NIC.
//! A switch fails when all of its cables do. Random loss is in `loss`.

use std::{fmt, io};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use dpillar_api::Request;
use dpillar_metrics::RunState;
use dpillar_sys::netlink::Netlink;
use dpillar_topology::{Port, Server, Switch};
use nix::sys::signal::Signal;
use rtnetlink::{LinkBridgePort, LinkUnspec};
use serde::de::IgnoredAny;

use super::wiring::{bridge_index, nic_index, switch_port_index};
use super::{Lab, Place, loss, wait_for};

/// A part of a lab that can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LabPart {
    Server(Server),
    /// The cable from this port of this server to its switch.
    Cable(Server, Port),
    Switch(Switch),
}

/// A failure mode: the value of `lab fail --how`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum FailureMode {
    /// A server's daemon is killed; a cable or a switch loses its carrier
    Dead,
    /// A server's daemon hangs; a cable or a switch keeps its carrier but passes nothing
    Silent,
    /// A server's daemon gets SIGTERM
    Graceful,
    /// A cable carries frames from the server but not to it
    Deaf,
    /// A cable carries frames to the server but not from it
    Mute,
    /// A cable's NIC is taken down
    Nic,
}

/// Writes the mode as `--how` spells it.
impl fmt::Display for FailureMode {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

impl LabPart {
    /// Returns an error if this kind of part cannot fail in that mode.
    pub fn check(self, how: FailureMode) -> Result<()> {
        match (self, how) {
            (Self::Server(_), FailureMode::Deaf | FailureMode::Mute | FailureMode::Nic) => {
                bail!("that is how a cable fails: name one, such as 1:010/left")
            }
            (Self::Cable(..) | Self::Switch(_), FailureMode::Graceful) => {
                bail!("only a server can stop gracefully")
            }
            _ => Ok(()),
        }
    }
}

impl Lab {
    /// Makes a part fail. For a server, it waits until the daemon has exited or paused.
    pub fn fail(&self, part: LabPart, how: FailureMode) -> Result<()> {
        part.check(how)?;
        let cables = self.cables_of(part);
        match (part, how) {
            (LabPart::Server(server), FailureMode::Silent) => self.pause(server),
            (LabPart::Server(server), FailureMode::Graceful) => {
                self.stop(server, Signal::SIGTERM).map(drop)
            }
            (LabPart::Server(server), _) => self.stop(server, Signal::SIGKILL).map(drop),
            (_, FailureMode::Nic) => self.set_nics(&cables, false),
            _ => self.netlink(Place::Switches, |netlink| {
                for (server, port) in cables {
                    fail_switch_port(&netlink, switch_port_index(server, port), how)
                        .context("cannot change the switch's port")?;
                }
                Ok(())
            }),
        }
    }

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

    /// Stops a daemon with SIGSTOP, and waits until the signal has taken effect.
    fn pause(&self, server: Server) -> Result<()> {
        self.signal(server, Signal::SIGSTOP)?;
        wait_for("a daemon to pause", || {
            Ok((!self.is_responsive(server)?).then_some(()))
        })
    }

    /// Sets the server's end of each of these cables administratively up or down.
    fn set_nics(&self, cables: &[(Server, Port)], up: bool) -> Result<()> {
        cables.iter().try_for_each(|&(server, port)| {
            let nic = LinkUnspec::new_with_index(nic_index(port));
            let change = if up { nic.up() } else { nic.down() }.build();
            self.netlink(server.into(), |netlink| Ok(netlink.set(change)?))
        })
    }

    /// The cables that fail with a part: the cable itself, or all of a switch's. There are none for
    /// a server, since only its daemon fails.
    pub fn cables_of(&self, part: LabPart) -> Vec<(Server, Port)> {
        match part {
            LabPart::Server(_) => Vec::new(),
            LabPart::Cable(server, port) => vec![(server, port)],
            LabPart::Switch(switch) => self.members.nics_on(switch).collect(),
        }
    }
}

/// Fails the cable that ends at the bridge port `index`.
fn fail_switch_port(netlink: &Netlink, index: u32, how: FailureMode) -> io::Result<()> {
    let link = LinkUnspec::new_with_index(index);
    match how {
        // Outside its bridge, the port keeps its carrier but forwards nothing.
        FailureMode::Silent => netlink.set(link.nocontroller().build()),
        // A queue with a limit of zero drops every frame to the server.
        FailureMode::Deaf => netlink.set_qdisc(index, Some(("pfifo", 0u32.to_ne_bytes().into()))),
        FailureMode::Mute => set_port_locked(netlink, index, true),
        _ => netlink.set(link.down().build()),
    }
}

/// Locks or unlocks a bridge port. A locked port drops frames from any address that the bridge has
/// not learnt there. Locking also flushes those addresses and stops learning, so it drops them all.
fn set_port_locked(netlink: &Netlink, index: u32, locked: bool) -> io::Result<()> {
    let port = LinkBridgePort::new(index).learning(!locked).locked(locked);
    let port = if locked { port.fdb_flush() } else { port };
    netlink.set_port(port.build())
}
