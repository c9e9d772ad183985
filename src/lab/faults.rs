//! Breaks parts of a lab, and mends them.

use std::{fmt, io};

use anyhow::{Context, Result, bail};
use nix::sys::signal::Signal;
use rtnetlink::{LinkBridgePort, LinkUnspec};
use serde::de::IgnoredAny;

use super::wiring::{bridge_index, nic_index, switch_port_index};
use super::{Lab, Place, loss, wait_for};
use crate::daemon::api::Request;
use crate::metrics::State;
use crate::sys::netlink::Netlink;
use crate::topology::{Port, Server, Switch};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Server(Server),
    Cable(Server, Port),
    Switch(Switch),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum How {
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

/// As `--how` spells it.
impl fmt::Display for How {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let value = clap::ValueEnum::to_possible_value(self).ok_or(fmt::Error)?;
        formatter.write_str(value.get_name())
    }
}

impl Part {
    pub fn check(self, how: How) -> Result<()> {
        match (self, how) {
            (Self::Server(_), How::Deaf | How::Mute | How::Nic) => {
                bail!("that is how a cable fails: name one, such as 1:010/left")
            }
            (Self::Cable(..) | Self::Switch(_), How::Graceful) => {
                bail!("only a server can stop gracefully")
            }
            _ => Ok(()),
        }
    }
}

impl Lab {
    pub fn fail(&self, part: Part, how: How) -> Result<()> {
        part.check(how)?;
        let cables = self.cables_of(part);
        match (part, how) {
            (Part::Server(server), How::Silent) => self.pause(server),
            (Part::Server(server), How::Graceful) => self.stop(server, Signal::SIGTERM).map(drop),
            (Part::Server(server), _) => self.stop(server, Signal::SIGKILL).map(drop),
            (_, How::Nic) => self.set_nics(&cables, false),
            _ => self.netlink(Place::Switches, |netlink| {
                for (server, port) in cables {
                    let index = switch_port_index(server, port);
                    let link = LinkUnspec::new_with_index(index);
                    let no_room = ("pfifo", 0u32.to_ne_bytes().into());
                    match how {
                        How::Silent => netlink.set(link.nocontroller().build()),
                        How::Deaf => netlink.set_qdisc(index, Some(no_room)),
                        How::Mute => lock(&netlink, index, true),
                        _ => netlink.set(link.down().build()),
                    }
                    .context("cannot change the switch's port")?;
                }
                Ok(())
            }),
        }
    }

    /// Undoes any way of failing, and a drain.
    pub fn repair(&self, part: Part) -> Result<()> {
        match part {
            Part::Server(server) => {
                self.signal(server, Signal::SIGCONT)?;
                match self.status(server) {
                    // A daemon that is on its way out would be taken for one that runs.
                    Ok(status) if status.state == State::Stopping => {
                        self.wait_for_exit(server)?;
                    }
                    Ok(status) if status.drained => {
                        self.ask::<IgnoredAny>(server, &Request::Undrain)?;
                    }
                    _ => {}
                }
                self.start([server])
            }
            _ => self.mend(&self.cables_of(part)),
        }
    }

    pub fn repair_all(&self) -> Result<()> {
        let switches = self.members.switches().into_iter().map(Part::Switch);
        let servers = self.members.servers().map(Part::Server);
        switches
            .chain(servers)
            .try_for_each(|part| self.repair(part))
    }

    fn pause(&self, server: Server) -> Result<()> {
        self.signal(server, Signal::SIGSTOP)?;
        wait_for("a daemon to pause", || {
            Ok((!self.answers(server)?).then_some(()))
        })
    }

    fn mend(&self, cables: &[(Server, Port)]) -> Result<()> {
        self.set_nics(cables, true)?;
        self.netlink(Place::Switches, |netlink| {
            for &(server, port) in cables {
                let index = switch_port_index(server, port);
                let bridge = bridge_index(self.fabric.cable(server, port).0);
                let link = LinkUnspec::new_with_index(index).controller(bridge);
                netlink.set(link.up().build())?;
                lock(&netlink, index, false)?;
                self.cables.limit(&netlink, index)?;
                loss::remove(&netlink, server, port)?;
            }
            Ok(())
        })
    }

    fn set_nics(&self, cables: &[(Server, Port)], up: bool) -> Result<()> {
        cables.iter().try_for_each(|&(server, port)| {
            let nic = LinkUnspec::new_with_index(nic_index(port));
            let change = if up { nic.up() } else { nic.down() }.build();
            self.netlink(server.into(), |it| Ok(it.set(change)?))
        })
    }

    /// The cable that is named, or those of a switch. A server has none in this sense.
    pub fn cables_of(&self, part: Part) -> Vec<(Server, Port)> {
        match part {
            Part::Server(_) => Vec::new(),
            Part::Cable(server, port) => vec![(server, port)],
            Part::Switch(switch) => self.members.nics_on(switch).collect(),
        }
    }
}

/// A locked port drops every frame whose sender it does not know, and it is made to know none.
fn lock(netlink: &Netlink, index: u32, locked: bool) -> io::Result<()> {
    let port = LinkBridgePort::new(index).learning(!locked).locked(locked);
    let port = if locked { port.fdb_flush() } else { port };
    netlink.set_port(port.build())
}
