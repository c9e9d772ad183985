//! What a lab's switches see, independently of anything that the daemons count.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use dpillar_lab::{Lab, Place, WAIT_TIMEOUT};
use dpillar_topology::Server;
use dpillar_wire::{DEFAULT_ETHERTYPE, Header, ethernet};
use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

/// Every data frame that enters a switch.
pub struct Capture(Socket);

impl Capture {
    pub fn start(lab: &Lab) -> Self {
        Self::of_types_below(lab, 16)
    }

    /// Control frames too.
    pub fn with_control(lab: &Lab) -> Self {
        Self::of_types_below(lab, 256)
    }

    fn of_types_below(lab: &Lab, limit: u32) -> Self {
        let all = i32::from((libc::ETH_P_ALL as u16).to_be());
        let open = || Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(all.into()));
        let socket = lab.within(Place::Switches, open).unwrap().unwrap();
        let step = |code: u32, k, if_so, if_not| SockFilter::new(code as u16, if_so, if_not, k);
        let direction = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;
        let filter = [
            step(BPF_LD | BPF_ABS, direction, 0, 0),
            step(BPF_JMP | BPF_JEQ, libc::PACKET_OUTGOING.into(), 5, 0),
            step(BPF_LD | BPF_H | BPF_ABS, 12, 0, 0),
            step(BPF_JMP | BPF_JEQ, DEFAULT_ETHERTYPE.into(), 0, 3),
            step(BPF_LD | BPF_B | BPF_ABS, 15, 0, 0),
            step(BPF_JMP | BPF_JGE, limit, 1, 0),
            step(BPF_RET, u32::MAX, 0, 0),
            step(BPF_RET, 0, 0, 0),
        ];
        socket.attach_filter(&filter).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).unwrap();
        let capture = Self(socket);
        // These came before the filter.
        capture.frames();
        capture
    }

    /// Those since the last call, whole.
    pub fn frames(&self) -> Vec<Vec<u8>> {
        let mut buffer = vec![0; 1 << 16];
        let next = || {
            (&self.0)
                .read(&mut buffer)
                .ok()
                .map(|length| buffer[..length].to_vec())
        };
        std::iter::from_fn(next).collect()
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
        for frame in capture.frames() {
            let header = Header::parse(&frame[ethernet::LEN..]).unwrap().0;
            *counts
                .entry((header.source, header.destination))
                .or_default() += 1;
        }
    }
    counts
}

/// Asserts that every pair that `works` leaves connected is delivered, on a shortest path.
#[track_caller]
pub fn assert_shortest_paths(lab: &Lab, works: impl Fn(Server, dpillar_topology::Port) -> bool) {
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
