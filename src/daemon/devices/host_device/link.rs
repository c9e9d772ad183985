//! Restores the link settings of the host device, or of the TAP under it, when another program
//! renames it, enslaves it, takes it down, or changes its MTU, its carrier, its queue or its ARP.

use std::io;

use anyhow::{Context as _, Result};
use dpillar_sys::netlink::{Device, Netlink, attribute};
use rtnetlink::LinkUnspec;
use rtnetlink::packet_core::DefaultNla;
use rtnetlink::packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, LinkAttribute, LinkMessage,
};

use crate::daemon::devices::links::{ALIAS, rename};

/// The device's `txqueuelen`: the packets that the kernel holds for the daemon to read.
const QUEUE_LENGTH: u32 = 1000;

/// The settings that a device is to have, beside being up, without ARP and nobody's member.
pub struct WantedLink {
    /// Firewall rules and the next run depend on the name.
    pub name: String,
    pub mtu: u32,
    pub carrier: bool,
}

/// One repair of a device.
#[derive(Debug, PartialEq, Eq)]
pub enum LinkChange {
    Rename(String),
    /// Takes the device out of a master of this kind, such as a bridge or a VRF.
    LeaveMaster(String),
    RestoreQueue,
    BringUp {
        mtu: u32,
        carrier: bool,
    },
}

/// The changes that give `device` the wanted settings.
pub fn changes(device: &Device, wanted: &WantedLink) -> Vec<LinkChange> {
    let mut changes = Vec::new();
    if device.name() != wanted.name {
        changes.push(LinkChange::Rename(wanted.name.clone()));
    }
    changes.extend(device.master_kind.clone().map(LinkChange::LeaveMaster));
    // Either of those changes may take the device down.
    let stays_up = device.up && changes.is_empty();
    // On most devices a length of 0 means "no qdisc", but a TUN device then drops every packet.
    if device.txqueuelen == 0 {
        changes.push(LinkChange::RestoreQueue);
    }
    let WantedLink { mtu, carrier, .. } = *wanted;
    // Nobody would answer a macvlan's ARP requests.
    if !stays_up || device.arp || device.carrier != carrier || device.mtu != mtu {
        changes.push(LinkChange::BringUp { mtu, carrier });
    }
    changes
}

impl LinkChange {
    /// Makes the change in the kernel, and records it in `device`. Returns a line for the log if
    /// only another program can have made the change necessary. Messages call the device `name`.
    pub fn apply(
        self,
        netlink: &Netlink,
        device: &mut Device,
        name: &str,
    ) -> Result<Option<String>> {
        let link = LinkUnspec::new_with_index(device.index);
        Ok(match self {
            Self::Rename(wanted) => {
                let what_happened = format!("{name} was renamed {}", device.name());
                let renamed = rename(netlink, device.index, &wanted);
                renamed.with_context(|| format!("{what_happened}, and cannot be renamed"))?;
                device.names = vec![wanted];
                Some(format!(
                    "{what_happened}, and has its name back: to rename it, change host.name"
                ))
            }
            Self::LeaveMaster(kind) => {
                let freed = netlink.set(link.nocontroller().build());
                freed.with_context(|| format!("cannot take {name} out of its {kind}"))?;
                device.master_kind = None;
                Some(format!(
                    "{name} was put in a {kind}, and has been taken out"
                ))
            }
            Self::RestoreQueue => {
                let changed = netlink.set(link.txqueuelen(QUEUE_LENGTH).build());
                changed.with_context(|| format!("cannot give {name} a queue"))?;
                device.txqueuelen = QUEUE_LENGTH;
                Some(format!(
                    "{name} was given a txqueuelen of 0, which passes nothing, and has {QUEUE_LENGTH} again"
                ))
            }
            Self::BringUp { mtu, carrier } => {
                let mut usable = link.mtu(mtu).arp(false).up();
                if device.kind == "tun" {
                    // With an alias in the change, the kernel passes the carrier on to a macvlan at
                    // once, and not within a second.
                    usable = usable.carrier(carrier).alias(ALIAS);
                } else if carrier {
                    // A macvlan has its lower device's carrier, unless somebody has turned this on.
                    usable = usable.protodown(false);
                }
                let changed = netlink.set(usable.build());
                changed.with_context(|| format!("cannot bring {name} up with an MTU of {mtu}"))?;
                (device.up, device.mtu, device.carrier) = (true, mtu, carrier);
                device.arp = false;
                None
            }
        })
    }
}

/// Makes the settings that a device gets once, when the daemon opens it.
pub fn prepare(netlink: &Netlink, index: u32) -> io::Result<()> {
    let plain = LinkUnspec::new_with_index(index).multicast(false);
    netlink.set(plain.txqueuelen(QUEUE_LENGTH).alias(ALIAS).build())?;
    netlink.set(promoting_secondaries(index))?;
    // This fails if the kernel has no IPv6, which is reported with the address.
    let _ = netlink.set(without_link_local(index));
    Ok(())
}

/// The change that keeps a device from getting an IPv6 link-local address, and so from sending
/// router solicitations.
fn without_link_local(index: u32) -> LinkMessage {
    let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
    let attribute = LinkAttribute::AfSpecUnspec(vec![mode]);
    let change = LinkUnspec::new_with_index(index);
    change.append_extra_attribute(attribute).build()
}

/// The change that turns on a device's `promote_secondaries`. Without that, removing an IPv4
/// address removes the others of its subnet too, which may be an operator's.
fn promoting_secondaries(index: u32) -> LinkMessage {
    const IFLA_INET_CONF: u16 = 1;
    const IPV4_DEVCONF_PROMOTE_SECONDARIES: u16 = 20;
    let setting = attribute(IPV4_DEVCONF_PROMOTE_SECONDARIES, &1u32.to_ne_bytes());
    let ipv4 = attribute(libc::AF_INET as u16, &attribute(IFLA_INET_CONF, &setting));
    let settings = LinkAttribute::Other(DefaultNla::new(libc::IFLA_AF_SPEC, ipv4));
    let change = LinkUnspec::new_with_index(index);
    change.append_extra_attribute(settings).build()
}

#[test]
fn any_damage_is_undone_in_one_pass_and_a_chosen_queue_length_stays() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        let queue = rng.choice([0, 500]).unwrap();
        let mut device = Device {
            names: vec![rng.choice(["dp0", "fab0"]).unwrap().into()],
            master_kind: rng.bool().then(|| "bridge".into()),
            txqueuelen: queue,
            mtu: rng.choice([1000, 1482]).unwrap(),
            up: rng.bool(),
            arp: rng.bool(),
            carrier: rng.bool(),
            ..Device::default()
        };
        let wanted = WantedLink {
            name: "dp0".into(),
            mtu: 1482,
            carrier: rng.bool(),
        };
        for change in changes(&device, &wanted) {
            match change {
                LinkChange::Rename(name) => (device.names, device.up) = (vec![name], false),
                LinkChange::LeaveMaster(_) => (device.master_kind, device.up) = (None, false),
                LinkChange::RestoreQueue => device.txqueuelen = QUEUE_LENGTH,
                LinkChange::BringUp { mtu, carrier } => {
                    (device.up, device.mtu, device.carrier) = (true, mtu, carrier);
                    device.arp = false;
                }
            }
        }
        assert!(
            device.up && !device.arp && device.master_kind.is_none(),
            "{device:?}"
        );
        assert_eq!((device.name(), device.mtu), ("dp0", 1482));
        assert_eq!(device.carrier, wanted.carrier);
        assert_eq!(
            device.txqueuelen,
            if queue == 0 { QUEUE_LENGTH } else { queue }
        );
        assert_eq!(changes(&device, &wanted), []);
    }
}
