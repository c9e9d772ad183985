//! Raw frames, sent and seen by the test itself on a device of its lab.

use std::io::Read;
use std::time::{Duration, Instant};

use dpillar_lab::wiring::{self, nic_index, switch_port_index};
use dpillar_lab::{Lab, Place, WAIT_TIMEOUT};
use dpillar_sys::packet::bind;
use dpillar_topology::{Port, Server};
use dpillar_wire::fold::IPV4_ETHERTYPE;
use dpillar_wire::{DEFAULT_ETHERTYPE, Header, Kind, ethernet, ip};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

pub struct Tap(Socket);

impl Tap {
    /// What this sends goes to the switch.
    pub fn nic(lab: &Lab, server: Server, port: Port) -> Self {
        Self::open(lab, server.into(), nic_index(port), DEFAULT_ETHERTYPE)
    }

    /// The same for folded frames of IPv4.
    pub fn nic_for_ipv4(lab: &Lab, server: Server, port: Port) -> Self {
        Self::open(lab, server.into(), nic_index(port), IPV4_ETHERTYPE)
    }

    /// What this sends arrives at the NIC, whatever the switch would have done with it.
    pub fn switch_port(lab: &Lab, server: Server, port: Port) -> Self {
        Self::open(
            lab,
            Place::Switches,
            switch_port_index(server, port),
            DEFAULT_ETHERTYPE,
        )
    }

    fn open(lab: &Lab, place: Place, index: u32, ethertype: u16) -> Self {
        let open = || Socket::new(Domain::PACKET, Type::RAW, None);
        let socket = lab.within(place, open).unwrap().unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
        let wait = Some(Duration::from_millis(10));
        socket.set_read_timeout(wait).unwrap();
        bind(&socket, index, ethertype).unwrap();
        Self(socket)
    }

    /// A veth refuses a frame while its peer's receive queue is full. Under XDP that queue holds
    /// only 256 frames, so a flood fills it whenever the kernel is late to poll. This waits for
    /// room.
    pub fn send(&self, frame: &[u8]) {
        let start = Instant::now();
        while let Err(error) = self.try_send(frame) {
            let is_full = error.raw_os_error() == Some(libc::ENOBUFS);
            assert!(is_full && start.elapsed() < WAIT_TIMEOUT, "{error}");
            std::thread::yield_now();
        }
    }

    pub fn try_send(&self, frame: &[u8]) -> std::io::Result<usize> {
        self.0.send(frame)
    }

    /// `None` after a short silence.
    pub fn receive(&self) -> Option<Vec<u8>> {
        let mut buffer = [0; 2048];
        let length = (&self.0).read(&mut buffer).ok()?;
        Some(buffer[..length].to_vec())
    }

    pub fn received(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.receive()).collect()
    }
}

/// The address that the lab gives a NIC.
pub fn mac(server: Server, port: Port) -> [u8; 6] {
    wiring::mac(server, port).octets()
}

pub fn is_data(frame: &[u8]) -> bool {
    !Kind(frame[ethernet::LEN + 1]).is_control()
}

/// A data frame in parts, for a test to spoil.
#[derive(Clone)]
pub struct Data {
    pub to: [u8; 6],
    pub from: [u8; 6],
    pub header: Header,
    pub packet: Vec<u8>,
}

impl Data {
    /// A datagram, as server 1 sends it to the right NIC of server 0.
    pub fn new(from: &str, to: &str) -> Self {
        let mut packet = vec![0; 32];
        let [source, destination] = [from, to].map(|address| address.parse().unwrap());
        ip::write_header(&mut packet, source, destination, ip::UDP).unwrap();
        packet[20..].copy_from_slice(b"\0\x09\0\x09\0\x0c\0\0ping");
        Self {
            to: mac(Server(0), Port::Right),
            from: mac(Server(1), Port::Left),
            header: Header::new(Kind::IPV4, Server(1), Server(0), 0, packet.len() as u16),
            packet,
        }
    }

    pub fn valid() -> Self {
        Self::new("10.77.0.2", "10.77.0.1")
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Vec<u8> {
        change(&mut self);
        self.bytes()
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (ethertype, header) = (DEFAULT_ETHERTYPE.to_be_bytes(), self.header.to_bytes());
        [&self.to[..], &self.from, &ethertype, &header, &self.packet].concat()
    }
}
