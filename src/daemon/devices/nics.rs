//! Finds each port's NIC, and keeps sockets open on it as it comes, changes and goes.

use std::io;

use anyhow::Result;
use dpillar_config::{IoBackend, NicSelector};
use dpillar_datapath::drop_in_background;
use dpillar_datapath::nic::{Backend, Backends, Binding, ControlChannels};
use dpillar_forwarding::DropReason;
use dpillar_protocol::Nic;
use dpillar_sys::netlink::{Device, Netlink};
use dpillar_sys::{ethtool, packet};
use dpillar_topology::Port;
use dpillar_wire::HEADER_LEN;
use dpillar_wire::ip::IPV6_MIN_MTU;
use socket2::Socket;

use super::{DevicesContext, carrier};

/// The MTUs that the daemon works with. A NIC with a larger MTU is used up to the maximum. The
/// minimum leaves room for IPv4's 576 bytes.
pub const MTU_RANGE: std::ops::RangeInclusive<u32> = 600..=16384;

/// The NICs of both ports.
pub struct Nics {
    ports: [PortNic; 2],
    /// The back end in use: the configured one, unless the kernel refused it.
    pub io: IoBackend,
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
}

/// The NICs that the two selectors pick at one moment, indexed by `Port::index`.
pub struct FoundNics([Option<SelectedNic>; 2]);

/// A NIC that a selector has picked. It may still be unusable.
#[derive(Clone)]
pub struct SelectedNic {
    /// The NIC. Its `carrier` is false if `carrier_source` has none.
    pub device: Device,
    /// See [`carrier::source`].
    pub carrier_source: Device,
}

impl Nics {
    pub fn new(io: IoBackend) -> Self {
        let ports = Default::default();
        Self { ports, io }
    }

    /// Asks the kernel which NICs the configured selectors pick now. This changes nothing.
    pub fn find(&self, context: &DevicesContext) -> io::Result<FoundNics> {
        let config = context.config();
        let netlink = &context.netlink;
        let mut found = [None, None];
        for (at, selector) in config.interfaces.iter().enumerate() {
            let held = self.ports[at].found.as_ref().map(|nic| nic.device.index);
            if let Some(mut device) = pick(netlink, selector, held)? {
                let carrier_source = carrier::source(netlink, &device)?;
                device.carrier &= carrier_source.carrier;
                found[at] = Some(SelectedNic {
                    device,
                    carrier_source,
                });
            }
        }
        Ok(FoundNics(found))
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

    /// The longest IP packet that both NICs and their present sockets take. `None` without a NIC.
    ///
    /// If only one NIC is too small for IPv6, traffic goes round it, and the host keeps its IPv6.
    pub fn host_mtu(&self, found: &FoundNics) -> Option<u32> {
        let mtus = Port::BOTH.into_iter().filter_map(|port| {
            let mtu = found.device(port)?.mtu;
            let bound = self.ports[port].binding.map(|bound| bound.mtu.into());
            (mtu >= *MTU_RANGE.start()).then(|| mtu.min(bound.unwrap_or(*MTU_RANGE.end())))
        });
        let mtus = Vec::from_iter(mtus.map(|mtu| mtu - HEADER_LEN as u32));
        let carries_ipv6 = mtus.iter().filter(|&&mtu| mtu >= IPV6_MIN_MTU as u32);
        carries_ipv6.min().or(mtus.iter().min()).copied()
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
    pub fn in_use(&self) -> [Option<&SelectedNic>; 2] {
        self.ports
            .each_ref()
            .map(|nic| nic.binding.and(nic.found.as_ref()))
    }

    pub fn devices(&self) -> [Option<Device>; 2] {
        let device = |nic: &PortNic| nic.found.as_ref().map(|found| found.device.clone());
        self.ports.each_ref().map(device)
    }

    /// Why each port's NIC cannot be used, indexed by `Port::index`.
    pub fn problems(&self) -> [Option<String>; 2] {
        self.ports.each_ref().map(|nic| nic.problem.clone())
    }

    /// Counts the frames that the kernel has dropped at the sockets since the last call.
    pub fn count_drops(&self, context: &DevicesContext) {
        for (port, nic) in Port::BOTH.into_iter().zip(&self.ports) {
            nic.count_drops(context, port);
        }
    }
}

impl FoundNics {
    /// For each port, the device whose carrier must be polled, if there is one.
    pub fn carriers_to_poll(&self) -> [Option<&Device>; 2] {
        self.0.each_ref().map(|nic| {
            let source = &nic
                .as_ref()
                .filter(|nic| nic.device.carrier)?
                .carrier_source;
            carrier::is_announced_late(source).then_some(source)
        })
    }

    /// The NICs that programs can be attached to.
    pub fn usable(&self) -> [Option<&Device>; 2] {
        if self.is_one_nic() {
            return [None, None];
        }
        Port::BOTH.map(|port| self.device(port).filter(|nic| nic.mac.is_some()))
    }

    fn device(&self, port: Port) -> Option<&Device> {
        self.0[port].as_ref().map(|nic| &nic.device)
    }

    /// Whether both selectors have picked the same device.
    fn is_one_nic(&self) -> bool {
        matches!(&self.0, [Some(left), Some(right)] if left.device.index == right.device.index)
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
        let config = context.config();
        let device = found.device(port);
        self.problem = why_unusable(&config.interfaces[port], device, found.is_one_nic());
        let usable = if self.problem.is_none() { device } else { None };
        let wanted = usable.map(|device| Binding {
            index: device.index,
            mtu: device.mtu.min(*MTU_RANGE.end()) as u16,
            ethertype: config.ethertype,
        });
        if wanted != self.binding {
            if wanted.is_none() {
                set_nic(context, port, None)?;
            }
            if let Err(error) = self.bind(context, port, wanted, io) {
                self.problem = Some(format!("cannot open a socket on the NIC: {error:#}"));
                self.bind(context, port, None, io)?;
            }
        }
        if let Some(device) = usable
            && !device.carrier
        {
            let name = device.name();
            self.problem = Some(format!("{name} has no carrier: check its cable and switch"));
        }
        self.update_speed(context, port, device)?;
        self.found = found.0[port].clone();
        set_nic(
            context,
            port,
            usable.and_then(|device| self.live_nic(device)),
        )
    }

    /// The NIC as the node sees it, or `None` unless it has a carrier and open sockets.
    fn live_nic(&self, device: &Device) -> Option<Nic> {
        if !device.carrier {
            return None;
        }
        Some(Nic {
            mac: device.mac?,
            mtu: self.binding?.mtu,
        })
    }

    /// Gives the node the NIC's speed. The speed is negotiated as the carrier comes, and some
    /// drivers are slow to report it, so it is read only when the device or its carrier has
    /// changed.
    fn update_speed(
        &self,
        context: &DevicesContext,
        port: Port,
        device: Option<&Device>,
    ) -> Result<()> {
        let carrier_state =
            |device: &Device| (device.index, device.carrier, device.carrier_changes);
        let previous = self.found.as_ref().map(|found| &found.device);
        if device.map(carrier_state) == previous.map(carrier_state) {
            return Ok(());
        }
        let speed = device.and_then(|device| ethtool::speed(device.name()).ok()?);
        context
            .control
            .call_blocking(move |control, _| control.node.set_speed(port, speed))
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
            let (control, backends) = open(binding, io, context.config().datapath.workers)?;
            let sockets = backends.iter().map(|backend| backend.socket());
            let sockets = sockets
                .chain([control.news.socket(), control.routine.socket()])
                .map(Socket::try_clone);
            fresh = sockets.collect::<io::Result<_>>()?;
            binding.switch_over(&self.sockets, &backends)?;
            context.datapath.connect(port, binding, backends);
            channel = Some(control);
        } else {
            context.datapath.disconnect(port);
        }
        self.count_drops(context, port);
        let old = std::mem::replace(&mut self.sockets, fresh);
        if !old.is_empty() {
            drop_in_background(Some(old));
        }
        let control = &context.control;
        control.call_blocking(move |control, _| control.set_channel(port, channel))??;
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

/// The NIC that a selector picks. `held` is the index of the port's present NIC. A NIC that was
/// picked by an address is kept when that address changes, unless another NIC takes the address.
///
/// The present NIC is asked for by its index: a host of containers has thousands of devices, and a
/// dump of them all can miss one.
fn pick(
    netlink: &Netlink,
    selector: &NicSelector,
    held: Option<u32>,
) -> io::Result<Option<Device>> {
    let held = || held.map_or(Ok(None), |index| netlink.device_at(index));
    match selector {
        NicSelector::Name(name) => netlink.device(name),
        NicSelector::Mac(mac) => {
            let held = held()?;
            let matches = |device: &Device| device.mac == Some(*mac);
            if held.as_ref().is_some_and(matches) {
                return Ok(held);
            }
            // A VLAN has the MAC address of its NIC, which is the older of the two.
            let matching = netlink.devices()?.into_iter().filter(matches);
            Ok(matching.min_by_key(|device| device.index).or(held))
        }
        NicSelector::Subnet(subnet) => {
            let addresses = netlink.addresses(None)?.into_iter();
            let matching = addresses.filter(|address| subnet.contains(&address.net.addr()));
            let index = matching.map(|address| address.index).min();
            index.map_or_else(held, |index| netlink.device_at(index))
        }
    }
}

/// Tells the node which NIC a port has, or that it has no working one.
fn set_nic(context: &DevicesContext, port: Port, nic: Option<Nic>) -> Result<()> {
    let control = &context.control;
    control.call_blocking(move |control, now| control.node.set_nic(port, nic, now))
}

/// Why `device` cannot serve as a port's NIC, with the cure, or `None` if it can.
fn why_unusable(
    selector: &NicSelector,
    device: Option<&Device>,
    is_one_nic: bool,
) -> Option<String> {
    let Some(device) = device else {
        return Some(match selector {
            NicSelector::Name(name) => format!("waiting for a NIC named {name}"),
            NicSelector::Mac(mac) => format!("waiting for a NIC with the MAC address {mac}"),
            NicSelector::Subnet(net) => format!("waiting for a NIC with an address in {net}"),
        });
    };
    let name = device.name();
    let least = *MTU_RANGE.start();
    // A VRF takes only IP packets from its members.
    let master = device.master_kind.as_ref().filter(|kind| *kind != "vrf");
    Some(if is_one_nic {
        format!("{name} is the other port's NIC too: correct `interfaces`")
    } else if device.mac.is_none() {
        format!("{name} is not an Ethernet device: correct `interfaces`")
    } else if let Some(kind) = master {
        format!(
            "{name} belongs to a {kind}, which takes its frames: free it with `ip link set {name} nomaster`, or name the {kind} in `interfaces`"
        )
    } else if device.mtu < least {
        format!(
            "{name} has an MTU of {}: raise it to {least} or more",
            device.mtu
        )
    } else if !device.up {
        format!("{name} is down: bring it up with `ip link set {name} up`")
    } else {
        return None;
    })
}

/// Opens a NIC's control and data sockets, which takes tens of milliseconds. If the kernel refuses
/// a packet ring, `io` is changed to the back end that is used instead.
fn open(
    binding: Binding,
    io: &mut IoBackend,
    workers: usize,
) -> Result<(ControlChannels, Backends)> {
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
