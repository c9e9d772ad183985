//! Finds each port's NIC, and keeps sockets open on it as it comes, changes and goes.
//!
//! `found` observes the NICs, `wanted` decides what to do about them, and this file does it.
//! `carrier` polls their carriers, and `drops` counts what they and their qdiscs drop.

mod carrier;
mod drops;
mod found;
mod wanted;

use std::io;

use anyhow::Result;
pub use carrier::CarrierPoll;
use dpillar_config::{Config, IoBackend};
use dpillar_datapath::drop_in_background;
use dpillar_datapath::nic::{Binding, ControlChannels, DataChannel};
use dpillar_forwarding::DropReason;
use dpillar_protocol::{FoldObstacle, Nic};
use dpillar_sys::netlink::{Device, Netlink};
use dpillar_sys::{ethtool, packet};
use dpillar_topology::{PerPort, Port};
use dpillar_wire::Mac;
pub use drops::NicDrops;
use found::{FoundNics, SelectedNic};
use socket2::Socket;
use wanted::{NicChange, PortState};

use super::context::DevicesContext;
use super::links;
use crate::daemon::control::{Command, ControlMessage};

/// The longest packet that GRO makes, unless BIG TCP is turned on.
const LONGEST_MERGED: u32 = 1 << 16;

/// The NICs of both ports.
pub struct Nics {
    ports: PerPort<PortNic>,
    /// The back end in use: the configured one, unless the kernel refused it.
    pub io: IoBackend,
    /// Whether each port has the NIC that the configuration gives for the other.
    pub is_swapped: bool,
}

/// What is known of one port's NIC.
#[derive(Default)]
struct PortNic {
    found: Option<SelectedNic>,
    /// Why the NIC cannot be used.
    problem: Option<String>,
    /// What the open sockets are bound to, or `None` if none is open.
    binding: Option<Binding>,
    /// Duplicates of the sockets that the other threads use, for reading their statistics.
    sockets: Vec<Socket>,
    /// Whether those sockets can carry bundles of UDP.
    has_udp_offload: bool,
}

impl Nics {
    pub fn new(io: IoBackend) -> Self {
        let ports = Default::default();
        Self {
            ports,
            io,
            is_swapped: false,
        }
    }

    /// Asks the kernel which NICs the configured selectors pick now. This changes nothing.
    pub fn find(&self, context: &DevicesContext) -> io::Result<FoundNics> {
        let index = |nic: &PortNic| nic.found.as_ref().map(|found| found.device.index);
        let held = self.ports.each_ref().map(index);
        let mut selectors = context.config.interfaces.clone();
        selectors.rotate_left(self.is_swapped.into());
        FoundNics::read(&context.netlink, &selectors, held)
    }

    /// Closes both ports, so that the next pass opens each on the other's NIC. `macs` are the NICs
    /// that the node has judged, which may have changed ports already.
    pub fn change_sides(
        &mut self,
        context: &DevicesContext,
        macs: PerPort<Option<Mac>>,
    ) -> Result<()> {
        let present = self.devices().map(|device| device?.mac);
        if macs
            .iter()
            .zip(present)
            .any(|(&judged, mac)| judged.is_some() && judged != mac)
        {
            return Ok(());
        }
        for (port, nic) in Port::BOTH.into_iter().zip(&mut self.ports) {
            set_nic(context, port, None)?;
            nic.bind(context, port, None, &mut self.io)?;
        }
        self.ports.reverse();
        self.is_swapped = !self.is_swapped;
        let [left, right] = self
            .devices()
            .map(|it| it.map_or("none".into(), |it| it.name().to_owned()));
        tracing::warn!(%left, %right, "the cables lead to each other's switches, so the NICs have changed sides");
        Ok(())
    }

    /// Tells the node of each NIC that has gone or lost its carrier, even if the carrier is back.
    /// Returns the indices of those that were removed, even if a device of the same index is back.
    pub fn withdraw_lost(
        &mut self,
        context: &DevicesContext,
        found: &FoundNics,
    ) -> Result<Vec<u32>> {
        let mut removed = Vec::new();
        for (port, nic) in Port::BOTH.into_iter().zip(&mut self.ports) {
            let readings = nic.found.as_ref().zip(found.0[port].as_ref());
            let has_kept_carrier = readings.is_some_and(|(before, after)| {
                after.device.carrier
                    && !carrier::has_changed(&before.carrier_source, &after.carrier_source)
            });
            if !has_kept_carrier {
                set_nic(context, port, None)?;
            }
            if let Some(binding) = &mut nic.binding
                && nic.sockets.first().is_some_and(packet::has_lost_its_device)
            {
                // No device has the index 0, so the sockets will be opened again.
                removed.push(std::mem::take(&mut binding.index));
            }
        }
        Ok(removed)
    }

    /// See [`wanted::host_mtu`].
    pub fn host_mtu(&self, found: &FoundNics) -> Option<u32> {
        wanted::host_mtu(found, self.ports.each_ref().map(|nic| nic.binding))
    }

    /// Opens or closes each port's sockets to match `found`, and tells the node. A NIC that cannot
    /// be used is not an error: it becomes its port's problem.
    pub fn reconcile(&mut self, context: &DevicesContext, found: &FoundNics) -> Result<()> {
        for (port, nic) in Port::BOTH.into_iter().zip(&mut self.ports) {
            nic.reconcile(context, port, found, &mut self.io)?;
        }
        Ok(())
    }

    /// Whether the device of this index is one of the NICs, or the source of one's carrier.
    pub fn uses(&self, index: u32) -> bool {
        let mut found = self.ports.iter().flat_map(|nic| &nic.found);
        found.any(|nic| nic.device.index == index || nic.carrier_source.index == index)
    }

    /// The NICs that have open sockets.
    pub fn in_use(&self) -> PerPort<Option<&SelectedNic>> {
        self.ports
            .each_ref()
            .map(|nic| nic.binding.and(nic.found.as_ref()))
    }

    pub fn devices(&self) -> PerPort<Option<Device>> {
        let device = |nic: &PortNic| nic.found.as_ref().map(|found| found.device.clone());
        self.ports.each_ref().map(device)
    }

    /// Why each port's NIC cannot be used.
    pub fn problems(&self) -> PerPort<Option<String>> {
        self.ports.each_ref().map(|nic| nic.problem.clone())
    }

    /// Counts the frames that the kernel has dropped at the sockets since the last call.
    pub fn count_drops(&self, context: &DevicesContext) {
        for (port, nic) in Port::BOTH.into_iter().zip(&self.ports) {
            nic.count_drops(context, port);
        }
    }
}

impl PortNic {
    fn reconcile(
        &mut self,
        context: &DevicesContext,
        port: Port,
        found: &FoundNics,
        io: &mut IoBackend,
    ) -> Result<()> {
        let device = found.device(port);
        // A NIC is brought up only when it is found, so that an operator can still take it down.
        let known = self.found.as_ref().map(|it| it.device.index);
        if let Some(new) = found.usable()[port].filter(|it| Some(it.index) != known) {
            // A NIC that stays down is its port's problem, below.
            let _ = links::bring_up(&context.netlink, new);
        }
        let binding = wanted::binding(&context.config, port, found);
        self.problem = binding.as_ref().err().cloned();
        let last = PortState {
            device: self.found.as_ref().map(|found| &found.device),
            binding: self.binding,
        };
        let binding = binding.ok();
        for change in wanted::changes(last, PortState { device, binding }) {
            match change {
                NicChange::Close => {
                    set_nic(context, port, None)?;
                    self.bind(context, port, None, io)?;
                }
                NicChange::Open(binding) => {
                    if let Err(error) = self.bind(context, port, Some(binding), io) {
                        self.problem = Some(format!("cannot open a socket on the NIC: {error:#}"));
                        self.bind(context, port, None, io)?;
                    }
                }
                NicChange::ReadSpeed => {
                    let speed = device.and_then(|device| ethtool::speed(device.name()).ok()?);
                    context
                        .control
                        .tell_blocking(Command::SetSpeed(port, speed))?;
                }
            }
        }
        let usable = binding.and(device);
        if let Some(device) = usable
            && !device.carrier
        {
            let name = device.name();
            self.problem = Some(format!("{name} has no carrier: check its cable and switch"));
        }
        self.found = found.0[port].clone();
        let nic = usable.and_then(|device| self.live_nic(device));
        set_nic(context, port, nic)
    }

    /// The NIC as the node sees it, or `None` unless it has a carrier and open sockets.
    fn live_nic(&self, device: &Device) -> Option<Nic> {
        if !device.carrier {
            return None;
        }
        Some(Nic {
            mac: device.mac?,
            mtu: self.binding?.mtu,
            fold_obstacle: self
                .binding?
                .fabric_address
                .and_then(|_| fold_obstacle(device)),
            takes_folded_udp: self.has_udp_offload,
        })
    }

    /// Replaces the port's sockets in the workers and in the control thread, or closes them if
    /// `wanted` is `None`.
    fn bind(
        &mut self,
        context: &DevicesContext,
        port: Port,
        wanted: Option<Binding>,
        io: &mut IoBackend,
    ) -> Result<()> {
        self.binding = None;
        let mut channel = None;
        let mut fresh = Vec::new();
        if let Some(binding) = wanted {
            let (control, backends) = open(binding, io, context.datapath.workers())?;
            let receivers = backends.iter().flat_map(|it| &it.receivers);
            let data = receivers.map(|receiver| receiver.socket());
            let sockets = data
                .chain(control.urgent_sockets())
                .chain([&control.routine.socket]);
            fresh = sockets.map(Socket::try_clone).collect::<io::Result<_>>()?;
            self.has_udp_offload = control.proofs.as_ref().is_none_or(|it| it.has_udp_offload);
            binding.switch_over(&self.sockets, &backends)?;
            context.datapath.connect(port, backends);
            channel = Some(control);
        } else {
            context.datapath.disconnect(port);
        }
        self.count_drops(context, port);
        let old = std::mem::replace(&mut self.sockets, fresh);
        if !old.is_empty() {
            drop_in_background(Some(old));
        }
        let message = |reply| ControlMessage::SetSockets(port, channel, reply);
        context.control.ask_blocking(message)??;
        self.binding = wanted;
        Ok(())
    }

    fn count_drops(&self, context: &DevicesContext, port: Port) {
        let drops = self.sockets.iter().map(packet::take_drops);
        let drops = drops.map(|count| count.unwrap_or(0) as usize).sum();
        context.counters.dropped(DropReason::SocketOverflow, drops);
        context.counter_set.of_nic(port).sockets.add(drops as u64);
    }
}

/// The CPUs that the daemon may use, or 1 if a NIC is a veth. That is so in a lab or a container
/// testbed, where many daemons share one machine.
pub fn cpus_of_its_own(config: &Config) -> io::Result<usize> {
    let found = FoundNics::read(&Netlink::open()?, &config.interfaces, [None; 2])?;
    if found
        .usable()
        .iter()
        .flatten()
        .any(|nic| nic.kind == "veth")
    {
        return Ok(1);
    }
    Ok(std::thread::available_parallelism()?.get())
}

/// Readies a NIC for folded frames. Returns what keeps it from taking them, if anything does.
fn fold_obstacle(device: &Device) -> Option<FoldObstacle> {
    if device.gro_max_size > LONGEST_MERGED {
        return Some(FoldObstacle::BigTcp);
    }
    (!ethtool::turn_lro_off(device.name())).then_some(FoldObstacle::Lro)
}

/// Tells the node which NIC a port has, or that it has no working one.
fn set_nic(context: &DevicesContext, port: Port, nic: Option<Nic>) -> Result<()> {
    context.control.tell_blocking(Command::SetNic(port, nic))
}

/// Opens a NIC's control and data sockets, which takes tens of milliseconds. If the kernel refuses
/// a packet ring, `io` is changed to the back end that is used instead.
fn open(
    binding: Binding,
    io: &mut IoBackend,
    workers: usize,
) -> Result<(ControlChannels, Vec<DataChannel>)> {
    let control = binding.open_control()?;
    match binding.open_data(*io, workers) {
        Ok(backends) => Ok((control, backends)),
        Err(refusal) if *io == IoBackend::Ring => {
            let backends = binding.open_data(IoBackend::Pnet, workers)?;
            tracing::warn!(
                "the kernel refuses a packet ring ({refusal}): using the slower io: pnet"
            );
            *io = IoBackend::Pnet;
            Ok((control, backends))
        }
        Err(error) => Err(error.into()),
    }
}
