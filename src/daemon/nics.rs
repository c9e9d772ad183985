//! Finds a port's NIC, and keeps sockets open on it as it comes, changes and goes.

use std::io;

use anyhow::Result;
use socket2::Socket;

use super::Daemon;
use crate::config::{Io, Selector};
use crate::datapath::discard;
use crate::datapath::nic::{Backend, Backends, Binding, ControlChannels};
use crate::netlink::{Address, Device};
use crate::node::Nic;
use crate::sys::packet;
use crate::topology::Port;

/// A NIC with a larger MTU is used up to this one. The smallest leaves room for IPv4's 576 bytes.
pub const MTU_RANGE: std::ops::RangeInclusive<u32> = 600..=16384;

/// What is known of one port's NIC.
#[derive(Default)]
pub struct Attached {
    pub device: Option<Device>,
    /// Why it cannot be used.
    pub problem: Option<String>,
    binding: Option<Binding>,
    /// Second handles on its sockets, for their statistics.
    sockets: Vec<Socket>,
}

impl Attached {
    /// The NIC that the selector picks. One that was picked by an address stays when that changes.
    pub fn find(
        &self,
        selector: &Selector,
        devices: &[Device],
        addresses: &[Address],
    ) -> Option<Device> {
        let matches = |device: &&Device| match selector {
            Selector::Name(name) => device.names.contains(name),
            Selector::Mac(mac) => device.mac == Some(*mac),
            Selector::Subnet(subnet) => addresses
                .iter()
                .any(|it| it.index == device.index && subnet.contains(&it.net.addr())),
        };
        let present = self.device.as_ref().map(|device| device.index);
        let kept = || devices.iter().find(|device| Some(device.index) == present);
        // A VLAN has the MAC address of its NIC, which is the older of the two.
        let found = devices.iter().filter(matches).min_by_key(|it| it.index);
        let by_name = matches!(selector, Selector::Name(_));
        found.or_else(|| kept().filter(|_| !by_name)).cloned()
    }

    /// Its sockets are dead, even if a device of the same index is back by the next look.
    pub fn note_removal(&mut self, index: u32) {
        if let Some(binding) = self.binding.as_mut().filter(|it| it.index == index) {
            binding.index = 0;
        }
    }

    /// Frames that the kernel has dropped since the last call.
    pub fn take_drops(&self) -> usize {
        let drops = self.sockets.iter().map(packet::take_drops);
        drops.map(|count| count.unwrap_or(0) as usize).sum()
    }

    /// Acts on what [`Self::find`] found. `twin` says that the other port picked the same NIC.
    pub async fn follow(
        &mut self,
        daemon: &Daemon,
        port: Port,
        device: Option<Device>,
        twin: bool,
    ) -> Result<()> {
        let config = daemon.config();
        self.problem = objection(&config.interfaces[port.index()], device.as_ref(), twin);
        let usable = device.as_ref().filter(|_| self.problem.is_none());
        let wanted = usable.map(|device| Binding {
            index: device.index,
            mtu: device.mtu.min(*MTU_RANGE.end()) as u16,
            ethertype: config.ethertype,
        });
        if wanted != self.binding {
            if wanted.is_none() {
                set_nic(daemon, port, None).await?;
            }
            if let Err(error) = self.bind(daemon, port, wanted).await {
                self.problem = Some(format!("cannot open a socket on the NIC: {error:#}"));
                self.bind(daemon, port, None).await?;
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
        self.device = device;
        set_nic(daemon, port, nic).await
    }

    async fn bind(&mut self, daemon: &Daemon, port: Port, wanted: Option<Binding>) -> Result<()> {
        self.binding = None;
        let (mut channel, mut fresh) = (None, Vec::new());
        if let Some(binding) = wanted {
            let workers = daemon.config().datapath.workers;
            let io = daemon.lock().io;
            let opening = tokio::task::spawn_blocking(move || open(binding, io, workers));
            let (control, backends, io) = opening.await??;
            daemon.lock().io = io;
            let sockets = backends.iter().map(|backend| backend.socket());
            let sockets = sockets
                .chain([control.news.socket(), control.routine.socket()])
                .map(Socket::try_clone);
            fresh = sockets.collect::<io::Result<_>>()?;
            binding.switch_over(&self.sockets, &backends)?;
            daemon.datapath.connect(port, binding, backends);
            channel = Some(control);
        } else {
            daemon.datapath.disconnect(port);
        }
        daemon.count_socket_drops(self.take_drops());
        discard(Some(std::mem::replace(&mut self.sockets, fresh)).filter(|old| !old.is_empty()));
        let hand_over = daemon
            .control
            .ask(move |it, _| it.set_channel(port, channel));
        hand_over.await??;
        self.binding = wanted;
        Ok(())
    }
}

async fn set_nic(daemon: &Daemon, port: Port, nic: Option<Nic>) -> Result<()> {
    let control = &daemon.control;
    control
        .ask(move |it, now| it.node.set_nic(port, nic, now))
        .await
}

fn objection(selector: &Selector, device: Option<&Device>, twin: bool) -> Option<String> {
    let Some(device) = device else {
        return Some(match selector {
            Selector::Name(name) => format!("waiting for a NIC named {name}"),
            Selector::Mac(mac) => format!("waiting for a NIC with the MAC address {mac}"),
            Selector::Subnet(net) => format!("waiting for a NIC with an address in {net}"),
        });
    };
    let (name, least) = (device.name(), *MTU_RANGE.start());
    Some(if twin {
        format!("{name} is the other port's NIC too: correct `interfaces`")
    } else if device.mac.is_none() {
        format!("{name} is not an Ethernet device: correct `interfaces`")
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

/// Takes tens of milliseconds. Returns the back end that the kernel allowed, too.
fn open(binding: Binding, io: Io, workers: usize) -> Result<(ControlChannels, Backends, Io)> {
    let control = binding.open_control()?;
    match binding.open_data(io, workers) {
        Ok(backends) => Ok((control, backends, io)),
        Err(refusal) if io == Io::Ring => {
            let backends = binding.open_data(Io::Pnet, workers)?;
            tracing::warn!(
                "the kernel refuses a packet ring ({refusal}): using the slower io: pnet"
            );
            Ok((control, backends, Io::Pnet))
        }
        Err(error) => Err(error.into()),
    }
}
