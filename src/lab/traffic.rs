//! Ordinary IP traffic between a lab's servers, checked on arrival.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use pnet::packet::icmp::{IcmpTypes, echo_request::MutableEchoRequestPacket};
use pnet::packet::icmpv6::Icmpv6Types;
use socket2::{Domain, Protocol, Socket, Type};

use super::{Lab, PATIENCE, wait_for};
use crate::routing::{Hop, Router, Routing};
use crate::topology::Server;
use crate::wire::{flow_hash, ip};

/// How long a reply or a last datagram may take before it counts as lost.
const GRACE: Duration = Duration::from_secs(2);

/// The two ends of some traffic.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub from: Server,
    pub to: Server,
    pub ipv6: bool,
}

/// Sends ICMP echo requests from one server.
pub struct Pinger {
    socket: UdpSocket,
    ipv6: bool,
    sequence: u16,
}

/// A TCP connection, which can carry several transfers.
pub struct Connection {
    sender: TcpStream,
    receiver: TcpStream,
}

/// Numbered UDP datagrams, 1,000 a second.
pub struct Stream {
    ends: Ends,
    pub flow: u32,
    shared: Arc<Progress>,
    threads: Option<(JoinHandle<()>, JoinHandle<Arrivals>)>,
}

#[derive(Default)]
struct Progress {
    sent: AtomicU64,
    /// One more than the highest number that has arrived.
    reached: AtomicU64,
    stop: AtomicBool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Arrivals {
    pub received: u64,
    pub lost: u64,
    pub reordered: u64,
    pub corrupt: u64,
    /// The longest time between two arrivals with a loss between them.
    pub gap: Duration,
}

impl Ends {
    pub fn new(from: Server, to: Server) -> Self {
        let ipv6 = false;
        Self { from, to, ipv6 }
    }
}

impl Lab {
    pub fn address(&self, server: Server, ipv6: bool) -> IpAddr {
        let mut addresses = self.addressing().addresses(server);
        let found = addresses.find(|address| address.is_ipv6() == ipv6);
        found.expect("the default prefixes hold any lab")
    }

    pub fn udp(&self, server: Server, ipv6: bool) -> Result<UdpSocket> {
        let address = (self.address(server, ipv6), 0);
        Ok(self.within(server.into(), || UdpSocket::bind(address))??)
    }

    /// Pings between all ordered pairs of these servers, one at a time. Returns the round trips.
    pub fn ping_all(&self, servers: &[Server], ipv6: bool) -> Result<Vec<Duration>> {
        let mut times = Vec::new();
        for &from in servers {
            let mut pinger = Pinger::new(self, from, ipv6)?;
            for &to in servers.iter().filter(|&&to| to != from) {
                let [a, b] = [from, to].map(|server| self.fabric.name(server));
                let time = pinger.ping(self.address(to, ipv6), GRACE)?;
                times.push(time.with_context(|| format!("{a} got no reply from {b}"))?);
            }
        }
        Ok(times)
    }
}

impl Pinger {
    pub fn new(lab: &Lab, from: Server, ipv6: bool) -> Result<Self> {
        let kinds = [
            (Domain::IPV4, Protocol::ICMPV4),
            (Domain::IPV6, Protocol::ICMPV6),
        ];
        let (domain, protocol) = kinds[usize::from(ipv6)];
        let socket = lab.within(from.into(), || {
            Socket::new(domain, Type::RAW, Some(protocol))
        })??;
        Ok(Self {
            socket: socket.into(),
            ipv6,
            sequence: fastrand::u16(..),
        })
    }

    /// `None` if no reply comes within `wait`.
    pub fn ping(&mut self, to: IpAddr, wait: Duration) -> Result<Option<Duration>> {
        self.sequence = self.sequence.wrapping_add(1);
        let (mut request, mut reply) = ([0; 64], [0; 128]);
        let mut echo = MutableEchoRequestPacket::new(&mut request).context("no room")?;
        echo.set_sequence_number(self.sequence);
        let (asking, answering, start) = match self.ipv6 {
            true => (Icmpv6Types::EchoRequest.0, Icmpv6Types::EchoReply.0, 0),
            false => (IcmpTypes::EchoRequest.0, IcmpTypes::EchoReply.0, 20),
        };
        request[0] = asking;
        let checksum = pnet::util::checksum(&request, 1);
        ip::put16(&mut request, 2, checksum);
        self.socket.set_read_timeout(Some(wait))?;
        let sent = Instant::now();
        self.socket.send_to(&request, (to, 0))?;
        while let Ok((_, from)) = self.socket.recv_from(&mut reply)
            && sent.elapsed() < wait
        {
            if (from.ip(), reply[start]) == (to, answering)
                && reply[start + 4..][..60] == request[4..]
            {
                return Ok(Some(sent.elapsed()));
            }
        }
        Ok(None)
    }
}

impl Connection {
    pub fn open(lab: &Lab, ends: Ends) -> Result<Self> {
        let address = (lab.address(ends.to, ends.ipv6), 0);
        let listener = lab.within(ends.to.into(), || TcpListener::bind(address))??;
        let address: SocketAddr = listener.local_addr()?;
        let connect = || TcpStream::connect_timeout(&address, PATIENCE);
        let sender = lab.within(ends.from.into(), connect)??;
        Self::between(sender, &listener)
    }

    /// `sender` has just connected to `listener`.
    pub fn between(sender: TcpStream, listener: &TcpListener) -> Result<Self> {
        // The handshake's last packet can be lost for good.
        socket2::SockRef::from(listener).set_read_timeout(Some(PATIENCE))?;
        let receiver = listener.accept()?.0;
        sender.set_write_timeout(Some(PATIENCE))?;
        receiver.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { sender, receiver })
    }

    /// Sends random bytes for as long as `more` says, given how many have gone, and compares the
    /// two ends' hashes. Returns the count.
    pub fn transfer(self, mut more: impl FnMut(u64) -> bool + Send) -> Result<u64> {
        const CHUNK: usize = 1 << 17;
        let mut noise = vec![0; 2 * CHUNK];
        fastrand::fill(&mut noise);
        let send = || -> io::Result<_> {
            let mut hasher = blake3::Hasher::new();
            while more(hasher.count()) {
                let chunk = &noise[fastrand::usize(..CHUNK)..][..CHUNK];
                hasher.update(chunk);
                (&self.sender).write_all(chunk)?;
            }
            self.sender.shutdown(Shutdown::Write).map(|()| hasher)
        };
        let (mut arrived, mut buffer) = (blake3::Hasher::new(), vec![0; CHUNK]);
        let sent = thread::scope(|scope| -> Result<_> {
            let sending = scope.spawn(send);
            while let length @ 1.. = (&self.receiver)
                .read(&mut buffer)
                .context("the transfer stalled")?
            {
                arrived.update(&buffer[..length]);
            }
            Ok(sending.join().map_err(|_| anyhow!("the sender failed"))??)
        })?;
        ensure!(sent.finalize() == arrived.finalize(), Corrupt);
        Ok(arrived.count())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the bytes that arrived are not those that were sent")]
pub struct Corrupt;

impl Stream {
    /// Returns once it is flowing. A datagram has `size` bytes, 8 at least.
    pub fn start(lab: &Lab, ends: Ends, size: usize) -> Result<Self> {
        let (sender, receiver) = (lab.udp(ends.from, ends.ipv6)?, lab.udp(ends.to, ends.ipv6)?);
        let (from, to) = (sender.local_addr()?, receiver.local_addr()?);
        socket2::SockRef::from(&receiver).set_recv_buffer_size(4 << 20)?;
        receiver.set_read_timeout(Some(Duration::from_millis(20)))?;
        let shared = Arc::new(Progress::default());
        let [ours, theirs] = [shared.clone(), shared.clone()];
        let stream = Self {
            ends,
            flow: flow_hash(from.ip(), to.ip(), ip::UDP, (from.port(), to.port())),
            threads: Some((
                thread::spawn(move || ours.send(&sender, to, size)),
                thread::spawn(move || theirs.receive(&receiver, size)),
            )),
            shared,
        };
        stream.wait_flowing().map(|()| stream)
    }

    /// The hops that it takes in a healthy fabric.
    pub fn path(&self, lab: &Lab, routing: Routing) -> Vec<Hop> {
        let router = Router::new(lab.fabric, routing);
        router
            .path(self.ends.from, self.ends.to, self.flow)
            .collect()
    }

    /// Waits for the arrival of a datagram that is sent 50 from now, or of a later one.
    pub fn wait_flowing(&self) -> Result<()> {
        let goal = self.shared.sent.load(SeqCst) + 50;
        let reached = || Ok((self.shared.reached.load(SeqCst) > goal).then_some(()));
        wait_for("a stream's datagrams to arrive", reached)
    }

    /// What became of the datagrams up to the last that arrived, once they flow.
    pub fn finish(mut self) -> Result<Arrivals> {
        self.wait_flowing()?;
        self.halt().context("the stream's receiver failed")
    }

    fn halt(&mut self) -> Option<Arrivals> {
        self.shared.stop.store(true, SeqCst);
        let (sender, receiver) = self.threads.take()?;
        sender.join().and(receiver.join()).ok()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.halt();
    }
}

impl Progress {
    fn send(&self, socket: &UdpSocket, to: SocketAddr, size: usize) {
        /// Making up for a longer stall of this thread would overflow the host device's queue.
        const CATCH_UP: Duration = Duration::from_millis(100);
        let mut due = Instant::now();
        for number in (0..).take_while(|_| !self.stop.load(SeqCst)) {
            let now = Instant::now();
            thread::sleep(due.saturating_duration_since(now));
            due = due.max(now - CATCH_UP) + Duration::from_millis(1);
            let _ = socket.send_to(&datagram(number, size), to);
            self.sent.store(number + 1, SeqCst);
        }
    }

    fn receive(&self, socket: &UdpSocket, size: usize) -> Arrivals {
        let (mut arrivals, mut buffer) = (Arrivals::default(), vec![0; size + 1]);
        let (mut expected, mut last) = (0, Instant::now());
        loop {
            let length = match socket.recv(&mut buffer) {
                Ok(length) => length,
                Err(_) if self.stop.load(SeqCst) => break,
                Err(_) => continue,
            };
            let number = buffer
                .first_chunk()
                .map_or(0, |&bytes| u64::from_be_bytes(bytes));
            if buffer[..length] != datagram(number, size) {
                arrivals.corrupt += 1;
                continue;
            }
            let since = std::mem::replace(&mut last, Instant::now()).elapsed();
            if number > expected {
                arrivals.gap = arrivals.gap.max(since);
            }
            arrivals.received += 1;
            arrivals.reordered += u64::from(number < expected);
            expected = expected.max(number + 1);
            self.reached.store(expected, SeqCst);
        }
        arrivals.lost = expected.saturating_sub(arrivals.received);
        arrivals
    }
}

/// Its number, and then that number's hash.
fn datagram(number: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    let (head, rest) = bytes.split_at_mut(8);
    head.copy_from_slice(&number.to_be_bytes());
    blake3::Hasher::new().update(head).finalize_xof().fill(rest);
    bytes
}
