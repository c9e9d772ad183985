//! Asks the kernel which NICs the configured selectors pick.

use std::io;

use dpillar_config::NicSelector;
use dpillar_sys::netlink::{Device, Netlink};
use dpillar_topology::{PerPort, Port};

use super::carrier;

/// The NICs that the two selectors pick at one moment.
pub struct FoundNics(pub PerPort<Option<SelectedNic>>);

/// A NIC that a selector has picked. It may still be unusable.
#[derive(Clone)]
pub struct SelectedNic {
    /// The NIC. Its `carrier` is false if `carrier_source` has none.
    pub device: Device,
    /// See [`carrier::source`].
    pub carrier_source: Device,
}

impl FoundNics {
    /// `held` has the index of each port's present NIC.
    pub fn read(
        netlink: &Netlink,
        selectors: &PerPort<NicSelector>,
        held: PerPort<Option<u32>>,
    ) -> io::Result<Self> {
        let mut found = [None, None];
        for port in Port::BOTH {
            if let Some(mut device) = pick(netlink, &selectors[port], held[port])? {
                let carrier_source = carrier::source(netlink, &device)?;
                device.carrier &= carrier_source.carrier;
                found[port] = Some(SelectedNic {
                    device,
                    carrier_source,
                });
            }
        }
        Ok(Self(found))
    }

    /// For each port, the device whose carrier must be polled, if there is one.
    pub fn carriers_to_poll(&self) -> PerPort<Option<&Device>> {
        self.0.each_ref().map(|nic| {
            let source = &nic
                .as_ref()
                .filter(|nic| nic.device.carrier)?
                .carrier_source;
            carrier::is_announced_late(source).then_some(source)
        })
    }

    /// The NICs that programs can be attached to.
    pub fn usable(&self) -> PerPort<Option<&Device>> {
        if self.is_one_nic() {
            return [None, None];
        }
        Port::BOTH.map(|port| self.device(port).filter(|nic| nic.mac.is_some()))
    }

    pub fn device(&self, port: Port) -> Option<&Device> {
        self.0[port].as_ref().map(|nic| &nic.device)
    }

    /// Whether both selectors have picked the same device.
    pub fn is_one_nic(&self) -> bool {
        matches!(&self.0, [Some(left), Some(right)] if left.device.index == right.device.index)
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
