//! Decodes devices, addresses, routes and qdiscs from the kernel's messages.
//!
//! Only the attributes that are needed are read, and one that is malformed is skipped. A decoder of
//! whole messages would lose a device to an alias that is not UTF-8, or to an attribute of a newer
//! kernel.

use std::net::IpAddr;

use dpillar_wire::Mac;
use ipnet::IpNet;
use rtnetlink::packet_core::NlasIterator;

/// The lengths of `ifinfomsg`, `ifaddrmsg`, `rtmsg` and `tcmsg`, which the attributes follow.
pub(super) const LINK_HEADER: usize = 16;
const ADDRESS_HEADER: usize = 8;
pub(super) const ROUTE_HEADER: usize = 12;
pub(super) const TC_HEADER: usize = 20;
/// Attributes of `linux/if_addr.h` and `linux/rtnetlink.h` that libc does not name everywhere.
const IFA_FLAGS: u16 = 8;
const IFA_PROTO: u16 = 11;
const IFA_F_NOPREFIXROUTE: u32 = 0x200;
/// From `linux/if_link.h`.
const IFLA_BRPORT_LOCKED: u16 = 39;
const IFLA_GRO_MAX_SIZE: u16 = 58;
const IFLA_GRO_IPV4_MAX_SIZE: u16 = 64;
const IFLA_TUN_NUM_QUEUES: u16 = 8;
const IFLA_VXLAN_LINK: u16 = 3;
const IFLA_XDP_ATTACHED: u16 = 2;
/// From `linux/rtnetlink.h`.
const RTA_VIA: u16 = 18;
pub(super) const RTA_NH_ID: u16 = 30;
const RTNH_F_DEAD: u8 = 1;
const RTNH_F_LINKDOWN: u8 = 16;

/// A network device, as `ip link` shows it.
#[derive(Clone, Debug, Default)]
pub struct Device {
    pub index: u32,
    /// The device's name, and then any alternative names. Bytes that are not printable text are
    /// escaped.
    pub names: Vec<String>,
    /// The free text that `ip link set alias` gives a device.
    pub alias: String,
    /// `None` if the device is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    pub txqueuelen: u32,
    /// The longest packet that GRO may make, of either IP version. 0 if the kernel does not say.
    pub gro_max_size: u32,
    pub group: u32,
    /// The device is administratively up.
    pub up: bool,
    pub carrier: bool,
    /// The kernel resolves neighbours' addresses on this device, by ARP or its like in IPv6.
    pub arp: bool,
    pub has_xdp: bool,
    /// How often the device has gained or lost its carrier.
    pub carrier_changes: Option<u32>,
    /// The type of a virtual device, such as `veth`. Empty for hardware.
    pub kind: String,
    /// The index of the device that this one is stacked on, as a VLAN is, or of a veth's peer.
    pub link: Option<u32>,
    /// The index of the device that a VXLAN device is bound to.
    pub underlay: Option<u32>,
    pub link_is_in_another_namespace: bool,
    /// The type of the device that it is enslaved to, such as `bridge`, `bond` or `vrf`.
    pub master_kind: Option<String>,
    /// The device is a port of a bridge that takes frames from known senders only.
    pub is_locked_port: bool,
    /// The queues of a multi-queue TUN device that take packets. Detached ones are left out.
    pub tun_queues: Option<u32>,
    pub stats: DeviceStats,
}

/// A device's running totals.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeviceStats {
    pub rx_packets: u64,
    pub tx_packets: u64,
    pub rx_dropped: u64,
    pub tx_dropped: u64,
    /// Frames that the NIC had no buffer for. Drivers count them as missed, or as FIFO errors.
    pub rx_missed: u64,
}

/// An IP address of a device, as `ip address` shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    /// The device's interface index.
    pub index: u32,
    pub net: IpNet,
    /// The address cannot be used until IPv6's duplicate address detection has ended.
    pub tentative: bool,
    /// The address was added without a route to its subnet.
    pub noprefixroute: bool,
    /// The number that the address's maker marked it with. Always 0 before Linux 5.18.
    pub protocol: u8,
}

/// A route in one of the kernel's tables, as `ip route` shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KernelRoute {
    pub prefix: IpNet,
    /// One of the `RTN_` values, such as unicast, local or blackhole.
    pub kind: u8,
    pub table: u32,
    pub protocol: u8,
    pub metric: u32,
    /// The index of the outgoing device. `None` if there is none, or the next hops are on several.
    pub device: Option<u32>,
    /// The source address that programs get, unless they choose one.
    pub source: Option<IpAddr>,
    /// The id of the nexthop object that the route names.
    pub next_hop: Option<u32>,
}

/// A queueing discipline, as `tc -s qdisc` shows it.
#[derive(Clone, Debug)]
pub struct Qdisc {
    /// The device's interface index.
    pub index: u32,
    pub handle: u32,
    pub parent: u32,
    /// Its type, such as `pfifo`.
    pub kind: String,
    /// The frames that it and its children have dropped.
    pub drops: u32,
    /// The frames that it holds now.
    pub queued: u32,
}

/// One of a route's next hops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    /// The device's interface index.
    pub device: u32,
    pub has_gateway: bool,
    /// The kernel passes this hop over.
    pub is_dead: bool,
    /// The device has no carrier. The kernel uses such a hop all the same, unless it is dead too.
    pub is_link_down: bool,
}

impl NextHop {
    pub(super) fn new(device: u32, flags: u8, has_gateway: bool) -> Self {
        Self {
            device,
            has_gateway,
            is_dead: flags & RTNH_F_DEAD != 0,
            is_link_down: flags & RTNH_F_LINKDOWN != 0,
        }
    }
}

impl Device {
    pub fn name(&self) -> &str {
        self.names.first().map_or("", String::as_str)
    }

    /// Whether this is a multi-queue TAP device.
    pub fn is_tap(&self) -> bool {
        self.tun_queues.is_some() && self.mac.is_some()
    }

    pub(super) fn read(message: &[u8]) -> Option<Self> {
        let is_ethernet = u16::from_ne_bytes(array(message, 2)?) == libc::ARPHRD_ETHER;
        let flags = word(message, 8)?;
        let mut device = Self {
            index: word(message, 4)?,
            up: flags & libc::IFF_UP as u32 != 0,
            carrier: flags & libc::IFF_LOWER_UP as u32 != 0,
            arp: flags & libc::IFF_NOARP as u32 == 0,
            ..Self::default()
        };
        for (kind, value) in attributes(message.get(LINK_HEADER..)?) {
            match kind {
                libc::IFLA_IFNAME => device.names.insert(0, text(value)),
                libc::IFLA_PROP_LIST => {
                    let names =
                        attributes(value).filter(|&(kind, _)| kind == libc::IFLA_ALT_IFNAME);
                    device.names.extend(names.map(|(_, name)| text(name)));
                }
                libc::IFLA_ADDRESS if is_ethernet => {
                    device.mac = <[u8; 6]>::try_from(value).ok().map(Mac::from);
                }
                libc::IFLA_IFALIAS => device.alias = text(value),
                libc::IFLA_XDP => {
                    device.has_xdp = find(value, IFLA_XDP_ATTACHED).is_some_and(|mode| mode != [0])
                }
                libc::IFLA_MTU => device.mtu = word(value, 0).unwrap_or(0),
                libc::IFLA_TXQLEN => device.txqueuelen = word(value, 0).unwrap_or(0),
                IFLA_GRO_MAX_SIZE | IFLA_GRO_IPV4_MAX_SIZE => {
                    device.gro_max_size = device.gro_max_size.max(word(value, 0).unwrap_or(0));
                }
                libc::IFLA_GROUP => device.group = word(value, 0).unwrap_or(0),
                libc::IFLA_CARRIER_CHANGES => device.carrier_changes = word(value, 0),
                libc::IFLA_LINK => device.link = word(value, 0).filter(|&index| index != 0),
                libc::IFLA_LINK_NETNSID => device.link_is_in_another_namespace = true,
                libc::IFLA_LINKINFO => device.read_link_info(value),
                libc::IFLA_STATS64 => device.stats = DeviceStats::read(value).unwrap_or_default(),
                _ => {}
            }
        }
        Some(device)
    }

    /// Reads `IFLA_LINKINFO`: the device's type and its master's, and the data of those types.
    fn read_link_info(&mut self, info: &[u8]) {
        self.kind = find(info, libc::IFLA_INFO_KIND).map_or(String::new(), text);
        self.master_kind = find(info, libc::IFLA_INFO_SLAVE_KIND).map(text);
        let data = find(info, libc::IFLA_INFO_DATA).unwrap_or_default();
        match self.kind.as_str() {
            "tun" => self.tun_queues = find_word(data, IFLA_TUN_NUM_QUEUES),
            "vxlan" => self.underlay = find_word(data, IFLA_VXLAN_LINK),
            _ => {}
        }
        let port_data = find(info, libc::IFLA_INFO_SLAVE_DATA).unwrap_or_default();
        self.is_locked_port = self.master_kind.as_deref() == Some("bridge")
            && find(port_data, IFLA_BRPORT_LOCKED) == Some(&[1]);
    }
}

impl DeviceStats {
    /// Reads an `rtnl_link_stats64`, which grows at its end with the kernel's version.
    fn read(value: &[u8]) -> Option<Self> {
        let counter = |place: usize| array(value, 8 * place).map(u64::from_ne_bytes);
        Some(Self {
            rx_packets: counter(0)?,
            tx_packets: counter(1)?,
            rx_dropped: counter(6)?,
            tx_dropped: counter(7)?,
            rx_missed: counter(14)?.saturating_add(counter(15)?),
        })
    }
}

impl Address {
    pub(super) fn read(message: &[u8]) -> Option<Self> {
        let [_family, prefix_len, short_flags] = array(message, 0)?;
        let rest = message.get(ADDRESS_HEADER..)?;
        // On a point-to-point address, `IFA_ADDRESS` is the far end and `IFA_LOCAL` is this one.
        let address = find(rest, libc::IFA_LOCAL).or_else(|| find(rest, libc::IFA_ADDRESS))?;
        let flags = find_word(rest, IFA_FLAGS).unwrap_or(short_flags.into());
        Some(Self {
            index: word(message, 4)?,
            net: IpNet::new(ip_address(address)?, prefix_len).ok()?,
            tentative: flags & libc::IFA_F_TENTATIVE != 0,
            noprefixroute: flags & IFA_F_NOPREFIXROUTE != 0,
            protocol: find(rest, IFA_PROTO).map_or(0, |value| value.first().copied().unwrap_or(0)),
        })
    }
}

impl KernelRoute {
    /// `None` for a route of another family than IPv4 and IPv6.
    pub(super) fn read(message: &[u8]) -> Option<Self> {
        let [family, prefix_len, _, _, table, protocol, _, kind] = array(message, 0)?;
        let rest = message.get(ROUTE_HEADER..)?;
        let anywhere = match family.into() {
            libc::AF_INET => IpAddr::from([0u8; 4]),
            libc::AF_INET6 => IpAddr::from([0u8; 16]),
            _ => return None,
        };
        let destination = find(rest, libc::RTA_DST).and_then(ip_address);
        let hops = route_hops(message);
        let first_device = hops.first().map(|hop| hop.device);
        let common_device =
            first_device.filter(|&first| hops.iter().all(|hop| hop.device == first));
        Some(Self {
            prefix: IpNet::new(destination.unwrap_or(anywhere), prefix_len).ok()?,
            kind,
            table: find_word(rest, libc::RTA_TABLE).unwrap_or(table.into()),
            protocol,
            metric: find_word(rest, libc::RTA_PRIORITY).unwrap_or(0),
            device: common_device,
            source: find(rest, libc::RTA_PREFSRC).and_then(ip_address),
            next_hop: find_word(rest, RTA_NH_ID),
        })
    }
}

impl Qdisc {
    pub(super) fn read(message: &[u8]) -> Option<Self> {
        let rest = message.get(TC_HEADER..)?;
        let stats = find(rest, libc::TCA_STATS).unwrap_or_default();
        Some(Self {
            index: word(message, 4)?,
            handle: word(message, 8)?,
            parent: word(message, 12)?,
            kind: find(rest, libc::TCA_KIND).map_or(String::new(), text),
            // The offsets are those of `tc_stats`.
            drops: word(stats, 12).unwrap_or(0),
            queued: word(stats, 28).unwrap_or(0),
        })
    }
}

/// The priority in a message about a filter: the upper half of `tcm_info`.
pub(super) fn filter_priority(message: &[u8]) -> Option<u16> {
    Some((word(message, 16)? >> 16) as u16)
}

/// The next hops that a message about a route spells out.
pub(super) fn route_hops(message: &[u8]) -> Vec<NextHop> {
    const HOP_HEADER: usize = 8;
    let has_gateway = |rest| {
        find(rest, libc::RTA_GATEWAY)
            .or(find(rest, RTA_VIA))
            .is_some()
    };
    let rest = message.get(ROUTE_HEADER..).unwrap_or_default();
    if let Some(device) = find_word(rest, libc::RTA_OIF) {
        let flags = word(message, 8).unwrap_or(0) as u8;
        return vec![NextHop::new(device, flags, has_gateway(rest))];
    }
    let mut hops = find(rest, libc::RTA_MULTIPATH).unwrap_or_default();
    Vec::from_iter(std::iter::from_fn(move || {
        let [low, high, flags] = array(hops, 0)?;
        let device = word(hops, 4)?;
        let length = usize::from(u16::from_ne_bytes([low, high])).max(1);
        let own = hops.get(HOP_HEADER..length).unwrap_or_default();
        hops = hops.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(NextHop::new(device, flags, has_gateway(own)))
    }))
}

/// The type and value of each attribute, up to the first that is cut short.
pub(super) fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    const HEADER: usize = 4;
    NlasIterator::new(bytes).map_while(|attribute| {
        let attribute = attribute.ok()?;
        let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
        Some((kind, attribute.into_inner().get(HEADER..length)?))
    })
}

/// The value of the first attribute of this type.
pub(super) fn find(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(kind, value)| (kind == wanted).then_some(value))
}

pub(super) fn find_word(bytes: &[u8], wanted: u16) -> Option<u32> {
    word(find(bytes, wanted)?, 0)
}

/// The 32-bit number, in the host's byte order, at the byte offset `at`.
pub(super) fn word(bytes: &[u8], at: usize) -> Option<u32> {
    array(bytes, at).map(u32::from_ne_bytes)
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

pub(super) fn ip_address(value: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
    ipv4.or(<[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
}

/// Decodes a NUL-terminated name, and escapes it unless it is printable. A name can hold almost any
/// byte, and ends up in logs and on terminals.
pub(super) fn text(value: &[u8]) -> String {
    let bytes = value.split(|&byte| byte == 0).next().unwrap_or_default();
    match std::str::from_utf8(bytes) {
        Ok(text) if !text.contains(char::is_control) => text.into(),
        _ => bytes.escape_ascii().to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::attribute;

    #[test]
    fn a_device_is_read_whatever_else_its_message_holds() {
        let mut message = vec![0; LINK_HEADER];
        message.extend(attribute(libc::IFLA_IFALIAS, b"caf\xe9\0"));
        message.extend(attribute(999, &[1, 2, 3]));
        message.extend(attribute(libc::IFLA_STATS64, &[0; 5]));
        message.extend(attribute(libc::IFLA_IFNAME, b"e\xe9\x1b[2J\0"));
        message.extend(attribute(libc::IFLA_MTU, &1500u32.to_ne_bytes()));
        message.extend([200, 0, 1]);
        let device = Device::read(&message).unwrap();
        assert_eq!((device.name(), device.mtu), (r"e\xe9\x1b[2J", 1500));
    }

    #[test]
    fn any_bytes_give_printable_names_and_possible_prefixes_or_nothing() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut read = 0;
        for _ in 0..20_000 {
            let header = rng.choice([ADDRESS_HEADER, ROUTE_HEADER, LINK_HEADER, TC_HEADER]);
            let mut message = vec![0; header.unwrap()];
            rng.fill(&mut message);
            message[0] = rng.choice([libc::AF_INET, libc::AF_INET6, 0]).unwrap() as u8;
            for _ in 0..rng.usize(..8) {
                let value: Vec<_> = (0..rng.usize(..20)).map(|_| rng.u8(..)).collect();
                message.extend(attribute(rng.u16(..24), &value));
            }
            message.truncate(rng.usize(..=2 * message.len()));
            let names = Device::read(&message)
                .into_iter()
                .flat_map(|device| device.names);
            assert!(!names.collect::<String>().contains(char::is_control));
            let address = Address::read(&message);
            let route = KernelRoute::read(&message);
            let nets = [
                address.map(|address| address.net),
                route.map(|route| route.prefix),
            ];
            for net in nets.into_iter().flatten() {
                assert_eq!(net.prefix_len(), message[1]);
                read += 1;
            }
            Qdisc::read(&message);
            filter_priority(&message);
        }
        assert!(read > 1000, "{read}");
    }
}
