//! Frames for server 2, put on the cable to server 1 as if server 0 had sent them.
//!
//! They skip the first switch, which makes them cheaper to send than to forward.

use std::io::IoSlice;
use std::time::{Duration, Instant};

use dpillar::internals::lab::{Place, wiring};
use dpillar::internals::packet;
use dpillar::topology::{Port, Server};
use dpillar::wire::{DEFAULT_ETHERTYPE, Header, Kind};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use pnet::packet::ip::IpNextHeaderProtocols;
use pnet::packet::ipv4::{self, MutableIpv4Packet};
use socket2::{Domain, Socket, Type};

use crate::rig::{Rig, busy_seconds};
use crate::support::sh;

const WARM_UP: Duration = Duration::from_millis(200);
const ETHERNET: usize = 14;

pub struct Load {
    /// Bytes in a frame, without its check sequence.
    pub size: usize,
    /// Frames a second; `None` is as many as possible.
    pub rate: Option<f64>,
    /// How many times the kernel sends each. Only the daemon may be given copies: they share their
    /// bytes, which the kernel would have to copy before it could forward them.
    pub copies: usize,
    pub span: Duration,
}

/// Frames a second, and the share of the time that the forwarder's CPU was busy.
pub struct Rates {
    pub offered: f64,
    pub delivered: f64,
    pub busy: f64,
}

impl Load {
    pub fn flood(size: usize) -> Self {
        Self {
            size,
            rate: None,
            copies: 1,
            span: Duration::from_secs(1),
        }
    }

    /// Small frames at a rate that may be more than one CPU could make one by one.
    pub fn paced(rate: f64) -> Self {
        Self {
            rate: Some(rate),
            copies: 16,
            ..Self::flood(64)
        }
    }

    pub fn offer(&self, rig: &Rig) -> Rates {
        let (index, frame) = (self.outlet(rig), self.frame(rig));
        let generate = || {
            let mut cpus = CpuSet::new();
            cpus.set(0).unwrap();
            sched_setaffinity(Pid::from_raw(0), &cpus).unwrap();
            let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).unwrap();
            // A frame counts against this until the kernel forwards it, so its backlog stays in
            // the cache, which is when it is at its fastest.
            socket.set_send_buffer_size(400 << 10).unwrap();
            packet::bind(&socket, index, u16::from_be_bytes([frame[12], frame[13]])).unwrap();
            self.send(&socket, &frame, WARM_UP);
            let before = (rig.received(Server(2)), busy_seconds()[2], Instant::now());
            let offered = self.send(&socket, &frame, self.span);
            let (busy, seconds) = (
                busy_seconds()[2] - before.1,
                before.2.elapsed().as_secs_f64(),
            );
            Rates {
                offered: offered / seconds,
                delivered: (rig.received(Server(2)) - before.0) as f64 / seconds,
                busy: busy / seconds,
            }
        };
        rig.lab.within(Place::Switches, generate).unwrap()
    }

    /// Returns how many frames were offered, those that a full backlog refused included.
    fn send(&self, socket: &Socket, frame: &[u8], span: Duration) -> f64 {
        let (batch, start, mut offered) = ([IoSlice::new(frame); 64], Instant::now(), 0.0);
        while let Some(spent) = Some(start.elapsed()).filter(|spent| *spent < span) {
            if self
                .rate
                .is_none_or(|rate| offered < rate * spent.as_secs_f64())
            {
                let sent = packet::send_all(socket, &batch).unwrap_or(0);
                offered += ((sent + 1).min(batch.len()) * self.copies) as f64;
            }
        }
        offered
    }

    fn outlet(&self, rig: &Rig) -> u32 {
        const COPIER: u32 = 900;
        if self.copies == 1 {
            return wiring::switch_port_index(Server(1), Port::Left);
        }
        let mirrors = "action mirred egress mirror dev s1l ".repeat(self.copies - 1);
        let script = format!(
            "ip link del copier 2>/dev/null || true
             ip link add copier index {COPIER} up type veth; ip link set veth0 up; tc qdisc add dev copier clsact
             tc filter add dev copier egress u32 match u32 0 0 {mirrors} action mirred egress redirect dev s1l"
        );
        sh(&rig.lab, Place::Switches, &script);
        COPIER
    }

    fn frame(&self, rig: &Rig) -> Vec<u8> {
        let macs = [(1, Port::Left), (0, Port::Right)]
            .map(|(at, port)| wiring::mac(Server(at), port).octets());
        let mut frame = macs.concat();
        if rig.forwarder.is_kernel() {
            frame.extend(0x0800u16.to_be_bytes());
        } else {
            let length = (self.size - ETHERNET - dpillar::wire::HEADER_LEN) as u16;
            frame.extend(DEFAULT_ETHERTYPE.to_be_bytes());
            frame.extend(Header::new(Kind::IPV4, Server(0), Server(2), 7, length).to_bytes());
        }
        let start = frame.len();
        frame.resize(self.size, 0);
        let mut packet = MutableIpv4Packet::new(&mut frame[start..]).unwrap();
        packet.set_version(4);
        packet.set_header_length(5);
        packet.set_total_length((self.size - start) as u16);
        packet.set_ttl(64);
        packet.set_next_level_protocol(IpNextHeaderProtocols::Udp);
        packet.set_source([10, 77, 0, 1].into());
        packet.set_destination([10, 77, 0, 3].into());
        packet.set_checksum(ipv4::checksum(&packet.to_immutable()));
        frame
    }
}
