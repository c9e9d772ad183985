//! Large TCP flows between a lab's servers, which check every byte that they carry.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use dpillar_lab::Lab;
use dpillar_topology::Server;
use socket2::{Domain, SockRef, Socket, Type};

use crate::sh;

/// The stream repeats a pattern of this length. It is prime, and so a multiple of no packet's.
const PERIOD: usize = 251;
const CHUNK: usize = 512 * PERIOD;
/// No flow outlives a test that has forgotten it by more than this.
const LONGEST: Duration = Duration::from_secs(120);

/// One connection that sends as fast as it can, until it is dropped.
pub struct Bulk {
    pub from: SocketAddr,
    pub to: SocketAddr,
    ends: [TcpStream; 2],
    received: Arc<AtomicU64>,
    threads: Vec<JoinHandle<()>>,
}

impl Bulk {
    /// A flow over IPv4, with CUBIC.
    pub fn between(lab: &Lab, from: Server, to: Server) -> Self {
        Self::start(lab, [from, to], (lab.address(to, false), 0).into(), "cubic")
    }

    /// A flow to `address`, whose port is also that of the source unless it is 0.
    pub fn start(
        lab: &Lab,
        [from, to]: [Server; 2],
        address: SocketAddr,
        congestion: &str,
    ) -> Self {
        let listen = || TcpListener::bind(address).unwrap();
        let listener = lab.within(to.into(), listen).unwrap();
        let open = || Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
        let socket = lab.within(from.into(), open).unwrap();
        socket.set_tcp_congestion(congestion.as_bytes()).unwrap();
        if address.port() != 0 {
            socket
                .bind(&SocketAddr::new(lab.address(from, false), address.port()).into())
                .unwrap();
        }
        let to = listener.local_addr().unwrap();
        socket
            .connect_timeout(&to.into(), Duration::from_secs(20))
            .unwrap();
        let (receiver, from) = listener.accept().unwrap();
        let ends = [socket.into(), receiver];
        let [sender, receiver] = ends.each_ref().map(|it| it.try_clone().unwrap());
        let received = Arc::<AtomicU64>::default();
        let count = received.clone();
        let threads = vec![
            std::thread::spawn(move || send(sender)),
            std::thread::spawn(move || receive(receiver, &count)),
        ];
        Self {
            from,
            to,
            ends,
            received,
            threads,
        }
    }

    /// The bytes that have arrived.
    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// Waits until so many more bytes have arrived.
    #[track_caller]
    pub fn await_bytes(&self, bytes: u64) {
        let goal = self.received() + bytes;
        crate::eventually("a flow to carry more", || self.received() >= goal);
    }
}

impl Drop for Bulk {
    fn drop(&mut self) {
        for end in &self.ends {
            // What is still in the buffers must not take the next flow's capacity.
            SockRef::from(end).set_linger(Some(Duration::ZERO)).unwrap();
            let _ = end.shutdown(Shutdown::Both);
        }
        let is_whole = self.threads.drain(..).all(|it| it.join().is_ok());
        assert!(
            is_whole || std::thread::panicking(),
            "a flow's bytes were changed"
        );
    }
}

/// How many TCP segments a server has received out of order, whether for a loss or for reordering.
pub fn out_of_order(lab: &Lab, server: Server) -> u64 {
    let line = sh(lab, server, "nstat -asz TcpExtTCPOFOQueue | tail -n 1");
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|it| (it % PERIOD) as u8).collect()
}

fn send(mut stream: TcpStream) {
    let (chunk, began) = (pattern(CHUNK), Instant::now());
    while began.elapsed() < LONGEST && stream.write_all(&chunk).is_ok() {}
}

fn receive(mut stream: TcpStream, received: &AtomicU64) {
    let (expected, mut buffer) = (pattern(CHUNK + PERIOD), vec![0; CHUNK]);
    while let Ok(length @ 1..) = stream.read(&mut buffer) {
        let offset = received.fetch_add(length as u64, Relaxed) as usize % PERIOD;
        assert!(buffer[..length] == expected[offset..][..length]);
    }
}
