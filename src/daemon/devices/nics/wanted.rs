//! Decides what to do about the NICs that were found: which get sockets, and what MTU that leaves
//! for the host device.

use dpillar_config::{Config, NicSelector};
use dpillar_datapath::nic::Binding;
use dpillar_sys::netlink::Device;
use dpillar_topology::{PerPort, Port};
use dpillar_wire::fold::FabricAddress;
use dpillar_wire::ip::IPV6_MIN_MTU;
use dpillar_wire::mtu::ip_mtu;

use super::found::FoundNics;
use crate::daemon::devices::links::MTU_RANGE;

/// One change to a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NicChange {
    /// Tells the node that the port has no NIC, and then closes the sockets.
    Close,
    /// Opens sockets, in place of any that are open. The neighbours stay up.
    Open(Binding),
    /// Gives the node the NIC's speed.
    ReadSpeed,
}

/// A port's NIC, and the sockets on it.
#[derive(Clone, Copy, Default)]
pub struct PortState<'a> {
    pub device: Option<&'a Device>,
    pub binding: Option<Binding>,
}

/// The changes that lead from a port's state after the last pass to the wanted one.
///
/// The speed is negotiated as the carrier comes, and some drivers are slow to report it, so it is
/// read only when the device or its carrier has changed.
pub fn changes(last: PortState, wanted: PortState) -> Vec<NicChange> {
    let mut changes = Vec::new();
    if wanted.binding != last.binding {
        changes.push(wanted.binding.map_or(NicChange::Close, NicChange::Open));
    }
    let carrier_state = |device: &Device| (device.index, device.carrier, device.carrier_changes);
    if wanted.device.map(carrier_state) != last.device.map(carrier_state) {
        changes.push(NicChange::ReadSpeed);
    }
    changes
}

/// What a port's sockets are to be bound to, or why its NIC cannot be used, with the cure.
pub fn binding(config: &Config, port: Port, found: &FoundNics) -> Result<Binding, String> {
    let Some(device) = found.device(port) else {
        return Err(match &config.interfaces[port] {
            NicSelector::Name(name) => format!("waiting for a NIC named {name}"),
            NicSelector::Mac(mac) => format!("waiting for a NIC with the MAC address {mac}"),
            NicSelector::Subnet(net) => format!("waiting for a NIC with an address in {net}"),
        });
    };
    let name = device.name();
    let least = *MTU_RANGE.start();
    // A VRF takes only IP packets from its members.
    let master = device.master_kind.as_ref().filter(|kind| *kind != "vrf");
    Err(if found.is_one_nic() {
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
        return Ok(Binding {
            index: device.index,
            mtu: device.mtu.min(*MTU_RANGE.end()) as u16,
            ethertype: config.ethertype,
            fabric_address: device
                .mac
                .filter(|_| config.datapath.fold)
                .map(|mac| FabricAddress::of(mac, config.ethertype)),
        });
    })
}

/// The longest IP packet that both NICs and their present sockets take. `None` without a NIC.
///
/// If only one NIC is too small for IPv6, traffic goes round it, and the host keeps its IPv6.
pub fn host_mtu(found: &FoundNics, bindings: PerPort<Option<Binding>>) -> Option<u32> {
    let mtus = Port::BOTH.into_iter().filter_map(|port| {
        let mtu = found.device(port)?.mtu;
        let bound = bindings[port].map(|bound| bound.mtu.into());
        (mtu >= *MTU_RANGE.start()).then(|| mtu.min(bound.unwrap_or(*MTU_RANGE.end())))
    });
    let mtus = Vec::from_iter(mtus.map(|mtu| u32::from(ip_mtu(mtu as u16))));
    let carries_ipv6 = mtus.iter().filter(|&&mtu| mtu >= IPV6_MIN_MTU as u32);
    carries_ipv6.min().or(mtus.iter().min()).copied()
}

#[cfg(test)]
mod tests {
    use dpillar_topology::{Addressing, Fabric, Server};

    use super::super::found::SelectedNic;
    use super::*;

    fn nic(index: u32, mtu: u32) -> Device {
        Device {
            index,
            names: vec![format!("eth{index}")],
            mac: Some([2, 0, 0, 0, 0, index as u8].into()),
            mtu,
            up: true,
            carrier: true,
            ..Device::default()
        }
    }

    fn found(devices: PerPort<Option<Device>>) -> FoundNics {
        let select = |device: Device| SelectedNic {
            carrier_source: device.clone(),
            device,
        };
        FoundNics(devices.map(|device| device.map(select)))
    }

    /// The binding of the left port, beside a right port whose NIC has the index 2.
    fn left_binding(device: Option<Device>) -> Result<Binding, String> {
        let fabric = Fabric::new(4, 2).unwrap();
        let addressing = Addressing::new(fabric, "10.77.0.0/16".parse().ok(), None).unwrap();
        let selectors = ["eth1", "eth2"].map(|name| NicSelector::Name(name.into()));
        let config = Config::new(addressing, Server(0), selectors);
        binding(&config, Port::Left, &found([device, Some(nic(2, 1500))]))
    }

    #[test]
    fn a_nic_that_cannot_be_used_is_named_with_the_cause() {
        let in_master = |kind: &str| Device {
            master_kind: Some(kind.into()),
            ..nic(1, 1500)
        };
        for (device, words) in [
            (None, "waiting for a NIC named eth1"),
            (Some(nic(2, 1500)), "the other port's NIC too"),
            (
                Some(Device {
                    mac: None,
                    ..nic(1, 1500)
                }),
                "not an Ethernet device",
            ),
            (Some(in_master("bond")), "belongs to a bond"),
            (Some(nic(1, 599)), "raise it to 600"),
            (
                Some(Device {
                    up: false,
                    ..nic(1, 1500)
                }),
                "eth1 is down",
            ),
        ] {
            let problem = left_binding(device).unwrap_err();
            assert!(problem.contains(words), "{problem}");
        }
        assert_eq!(left_binding(Some(in_master("vrf"))).unwrap().mtu, 1500);
        assert_eq!(left_binding(Some(nic(1, 65_535))).unwrap().mtu, 16_384);
    }

    #[test]
    fn sockets_follow_the_nic_and_its_mtu_but_not_its_carrier() {
        use NicChange::{Close, Open, ReadSpeed};
        let state = |device| PortState {
            device: Some(device),
            binding: left_binding(Some(device.clone())).ok(),
        };
        let [plain, jumbo] = [1500, 9000].map(|mtu| nic(1, mtu));
        let unplugged = Device {
            carrier: false,
            ..plain.clone()
        };
        let [plain, jumbo, unplugged] = [&plain, &jumbo, &unplugged].map(state);
        let none = PortState::default();
        assert_eq!(
            changes(none, plain),
            [Open(plain.binding.unwrap()), ReadSpeed]
        );
        assert_eq!(changes(plain, plain), []);
        assert_eq!(changes(plain, jumbo), [Open(jumbo.binding.unwrap())]);
        assert_eq!(changes(plain, unplugged), [ReadSpeed]);
        assert_eq!(changes(plain, none), [Close, ReadSpeed]);
    }

    #[test]
    fn the_host_mtu_fits_both_nics_and_their_sockets_and_keeps_ipv6() {
        let with_mtus = |left, right| found([Some(nic(1, left)), Some(nic(2, right))]);
        let unbound = [None, None];
        assert_eq!(host_mtu(&found([None, None]), unbound), None);
        assert_eq!(host_mtu(&with_mtus(9000, 1500), unbound), Some(1482));
        assert_eq!(host_mtu(&with_mtus(1000, 1500), unbound), Some(1482));
        assert_eq!(host_mtu(&with_mtus(1000, 1100), unbound), Some(982));
        let bound = [left_binding(Some(nic(1, 1500))).ok(), None];
        assert_eq!(host_mtu(&with_mtus(9000, 9000), bound), Some(1482));
    }
}
