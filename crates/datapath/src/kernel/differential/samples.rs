//! One server of a fabric, with seeded routes and faults, and seeded packets for it.

use std::net::IpAddr;
use std::sync::Arc;

use dpillar_config::{Config, KernelMode, NicSelector};
use dpillar_forwarding::{
    Adjacency, Fib, Folding, Holder, HolderState, Learnt, PortAdjacencies, RouteTable, Sender,
    sender_key,
};
use dpillar_routing::Router;
use dpillar_routing::outages::Outages;
use dpillar_topology::{Addressing, Fabric, Membership, PerPort, Port, SeatSet, Server};
use dpillar_wire::fold::{self, FabricAddress, Fields, FoldedView, Tags};
use dpillar_wire::ip::{
    ICMP, ICMPV6, IPV6_DESTINATION_OPTIONS, IPV6_FRAGMENT, Packet, SCTP, TCP, UDP,
};
use dpillar_wire::{Colour, Header, Kind, Mac, Steering, ethernet, ip};
use fastrand::Rng;
use ipnet::IpNet;

use super::observation::Input;
use crate::offload::VirtioNetHeader;

pub const LONGEST_FRAME: usize = 3200;
const GRE: u8 = 47;
/// The longest packet on each port.
const MTUS: PerPort<u16> = [1482, 1400];
/// The prefixes of routes. They overlap, and some cover the fabric's own prefixes and multicast.
const PREFIXES: [&str; 8] = [
    "0.0.0.0/0",
    "192.0.2.0/24",
    "192.0.2.8/29",
    "192.0.2.9/32",
    "::/0",
    "2001:db8::/32",
    "2001:db8::8/125",
    "2001:db8:0:1::/64",
];
/// For IPv4 and for IPv6: behind those routes or behind none, multicast, broadcast, and in the
/// fabric's own prefix without being a server's.
const OTHER_ADDRESSES: [[&str; 8]; 2] = [
    [
        "192.0.2.1",
        "192.0.2.8",
        "192.0.2.9",
        "198.51.100.1",
        "224.0.0.1",
        "255.255.255.255",
        "10.0.0.0",
        "10.255.255.255",
    ],
    [
        "2001:db8::1",
        "2001:db8::9",
        "2001:db8:0:1::1",
        "3fff::1",
        "ff02::1",
        "::",
        "fd77::",
        "fd77::1:0:0:1",
    ],
];

/// The server under test, and the state of the fabric round it.
pub struct Scene {
    pub config: Config,
    router: Router,
    outages: Outages,
    /// Each prefix with each of its holders.
    held: Vec<(IpNet, Holder)>,
    /// The number of changes of routes, by which the links that fold change too.
    changes: u32,
    /// Packets and faults favour these servers, so that they meet even in a large fabric.
    favourites: Vec<Server>,
}

impl Scene {
    pub fn new(n: u32, k: u32, rng: &mut Rng) -> Self {
        let fabric = Fabric::new(n, k).unwrap();
        let ipv6 = Some(Addressing::DEFAULT_IPV6);
        let addressing = Addressing::new(fabric, "10.0.0.0/8".parse().ok(), ipv6);
        // The largest fabrics have no room in IPv4.
        let addressing = addressing.or(Addressing::new(fabric, None, ipv6)).unwrap();
        let mut any = || Server(rng.u32(..fabric.server_count()));
        let nics = ["left", "right"].map(|name| NicSelector::Name(name.into()));
        let mut config = Config::new(addressing, any(), nics);
        config.datapath.kernel = KernelMode::Xdp;
        config.ethertype += k as u16 % 2;
        let ends = [Server(0), Server(fabric.server_count() - 1)];
        Self {
            router: Router::new(fabric, config.routing),
            outages: Outages::none(fabric),
            held: Vec::new(),
            changes: 0,
            favourites: (0..20).map(|_| any()).chain(ends).collect(),
            config,
        }
    }

    /// If the FIB `folds`, most of its links do, and most of those for routed addresses too.
    pub fn fib(&self, folds: bool) -> Arc<Fib> {
        let (config, fabric, me) = (&self.config, self.config.fabric(), self.config.identity);
        let port = |port: Port| {
            let (switch, own) = fabric.cable(me, port);
            let links = self.outages.links(switch, own);
            let mac_at = |seat| mac(fabric.seated(switch, seat));
            let address_at = |seat| self.fabric_address(fabric.seated(switch, seat));
            let luck = |seat| (fabric.seated(switch, seat).0.0 + self.changes) % 7;
            let next = |seat| Adjacency {
                knows_lanes: true,
                ethernet: ethernet::header(mac_at(seat), mac_at(own), config.ethertype),
                mtu: MTUS[port],
                folding: (folds && luck(seat) > 0).then(|| Folding {
                    to: address_at(seat),
                    from: address_at(own),
                    routed: luck(seat) > 1,
                    udp: luck(seat) != 2,
                }),
            };
            PortAdjacencies {
                by_seat: fabric
                    .seats()
                    .map(|seat| links.contains(seat).then(|| next(seat)))
                    .collect(),
                senders: links
                    .iter()
                    .flat_map(|seat| {
                        let server = fabric.seated(switch, seat).0;
                        [mac_at(seat), address_at(seat).mac()]
                            .map(|it| (sender_key(it), Sender { seat, server }))
                    })
                    .collect(),
            }
        };
        Arc::new(Fib {
            router: self.router.with_routing(config.routing),
            position: self.router.position(me),
            routes: Arc::new(self.route_table()),
            outages: self.outages.clone(),
            restarting: Default::default(),
            is_starting: false,
            ports: Port::BOTH.map(port),
        })
    }

    /// A prefix gets one holder, a few, or more than the programs choose among, in any state.
    pub fn change_routes(&mut self, rng: &mut Rng) {
        use HolderState::{Drained, Unreachable, Up};
        self.held.clear();
        self.changes += 1;
        for prefix in PREFIXES.map(|text| text.parse::<IpNet>().unwrap()) {
            let (servers, may_differ) = match rng.u8(..8) {
                0 | 1 => continue,
                2 | 3 => (vec![self.config.identity], false),
                4 | 5 => (self.favourites[..rng.usize(1..5)].to_vec(), true),
                6 => (vec![self.favourites[rng.usize(..3)]], true),
                _ => (self.favourites[..rng.usize(14..20)].to_vec(), false),
            };
            for server in servers {
                let state = rng.choice([Up, Up, Up, Drained, Unreachable]);
                let holder = Holder {
                    server,
                    learnt: Learnt::Configured,
                    state: state.filter(|_| may_differ).unwrap_or(Up),
                    forwards: true,
                    distance: Some(if may_differ { rng.u32(1..3) } else { 1 }),
                };
                self.held.push((prefix, holder));
            }
        }
    }

    /// Whether a packet's destination has no reachable holder, or more than the programs choose
    /// among for such a packet.
    pub fn has_unlisted_holders(&self, packet: &[u8]) -> bool {
        let table = self.route_table();
        Packet::parse(packet).is_some_and(|packet| {
            let most = if packet.may_hide_its_flow() { 1 } else { 16 };
            let entry = table.route_to(packet.destination);
            entry.is_some_and(|entry| !(1..=most).contains(&entry.nearest.len()))
        })
    }

    /// Whether a folded frame's tags name a server at each end, and on its first hop its sender.
    pub fn names_both_ends(&self, frame: &FoldedView) -> bool {
        let (table, FoldedView { fields, packet, .. }) = (self.route_table(), frame);
        let is_sender = |server| {
            Port::BOTH
                .into_iter()
                .any(|port| self.fabric_address((server, port)) == frame.sender)
        };
        let source = table.tagged(packet.source, fields.tags.source);
        source.is_some_and(|server| fields.hops > 1 || is_sender(server))
            && table
                .tagged(packet.destination, fields.tags.destination)
                .is_some()
    }

    fn fabric_address(&self, nic: (Server, Port)) -> FabricAddress {
        FabricAddress::of(mac(nic), self.config.ethertype)
    }

    fn route_table(&self) -> RouteTable {
        RouteTable::new(self.config.addressing, self.held.clone())
    }

    pub fn repair_all(&mut self) {
        self.outages = Outages::none(self.config.fabric());
    }

    /// Fills the fabric to some point past this server, often close to a server that packets go to.
    /// Some servers may be retired, and some new.
    pub fn change_members(&mut self, rng: &mut Rng) {
        let (fabric, me) = (self.config.fabric(), self.config.identity);
        let mut any = || {
            let near = fabric.rank(self.server(rng)) + rng.u32(..3);
            let filled = near.clamp(fabric.rank(me).max(1), fabric.server_count() - 1) + 1;
            let members = Membership::first(fabric, filled).unwrap();
            let retired = (0..rng.u32(..4)).map(|_| self.server(rng));
            let retired = retired.filter(|&server| server != me && members.contains(server));
            members.without(&Vec::from_iter(retired)).unwrap_or(members)
        };
        let (established, other) = (any(), any());
        let members = if rng.bool() {
            established.union(&other)
        } else {
            established.clone()
        };
        self.outages.set_members(members, established);
    }

    /// Breaks, drains and repairs a few things on the paths that packets take.
    pub fn change_faults(&mut self, rng: &mut Rng) {
        let (fabric, me) = (self.config.fabric(), self.config.identity);
        for _ in 0..rng.u32(1..10) {
            let path = self.router.path(me, self.server(rng), rng.u32(..));
            let path: Vec<_> = path.map(|hop| hop.server).collect();
            let (server, port) = (rng.choice(path).unwrap_or(me), Port::BOTH[rng.usize(..2)]);
            let ((switch, seat), old) = (fabric.cable(server, port), self.outages.clone());
            let some: SeatSet = fabric.seats().filter(|_| rng.bool()).collect();
            let outages = &mut self.outages;
            match rng.u8(..6) {
                0 => outages.cut(server, port),
                1 => Port::BOTH
                    .into_iter()
                    .for_each(|port| outages.cut(server, port)),
                2 => outages.set_seat(switch, seat, some | SeatSet::only(seat)),
                3 => outages.set_drained(server, !old.is_drained(server)),
                _ => old
                    .damaged()
                    .take(2)
                    .for_each(|switch| outages.set_switch(switch, [])),
            }
        }
    }

    pub fn cut_cables(&mut self, count: usize, rng: &mut Rng) {
        for _ in 0..count {
            let server = Server(rng.u32(..self.config.fabric().server_count()));
            self.outages.cut(server, Port::Left);
        }
    }

    /// One packet from the host or from a neighbour, which may be in two fragments.
    pub fn inputs(&self, rng: &mut Rng) -> Vec<Input> {
        let me = self.config.identity;
        let destination = if rng.u8(..3) == 0 {
            me
        } else {
            self.server(rng)
        };
        match rng.u8(..5) {
            0 => self.packets(me, self.server(rng), rng),
            1 | 2 => self.long_frame(destination, rng).into_iter().collect(),
            _ => self.folded_frames(destination, rng).unwrap_or_default(),
        }
    }

    /// A folded frame in transit from a neighbour, with a UDP datagram of this payload.
    pub fn udp_in_transit(&self, ipv6: bool, payload: &[u8], rng: &mut Rng) -> Option<Input> {
        let (port, neighbor) = self.neighbor(rng)?;
        let [from, to] = [neighbor.0, self.server(rng)].map(|server| {
            let mut own = self.config.addressing.addresses(server);
            own.find(|address| address.is_ipv6() == ipv6)
                .unwrap()
                .to_string()
        });
        let packet = ip::samples::packet(&from, &to, UDP, &transport(UDP, payload, rng));
        let own = self.fabric_address((self.config.identity, port));
        let fields = Fields {
            hops: 1,
            ..Fields::default()
        };
        let header = fold::header(own, self.fabric_address(neighbor), kind_of(&packet), fields);
        Some(Input {
            port: Some(port),
            frame: [&header, &packet[..]].concat(),
            ..Input::default()
        })
    }

    /// A random server, which is usually one of the favourites.
    fn server(&self, rng: &mut Rng) -> Server {
        match rng.u8(..4) {
            0 => Server(rng.u32(..self.config.fabric().server_count())),
            1 => self.favourites[rng.usize(..3)],
            _ => self.favourites[rng.usize(..self.favourites.len())],
        }
    }

    /// One of this server's ports, and a neighbour's NIC there. `None` if the port that was drawn
    /// has no neighbour left.
    fn neighbor(&self, rng: &mut Rng) -> Option<(Port, (Server, Port))> {
        let (fabric, port) = (self.config.fabric(), Port::BOTH[rng.usize(..2)]);
        let (switch, own) = fabric.cable(self.config.identity, port);
        let links: Vec<_> = self.outages.links(switch, own).iter().collect();
        Some((port, fabric.seated(switch, rng.choice(links)?)))
    }

    /// The folded frames of a random packet for `destination`, which are sometimes damaged.
    fn folded_frames(&self, destination: Server, rng: &mut Rng) -> Option<Vec<Input>> {
        let (port, mut neighbor) = self.neighbor(rng)?;
        let hops = rng.choice([1, 1, 1, 2, 3, 9, 14, 15])?;
        let source = if hops == 1 && rng.u8(..8) > 0 {
            neighbor.0
        } else {
            self.server(rng)
        };
        if rng.u8(..40) == 0 {
            neighbor.0 = self.server(rng);
        }
        let mut tag = |server| {
            let any = rng.u8(..fold::TAGS as u8);
            rng.choice([0, 0, fold::tag(server), fold::tag(server), any])
        };
        let tags = Tags {
            source: tag(source)?,
            destination: tag(destination)?,
        };
        let colour = rng.choice([Colour::default(), Colour::default().other()])?;
        let [to, from] = [(self.config.identity, port), neighbor].map(|it| self.fabric_address(it));
        let steering = steering(rng);
        let header = fold::header(
            to,
            from,
            Kind::IPV4,
            Fields {
                hops,
                colour,
                tags,
                steering,
            },
        );
        let mut inputs = self.packets(source, destination, rng);
        for input in &mut inputs {
            input.port = Some(port);
            input.frame[..12].copy_from_slice(&header[..12]);
        }
        if let [
            Input {
                frame,
                segment_size: 0,
                ..
            },
        ] = &mut inputs[..]
            && rng.u8(..5) == 0
        {
            frame.resize(frame.len() + rng.usize(1..30), 0xa5);
        }
        Some(inputs)
    }

    /// A random packet as the host would send it: whole, in two fragments, or with GSO.
    fn packets(&self, from: Server, to: Server, rng: &mut Rng) -> Vec<Input> {
        let from_host = |packet: Vec<u8>, kind| Input {
            frame: [
                &ethernet::header(Mac::zero(), Mac::zero(), fold::ethertype(kind)),
                &packet[..],
            ]
            .concat(),
            ..Input::default()
        };
        let ipv6 = rng.bool();
        let kind = if ipv6 { Kind::IPV6 } else { Kind::IPV4 };
        if rng.u8(..4) > 0 {
            let packets = self.datagram(from, to, ipv6, rng).into_iter();
            return packets.map(|packet| from_host(packet, kind)).collect();
        }
        let [from, to] = [from, to].map(|server| self.address(server, ipv6, rng).to_string());
        let (packet, segment_size, offload) = large_packet(&from, &to, rng);
        vec![Input {
            segment_size,
            offload,
            ..from_host(packet, kind)
        }]
    }

    /// A random frame with the long header for `destination`, which is sometimes damaged.
    fn long_frame(&self, destination: Server, rng: &mut Rng) -> Option<Input> {
        let (fabric, me, source) = (self.config.fabric(), self.config.identity, self.server(rng));
        let (port, neighbor) = self.neighbor(rng)?;
        let (mut to, mut from) = (mac((me, port)), mac(neighbor));
        let packet = self.datagram(source, destination, rng.bool(), rng).pop()?;
        let kind = kind_of(&packet);
        let mut header = Header::new(kind, source, destination, rng.u32(..), packet.len() as u16);
        header.hops = rng.choice([0, 1, 1, 2, 3, 9, 31, 32, 32, 39, 40, 63, 64, 65])?;
        header.steering = steering(rng);
        let outside = Server(rng.choice([fabric.server_count(), u32::MAX])?);
        match rng.u8(..50) {
            0 => to = Mac::broadcast(),
            1 => from = mac((self.server(rng), port)),
            2 => header.kind = Kind(rng.u8(..Kind::FIRST_CONTROL.0)),
            3 => header.source = outside,
            4 => header.destination = outside,
            5 => header.length = rng.u16(..=header.length),
            _ => {}
        }
        let ethernet = ethernet::header(to, from, self.config.ethertype);
        let mut frame = [&ethernet[..], &header.to_bytes(), &packet].concat();
        match rng.u8(..40) {
            0 => frame[ethernet::LEN] = rng.u8(..),
            // The flags, of which a forwarder reads the colour, and then writes its own.
            1 => frame[ethernet::LEN + 2] = rng.u8(..),
            2 => frame.truncate(rng.usize(ethernet::LEN..frame.len())),
            3..8 => frame.resize(frame.len() + rng.usize(1..30), 0xa5),
            _ => {}
        }
        Some(Input {
            port: Some(port),
            frame,
            ..Input::default()
        })
    }

    /// An address that is usually the server's own.
    fn address(&self, server: Server, ipv6: bool, rng: &mut Rng) -> IpAddr {
        let server = if rng.u8(..20) == 0 {
            self.server(rng)
        } else {
            server
        };
        let mut own = self.config.addressing.addresses(server);
        let own = own
            .find(|address| address.is_ipv6() == ipv6)
            .filter(|_| rng.u8(..5) > 0);
        own.unwrap_or_else(|| {
            OTHER_ADDRESSES[usize::from(ipv6)][rng.usize(..8)]
                .parse()
                .unwrap()
        })
    }

    /// A random IP packet, which is sometimes damaged, or two fragments of one.
    fn datagram(&self, from: Server, to: Server, ipv6: bool, rng: &mut Rng) -> Vec<Vec<u8>> {
        let [from, to] = [from, to].map(|server| self.address(server, ipv6, rng).to_string());
        let icmp = if ipv6 { ICMPV6 } else { ICMP };
        let protocol = rng
            .choice([
                TCP,
                TCP,
                UDP,
                UDP,
                SCTP,
                icmp,
                GRE,
                IPV6_DESTINATION_OPTIONS,
            ])
            .unwrap();
        let length = match rng.u8(..10) {
            0 => rng.usize(..8),
            1 => rng.usize(1340..1480),
            _ => rng.usize(8..100),
        };
        let mut body: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
        if protocol == IPV6_DESTINATION_OPTIONS {
            body.splice(..0, [UDP, 0, 1, 4, 0, 0, 0, 0]);
        } else if protocol == icmp {
            // "Too big", about a packet to an address that may be behind the sender.
            let about = OTHER_ADDRESSES[usize::from(ipv6)][rng.usize(..3)];
            let start = [if ipv6 { 2 } else { 3 }, 0, 0, 0, 0, 0, 5, 0];
            body = [&start[..], &ip::samples::packet(&to, about, UDP, &[])].concat();
        }
        let mut packet = ip::samples::packet(&from, &to, protocol, &body);
        match rng.u8(..20) {
            0 => packet[0] = rng.u8(..),
            // A test run takes no frame that is shorter than its IP header.
            1 => packet.truncate(rng.usize(packet.len() - body.len()..=packet.len())),
            2..5 if body.len() >= 8 => {
                let id = rng.u16(..);
                return [true, false]
                    .map(|first| fragment(&packet, id, first))
                    .into();
            }
            _ => {}
        }
        vec![packet]
    }
}

/// TCP or UDP, perhaps in a tunnel, with the size of its segments and its offload header. The size
/// is 0 for a tunnel's packet that is not to be cut up.
fn large_packet(from: &str, to: &str, rng: &mut Rng) -> (Vec<u8>, u32, VirtioNetHeader) {
    // The protocol of each tunnel, and the length of its headers: VXLAN, Geneve, GRE and IP in IP.
    let tunnel = rng
        .choice([
            None,
            None,
            None,
            Some((UDP, 30)),
            Some((UDP, 86)),
            Some((GRE, 4)),
            Some((4, 0)),
        ])
        .unwrap();
    let inner_ends = [("192.168.0.1", "192.168.0.2"), ("fd00::1", "fd00::2")];
    let ends = tunnel.and(rng.choice(inner_ends)).unwrap_or((from, to));
    let has_gso = tunnel.is_none() || rng.u8(..3) > 0;
    let length = if has_gso {
        rng.usize(1..2800)
    } else {
        rng.usize(..200)
    };
    let payload: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
    let protocol = rng.choice([TCP, UDP]).unwrap();
    let mut packet = ip::samples::packet(
        ends.0,
        ends.1,
        protocol,
        &transport(protocol, &payload, rng),
    );
    let size = if rng.bool() {
        rng.usize(400..1200)
    } else {
        rng.usize(1200..1460)
    };
    let mut offload = VirtioNetHeader::delegate(&mut packet, size).unwrap();
    if let Some((protocol, headers_len)) = tunnel {
        let inner_len = packet.len();
        packet = ip::samples::packet(from, to, protocol, &[vec![0; headers_len], packet].concat());
        offload = offload.shifted((packet.len() - inner_len) as i16);
    }
    if has_gso {
        (packet, size as u32, offload)
    } else {
        (packet, 0, VirtioNetHeader::default())
    }
}

/// A TCP segment or a UDP datagram between random ports, without a checksum.
fn transport(protocol: u8, payload: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut header = vec![
        0;
        if protocol == TCP {
            4 * rng.usize(5..16)
        } else {
            8
        }
    ];
    rng.fill(&mut header[..4]);
    if protocol == TCP {
        header[12] = (header.len() as u8 / 4) << 4;
    } else {
        ip::put16(&mut header, 4, 8 + payload.len() as u16);
    }
    [&header, payload].concat()
}

fn kind_of(packet: &[u8]) -> Kind {
    if packet[0] >> 4 == 4 {
        Kind::IPV4
    } else {
        Kind::IPV6
    }
}

/// The packet, marked as the first or the last fragment of a datagram.
fn fragment(packet: &[u8], id: u16, first: bool) -> Vec<u8> {
    let (mut packet, [high, low]) = (packet.to_vec(), id.to_be_bytes());
    if packet[0] >> 4 == 4 {
        let place = if first { [0x20, 0] } else { [0, 9] };
        packet[4..8].copy_from_slice(&[high, low, place[0], place[1]]);
    } else {
        let next = std::mem::replace(&mut packet[6], IPV6_FRAGMENT);
        let place = if first { 1 } else { 9 << 3 };
        packet.splice(40..40, [next, 0, 0, place, 7, 7, high, low]);
        let payload = packet.len() as u16 - 40;
        ip::put16(&mut packet, 4, payload);
    }
    packet
}

fn mac((server, port): (Server, Port)) -> Mac {
    let [a, b, c, d] = server.0.to_be_bytes();
    Mac::new(2, a, b, c, d, port.index() as u8)
}

/// Most frames are not steered. Of the others, most have one of the first lanes, which every pair has.
fn steering(rng: &mut Rng) -> Steering {
    Steering::from_bits(match rng.u8(..10) {
        0 => rng.u8(..),
        1 | 2 => rng.u8(..) & 0x13,
        _ => 0,
    })
}
