//! What a lab's switches see, independently of anything that the daemons count.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use dpillar_lab::{Lab, Place, WAIT_TIMEOUT, wiring};
use dpillar_topology::{Addressing, Port, Server};
use dpillar_wire::fold::{self, FabricAddress, FoldedView};
use dpillar_wire::ip::Packet;
use dpillar_wire::{DEFAULT_ETHERTYPE, FrameView, Mac, ethernet};
use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

/// The bytes of a packet that a [`DataFrame`] keeps: enough for its headers.
const KEPT_BYTES: usize = 128;

/// Every data frame that enters a switch.
pub struct Capture {
    socket: Socket,
    /// The lab's NICs, by their own addresses and by their fabric addresses.
    nics: BTreeMap<Mac, (Server, Port)>,
}

/// A data frame on one hop, folded or not.
#[derive(Debug)]
pub struct DataFrame {
    pub from: (Server, Port),
    pub to: (Server, Port),
    pub hops: u8,
    pub is_folded: bool,
    /// The length of the frame. A veth passes many segments as one.
    pub length: usize,
    head: Vec<u8>,
}

impl DataFrame {
    /// The IP packet, which may be cut short behind its headers.
    pub fn packet(&self) -> Packet<'_> {
        Packet::parse(&self.head).unwrap()
    }

    /// The servers that have the packet's source and destination addresses, in a lab that is
    /// addressed as by default.
    pub fn ends(&self, lab: &Lab) -> (Server, Server) {
        let addressing = Addressing::with_defaults(lab.fabric);
        let (packet, owner) = (self.packet(), |address| addressing.server(address).unwrap());
        (owner(packet.source), owner(packet.destination))
    }
}

impl Capture {
    pub fn start(lab: &Lab) -> Self {
        Self::open(lab, false)
    }

    /// Control frames and proofs too.
    pub fn with_control(lab: &Lab) -> Self {
        Self::open(lab, true)
    }

    fn open(lab: &Lab, with_control: bool) -> Self {
        let all = i32::from((libc::ETH_P_ALL as u16).to_be());
        let open = || Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(all.into()));
        let socket = lab.within(Place::Switches, open).unwrap().unwrap();
        let step = |code: u32, k, if_so, if_not| SockFilter::new(code as u16, if_so, if_not, k);
        let direction = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;
        let filter = [
            step(BPF_LD | BPF_ABS, direction, 0, 0),
            step(BPF_JMP | BPF_JEQ, libc::PACKET_OUTGOING.into(), 10, 0),
            step(BPF_LD | BPF_H | BPF_ABS, 12, 0, 0),
            step(BPF_JMP | BPF_JEQ, DEFAULT_ETHERTYPE.into(), 0, 2),
            // The long header.
            step(BPF_LD | BPF_B | BPF_ABS, 15, 0, 0),
            step(BPF_JMP | BPF_JGE, 16, 5, 4),
            // Folded.
            step(BPF_LD | BPF_B | BPF_ABS, 0, 0, 0),
            step(BPF_JMP | BPF_JEQ, fold::MARK.into(), 0, 4),
            step(BPF_LD | BPF_H | BPF_ABS, fold::FIELDS_AT as u32, 0, 0),
            step(BPF_JMP | BPF_JEQ, 0, 1, 0),
            // Data, control, and anything else.
            step(BPF_RET, u32::MAX, 0, 0),
            step(BPF_RET, if with_control { u32::MAX } else { 0 }, 0, 0),
            step(BPF_RET, 0, 0, 0),
        ];
        socket.attach_filter(&filter).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).unwrap();
        let addresses = |(server, port)| {
            let own = wiring::mac(server, port);
            [own, FabricAddress::of(own, DEFAULT_ETHERTYPE).mac()].map(|it| (it, (server, port)))
        };
        let nics = lab.members.cables().flat_map(addresses).collect();
        let capture = Self { socket, nics };
        // These came before the filter.
        capture.frames();
        capture
    }

    /// Those since the last call, whole.
    pub fn frames(&self) -> Vec<Vec<u8>> {
        let mut buffer = vec![0; 1 << 17];
        let next = || {
            (&self.socket)
                .read(&mut buffer)
                .ok()
                .map(|length| buffer[..length].to_vec())
        };
        std::iter::from_fn(next).collect()
    }

    /// The same, taken apart. There must be no control frame among them.
    pub fn data(&self) -> Vec<DataFrame> {
        let parse = |bytes: Vec<u8>| {
            let is_folded = fold::is_folded(&bytes);
            let (from, hops, packet) = if is_folded {
                let view = FoldedView::parse(&bytes).unwrap();
                (view.sender.mac(), view.fields.hops, view.packet.bytes)
            } else {
                let view = FrameView::parse(&bytes).unwrap();
                (view.sender(), view.header().hops, view.payload())
            };
            DataFrame {
                from: self.nics[&from],
                to: self.nics[&ethernet::parse(&bytes).unwrap().0],
                hops,
                is_folded,
                length: bytes.len(),
                head: packet[..packet.len().min(KEPT_BYTES)].into(),
            }
        };
        self.frames().into_iter().map(parse).collect()
    }
}

/// Sends one datagram for each pair, waits for it, and counts the switches that it crossed.
pub fn crossings(lab: &Lab, pairs: &[(Server, Server)]) -> BTreeMap<(Server, Server), usize> {
    let ends: BTreeSet<_> = pairs.iter().flat_map(|&(from, to)| [from, to]).collect();
    let socket = |server| (server, lab.udp(server, false).unwrap());
    let sockets: BTreeMap<_, _> = ends.into_iter().map(socket).collect();
    let (capture, mut counts) = (Capture::start(lab), BTreeMap::new());
    for (from, to) in pairs {
        let (sender, receiver) = (&sockets[from], &sockets[to]);
        receiver.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        sender
            .send_to(b"x", receiver.local_addr().unwrap())
            .unwrap();
        let arrival = receiver.recv_from(&mut [0; 8]);
        let arrival = arrival.unwrap_or_else(|_| panic!("nothing came from {from:?} to {to:?}"));
        assert_eq!(arrival, (1, sender.local_addr().unwrap()));
        for frame in capture.data() {
            *counts.entry(frame.ends(lab)).or_default() += 1;
        }
    }
    counts
}

/// Asserts that every pair that `works` leaves connected is delivered, on a shortest path.
#[track_caller]
pub fn assert_shortest_paths(lab: &Lab, works: impl Fn(Server, Port) -> bool) {
    let mut expected = BTreeMap::new();
    for from in lab.fabric.servers() {
        let others = super::distances(lab.fabric, from, &works).into_iter();
        expected.extend(
            others
                .filter(|&(to, _)| to != from)
                .map(|(to, hops)| ((from, to), hops)),
        );
    }
    let pairs: Vec<_> = expected.keys().copied().collect();
    assert!(!pairs.is_empty());
    assert_eq!(crossings(lab, &pairs), expected);
}
