//! Test traffic between a lab's servers: pings, TCP transfers and numbered UDP streams. All of it
//! goes through ordinary sockets, and is verified on arrival.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use dpillar_routing::{Hop, Router, Routing};
use dpillar_topology::Server;
use dpillar_wire::{flow_hash, ip};
use pnet::packet::Packet as _;
use pnet::packet::icmp::echo_request::MutableEchoRequestPacket;
use pnet::packet::icmp::{IcmpPacket, IcmpType, IcmpTypes};
use pnet::packet::icmpv6::Icmpv6Types;
use socket2::{Domain, Protocol, Socket, Type};

use super::{Lab, WAIT_TIMEOUT, wait_for};

/// How long [`Lab::ping_all`] waits for each reply.
const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// The size of a socket's receive buffer where no datagram may be lost in it.
pub(super) const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

/// The sender and the receiver of some traffic, and its IP version.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub from: Server,
    pub to: Server,
    pub ipv6: bool,
}

/// Sends ICMP echo requests from one server.
pub struct Pinger {
    /// A raw ICMP socket, converted only for the sake of `send_to` and `recv_from`.
    socket: UdpSocket,
    ipv6: bool,
    sequence: u16,
}

/// Both ends of a TCP connection, for one verified transfer.
pub struct TcpConnection {
    sender: TcpStream,
    receiver: TcpStream,
}

/// A stream of numbered UDP datagrams, 1,000 a second, with a thread at each end. It measures loss,
/// reordering and the length of an outage.
pub struct UdpStream {
    ends: Ends,
    /// The stream's flow hash, which selects its path.
    pub flow: u32,
    shared: Arc<StreamState>,
    /// The sending thread and the receiving thread. `None` once they have been joined.
    threads: Option<(JoinHandle<()>, JoinHandle<StreamStats>)>,
}

/// What a [`UdpStream`] shares with its two threads.
#[derive(Default)]
struct StreamState {
    /// How many datagrams have been sent.
    sent: AtomicU64,
    /// One more than the highest number that has arrived.
    reached: AtomicU64,
    stop: AtomicBool,
}

/// What became of a [`UdpStream`]'s datagrams.
#[derive(Clone, Copy, Debug, Default)]
pub struct StreamStats {
    pub received: u64,
    /// The datagrams that are missing before the highest number that arrived.
    pub lost: u64,
    pub reordered: u64,
    pub corrupt: u64,
    /// The longest outage: the longest time between two arrivals with a loss between them.
    pub gap: Duration,
}

impl Ends {
    /// The ends of IPv4 traffic.
    pub fn new(from: Server, to: Server) -> Self {
        Self {
            from,
            to,
            ipv6: false,
        }
    }
}

impl Lab {
    /// A server's IPv4 or IPv6 address in the fabric.
    pub fn address(&self, server: Server, ipv6: bool) -> IpAddr {
        let mut addresses = self.addressing().addresses(server);
        let found = addresses.find(|address| address.is_ipv6() == ipv6);
        found.expect("the default prefixes hold any lab")
    }

    /// A UDP socket on a server, bound to its fabric address and any free port.
    pub fn udp(&self, server: Server, ipv6: bool) -> Result<UdpSocket> {
        let address = (self.address(server, ipv6), 0);
        Ok(self.within(server.into(), || UdpSocket::bind(address))??)
    }

    /// Pings between all ordered pairs of these servers, one at a time, and returns the round-trip
    /// times. Fails if any ping goes unanswered.
    pub fn ping_all(&self, servers: &[Server], ipv6: bool) -> Result<Vec<Duration>> {
        let mut times = Vec::new();
        for &from in servers {
            let mut pinger = Pinger::new(self, from, ipv6)?;
            for &to in servers.iter().filter(|&&to| to != from) {
                let [a, b] = [from, to].map(|server| self.fabric.name(server));
                let time = pinger.ping(self.address(to, ipv6), PING_TIMEOUT)?;
                times.push(time.with_context(|| format!("{a} got no reply from {b}"))?);
            }
        }
        Ok(times)
    }
}

impl Pinger {
    pub fn new(lab: &Lab, from: Server, ipv6: bool) -> Result<Self> {
        let (domain, protocol) = if ipv6 {
            (Domain::IPV6, Protocol::ICMPV6)
        } else {
            (Domain::IPV4, Protocol::ICMPV4)
        };
        let socket = lab.within(from.into(), || {
            Socket::new(domain, Type::RAW, Some(protocol))
        })??;
        Ok(Self {
            socket: socket.into(),
            ipv6,
            sequence: fastrand::u16(..),
        })
    }

    /// Sends one echo request. Returns the round-trip time, or `None` if no reply comes within
    /// `wait`.
    pub fn ping(&mut self, to: IpAddr, wait: Duration) -> Result<Option<Duration>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request = [0; 64];
        let mut echo = MutableEchoRequestPacket::new(&mut request).context("no room")?;
        echo.set_sequence_number(self.sequence);
        let (request_type, reply_type) = if self.ipv6 {
            (Icmpv6Types::EchoRequest.0, Icmpv6Types::EchoReply.0)
        } else {
            (IcmpTypes::EchoRequest.0, IcmpTypes::EchoReply.0)
        };
        echo.set_icmp_type(IcmpType(request_type));
        echo.set_checksum(!ip::fold(ip::sum(echo.packet())));
        // A reply repeats all that follows the type, the code and the checksum.
        let echo = IcmpPacket::new(&request).context("no room")?;
        let mut packet = [0; 128];
        self.socket.set_read_timeout(Some(wait))?;
        let sent = Instant::now();
        self.socket.send_to(&request, (to, 0))?;
        while let Ok((length, from)) = self.socket.recv_from(&mut packet)
            && sent.elapsed() < wait
        {
            let reply = self.icmp_in(&packet[..length]).and_then(IcmpPacket::new);
            let is_reply = |reply: IcmpPacket| {
                reply.get_icmp_type().0 == reply_type && reply.payload() == echo.payload()
            };
            if from.ip() == to && reply.is_some_and(is_reply) {
                return Ok(Some(sent.elapsed()));
            }
        }
        Ok(None)
    }

    /// The ICMP message in what the socket has read, which for IPv4 begins with the IP header.
    fn icmp_in<'a>(&self, read: &'a [u8]) -> Option<&'a [u8]> {
        if self.ipv6 {
            return Some(read);
        }
        Some(ip::Packet::parse(read)?.transport())
    }
}

impl TcpConnection {
    pub fn open(lab: &Lab, ends: Ends) -> Result<Self> {
        let address = (lab.address(ends.to, ends.ipv6), 0);
        let listener = lab.within(ends.to.into(), || TcpListener::bind(address))??;
        let address: SocketAddr = listener.local_addr()?;
        let connect = || TcpStream::connect_timeout(&address, WAIT_TIMEOUT);
        let sender = lab.within(ends.from.into(), connect)??;
        Self::between(sender, &listener)
    }

    /// Accepts the connection that `sender` has just made to `listener`.
    pub fn between(sender: TcpStream, listener: &TcpListener) -> Result<Self> {
        // If the handshake's last packet is lost for good, `accept` must not wait for ever.
        socket2::SockRef::from(listener).set_read_timeout(Some(WAIT_TIMEOUT))?;
        let receiver = listener.accept()?.0;
        sender.set_write_timeout(Some(WAIT_TIMEOUT))?;
        receiver.set_read_timeout(Some(WAIT_TIMEOUT))?;
        Ok(Self { sender, receiver })
    }

    /// Sends random bytes, and compares the hashes of what was sent and what arrived. Returns the
    /// number of bytes.
    ///
    /// `more` is called before each chunk with the number of bytes sent so far, and ends the
    /// transfer by returning false.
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
        let mut arrived = blake3::Hasher::new();
        let mut buffer = vec![0; CHUNK];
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
        ensure!(
            sent.finalize() == arrived.finalize(),
            "the bytes that arrived are not those that were sent"
        );
        Ok(arrived.count())
    }
}

impl UdpStream {
    /// Starts a stream, and returns once its datagrams are arriving. Each has `size` bytes, which
    /// must be 8 at least.
    pub fn start(lab: &Lab, ends: Ends, size: usize) -> Result<Self> {
        let sender = lab.udp(ends.from, ends.ipv6)?;
        let receiver = lab.udp(ends.to, ends.ipv6)?;
        let from = sender.local_addr()?;
        let to = receiver.local_addr()?;
        socket2::SockRef::from(&receiver).set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        // The timeout lets the receiving thread notice that it is to stop.
        receiver.set_read_timeout(Some(Duration::from_millis(20)))?;
        let shared = Arc::new(StreamState::default());
        let sending = shared.clone();
        let receiving = shared.clone();
        let stream = Self {
            ends,
            flow: flow_hash(from.ip(), to.ip(), ip::UDP, (from.port(), to.port())),
            threads: Some((
                thread::spawn(move || sending.send(&sender, to, size)),
                thread::spawn(move || receiving.receive(&receiver, size)),
            )),
            shared,
        };
        stream.wait_flowing().map(|()| stream)
    }

    /// The hops that the stream takes in a healthy fabric.
    pub fn path(&self, lab: &Lab, routing: Routing) -> Vec<Hop> {
        let router = Router::new(lab.fabric, routing);
        router
            .path(self.ends.from, self.ends.to, self.flow)
            .collect()
    }

    /// Waits until the stream is getting through: until the 50th datagram from now, or a later one,
    /// has arrived.
    pub fn wait_flowing(&self) -> Result<()> {
        let goal = self.shared.sent.load(SeqCst) + 50;
        let reached = || Ok((self.shared.reached.load(SeqCst) > goal).then_some(()));
        wait_for("a stream's datagrams to arrive", reached)
    }

    /// Waits until the stream is getting through, and then stops it. The counts cover the datagrams
    /// up to the last that arrived.
    pub fn finish(mut self) -> Result<StreamStats> {
        self.wait_flowing()?;
        self.halt().context("the stream's receiver failed")
    }

    /// Stops and joins both threads. `None` if that was done before, or if one of them panicked.
    fn halt(&mut self) -> Option<StreamStats> {
        self.shared.stop.store(true, SeqCst);
        let (sender, receiver) = self.threads.take()?;
        sender.join().and(receiver.join()).ok()
    }
}

impl Drop for UdpStream {
    fn drop(&mut self) {
        self.halt();
    }
}

impl StreamState {
    /// The sending thread: one datagram a millisecond, until it is told to stop.
    fn send(&self, socket: &UdpSocket, to: SocketAddr, size: usize) {
        /// The most that the sender makes up for after a stall. A longer burst would overflow the
        /// host device's queue.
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

    /// The receiving thread. It ends once it has been told to stop and nothing more arrives.
    fn receive(&self, socket: &UdpSocket, size: usize) -> StreamStats {
        let mut stats = StreamStats::default();
        // The spare byte reveals a datagram that is too long.
        let mut buffer = vec![0; size + 1];
        let mut expected = 0;
        let mut last_arrival = Instant::now();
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
                stats.corrupt += 1;
                continue;
            }
            let since = std::mem::replace(&mut last_arrival, Instant::now()).elapsed();
            if number > expected {
                stats.gap = stats.gap.max(since);
            }
            stats.received += 1;
            stats.reordered += u64::from(number < expected);
            expected = expected.max(number + 1);
            self.reached.store(expected, SeqCst);
        }
        stats.lost = expected.saturating_sub(stats.received);
        stats
    }
}

/// A stream's datagram: its number, and then bytes derived from that number with BLAKE3, so that
/// the receiver can verify every byte.
fn datagram(number: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    let (head, rest) = bytes.split_at_mut(8);
    head.copy_from_slice(&number.to_be_bytes());
    blake3::Hasher::new().update(head).finalize_xof().fill(rest);
    bytes
}
