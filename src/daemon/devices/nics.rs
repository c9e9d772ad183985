//! Finds each port's NIC, and keeps sockets open on it as it comes, changes and goes.

use std::io;

use anyhow::Result;
use socket2::Socket;

use super::{Context, carrier};
use crate::config::{Io, Selector};
use crate::datapath::discard;
use crate::datapath::nic::{Backend, Backends, Binding, ControlChannels};
use crate::forwarding::DropReason;
use crate::protocol::Nic;
use crate::sys::netlink::{Device, Netlink};
use crate::sys::{ethtool, packet};
use crate::topology::Port;
use crate::wire::HEADER_LEN;

/// A NIC with a larger MTU is used up to this one. The smallest leaves room for IPv4's 576 bytes.
pub const MTU_RANGE: std::ops::RangeInclusive<u32> = 600..=16384;

pub struct Nics {
    ports: [PortNic; 2],
    /// As configured, unless the kernel refused it.
    pub io: Io,
}

/// What is known of one port's NIC.
#[derive(Default)]
struct PortNic {
    found: Option<Candidate>,
    /// Why it cannot be used.
    problem: Option<String>,
    binding: Option<Binding>,
    /// Second handles on its sockets, for their statistics.
    sockets: Vec<Socket>,
}

/// The NICs that the two selectors pick at one moment.
pub struct Found([Option<Candidate>; 2]);

#[derive(Clone)]
struct Candidate {
    /// It has no carrier if `carrier_source` has none.
    device: Device,
    carrier_source: Device,
}

impl Nics {
    pub fn new(io: Io) -> Self {
        let ports = Default::default();
        Self { ports, io }
    }

    pub fn find(&self, context: &Context) -> io::Result<Found> {
        let (config, netlink) = (context.config(), &context.netlink);
        let mut found = [None, None];
        for (at, selector) in config.interfaces.iter().enumerate() {
            let held = self.ports[at].found.as_ref().map(|it| it.device.index);
            if let Some(mut device) = pick(netlink, selector, held)? {
                let carrier_source = carrier::source(netlink, &device)?;
                device.carrier &= carrier_source.carrier;
                found[at] = Some(Candidate {
                    device,
                    carrier_source,
                });
            }
        }
        Ok(Found(found))
    }

    /// Tells the node of each NIC that has gone or lost its carrier. Returns the indices of those
    /// that were removed, even if a device of the same index is back.
    pub fn withdraw_lost(&mut self, context: &Context, found: &Found) -> Result<Vec<u32>> {
        let mut removed = Vec::new();
        for (port, nic) in Port::BOTH.into_iter().zip(&mut self.ports) {
            if !found.device(port).is_some_and(|device| device.carrier) {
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
    pub fn host_mtu(&self, found: &Found) -> Option<u32> {
        let mtus = Port::BOTH.into_iter().filter_map(|port| {
            let mtu = found.device(port)?.mtu;
            let bound = self.ports[port.index()].binding.map(|it| it.mtu.into());
            (mtu >= *MTU_RANGE.start()).then(|| mtu.min(bound.unwrap_or(*MTU_RANGE.end())))
        });
        mtus.min().map(|mtu| mtu - HEADER_LEN as u32)
    }

    /// A NIC that cannot be used is no error, but a problem of its port.
    pub fn follow(&mut self, context: &Context, found: &Found) -> Result<()> {
        for (port, nic) in Port::BOTH.into_iter().zip(&mut self.ports) {
            nic.follow(context, port, found, &mut self.io)?;
        }
        Ok(())
    }

    /// By port.
    pub fn carriers_to_poll(&self) -> [Option<&Device>; 2] {
        self.ports.each_ref().map(|nic| {
            let source = &nic.found.as_ref()?.carrier_source;
            (nic.problem.is_none() && carrier::is_announced_late(source)).then_some(source)
        })
    }

    pub fn uses(&self, index: u32) -> bool {
        let mut found = self.ports.iter().flat_map(|nic| &nic.found);
        found.any(|it| it.device.index == index || it.carrier_source.index == index)
    }

    pub fn devices(&self) -> [Option<Device>; 2] {
        let device = |nic: &PortNic| nic.found.as_ref().map(|it| it.device.clone());
        self.ports.each_ref().map(device)
    }

    /// By port.
    pub fn problems(&self) -> [Option<String>; 2] {
        self.ports.each_ref().map(|nic| nic.problem.clone())
    }

    /// Counts the frames that the kernel has dropped at the sockets since the last call.
    pub fn count_drops(&self, context: &Context) {
        self.ports.iter().for_each(|nic| nic.count_drops(context));
    }
}

impl Found {
    /// The NICs that programs can be attached to.
    pub fn usable(&self) -> [Option<&Device>; 2] {
        let usable = |nic: &&Device| !self.is_one_nic() && nic.mac.is_some();
        Port::BOTH.map(|port| self.device(port).filter(usable))
    }

    fn device(&self, port: Port) -> Option<&Device> {
        self.0[port.index()].as_ref().map(|it| &it.device)
    }

    fn is_one_nic(&self) -> bool {
        matches!(&self.0, [Some(left), Some(right)] if left.device.index == right.device.index)
    }
}

impl PortNic {
    fn follow(&mut self, context: &Context, port: Port, found: &Found, io: &mut Io) -> Result<()> {
        let (config, device) = (context.config(), found.device(port));
        self.problem = objection(&config.interfaces[port.index()], device, found.is_one_nic());
        let usable = device.filter(|_| self.problem.is_none());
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
        if let Some(device) = usable.filter(|device| !device.carrier) {
            let name = device.name();
            self.problem = Some(format!("{name} has no carrier: check its cable and switch"));
        }
        let live = usable.filter(|device| device.carrier).zip(self.binding);
        let nic = live.and_then(|(device, Binding { mtu, .. })| {
            let mac = device.mac?;
            Some(Nic { mac, mtu })
        });
        // A link's speed is negotiated as its carrier comes, and some drivers are slow to tell it.
        let link = |it: &Device| (it.index, it.carrier, it.carrier_changes);
        if device.map(link) != self.found.as_ref().map(|it| link(&it.device)) {
            let speed = device.and_then(|device| ethtool::speed(device.name()).ok()?);
            context
                .control
                .ask_blocking(move |it, _| it.node.set_speed(port, speed))?;
        }
        self.found = found.0[port.index()].clone();
        set_nic(context, port, nic)
    }

    fn bind(
        &mut self,
        context: &Context,
        port: Port,
        wanted: Option<Binding>,
        io: &mut Io,
    ) -> Result<()> {
        self.binding = None;
        let (mut channel, mut fresh) = (None, Vec::new());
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
        self.count_drops(context);
        discard(Some(std::mem::replace(&mut self.sockets, fresh)).filter(|old| !old.is_empty()));
        let control = &context.control;
        control.ask_blocking(move |it, _| it.set_channel(port, channel))??;
        self.binding = wanted;
        Ok(())
    }

    fn count_drops(&self, context: &Context) {
        let drops = self.sockets.iter().map(packet::take_drops);
        let drops = drops.map(|count| count.unwrap_or(0) as usize).sum();
        context.counters.dropped(DropReason::SocketOverflow, drops);
    }
}

/// The NIC that a selector picks. One that was picked by an address, and is `held`, stays when that
/// address changes, unless another NIC takes it.
///
/// A NIC in use is asked for by itself: a host of containers has thousands of devices, and a list of
/// them all can miss one.
fn pick(netlink: &Netlink, selector: &Selector, held: Option<u32>) -> io::Result<Option<Device>> {
    let held = || held.map_or(Ok(None), |index| netlink.device_at(index));
    match selector {
        Selector::Name(name) => netlink.device(name),
        Selector::Mac(mac) => {
            let (held, matches) = (held()?, |device: &Device| device.mac == Some(*mac));
            if held.as_ref().is_some_and(matches) {
                return Ok(held);
            }
            // A VLAN has the MAC address of its NIC, which is the older of the two.
            let matching = netlink.devices()?.into_iter().filter(matches);
            Ok(matching.min_by_key(|device| device.index).or(held))
        }
        Selector::Subnet(subnet) => {
            let addresses = netlink.addresses(None)?.into_iter();
            let matching = addresses.filter(|it| subnet.contains(&it.net.addr()));
            let index = matching.map(|address| address.index).min();
            index.map_or_else(held, |index| netlink.device_at(index))
        }
    }
}

fn set_nic(context: &Context, port: Port, nic: Option<Nic>) -> Result<()> {
    let control = &context.control;
    control.ask_blocking(move |it, now| it.node.set_nic(port, nic, now))
}

fn objection(selector: &Selector, device: Option<&Device>, is_one_nic: bool) -> Option<String> {
    let Some(device) = device else {
        return Some(match selector {
            Selector::Name(name) => format!("waiting for a NIC named {name}"),
            Selector::Mac(mac) => format!("waiting for a NIC with the MAC address {mac}"),
            Selector::Subnet(net) => format!("waiting for a NIC with an address in {net}"),
        });
    };
    let (name, least) = (device.name(), *MTU_RANGE.start());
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

/// Takes tens of milliseconds. `io` becomes the back end that the kernel allows.
fn open(binding: Binding, io: &mut Io, workers: usize) -> Result<(ControlChannels, Backends)> {
    let control = binding.open_control()?;
    match binding.open_data(*io, workers) {
        Ok(backends) => Ok((control, backends)),
        Err(refusal) if *io == Io::Ring => {
            let backends = binding.open_data(Io::Pnet, workers)?;
            tracing::warn!(
                "the kernel refuses a packet ring ({refusal}): using the slower io: pnet"
            );
            *io = Io::Pnet;
            Ok((control, backends))
        }
        Err(error) => Err(error.into()),
    }
}
