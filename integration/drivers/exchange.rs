//! Hash-checked TCP and UDP whose two ends share no memory, so that one can be in the guest.
//!
//! Every message is random bytes followed by their hash. The responder checks a request, and
//! answers with a new message of the same length, or with an empty one if the request was corrupt.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv6Addr, Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dpillar_lab::WAIT_TIMEOUT;
use socket2::SockRef;

const PORT: u16 = 7000;
/// The datagrams that are under way at once: too few to fill any queue, so none may be lost.
const WINDOW: usize = 4;
/// How often an idle responder looks whether it should end.
const TICK: Duration = Duration::from_secs(1);

/// Answers on both protocols and both versions of IP, until it is dropped.
pub struct Responder {
    over: Arc<AtomicBool>,
}

impl Responder {
    /// It listens in the calling thread's network namespace.
    pub fn start() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv6Addr::UNSPECIFIED, PORT))?;
        SockRef::from(&listener).set_read_timeout(Some(TICK))?;
        let socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, PORT))?;
        socket.set_read_timeout(Some(TICK))?;
        let responder = Self {
            over: Arc::default(),
        };
        responder.repeat(move || answer_connection(&listener));
        responder.repeat(move || answer_datagram(&socket));
        Ok(responder)
    }

    fn repeat(&self, step: impl Fn() -> io::Result<()> + Send + 'static) {
        let over = self.over.clone();
        std::thread::spawn(move || {
            while !over.load(Ordering::Relaxed) {
                // A failure shows at the other end, as a missing answer.
                let _ = step();
            }
        });
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.over.store(true, Ordering::Relaxed);
    }
}

/// Sends `length` bytes to a responder over TCP, and takes as many from it.
pub fn over_tcp(to: IpAddr, length: usize) -> Result<()> {
    let connected = TcpStream::connect_timeout(&(to, PORT).into(), WAIT_TIMEOUT);
    let stream = connected.context("cannot connect")?;
    write_and_close(&stream, &message(length)).context("the request stalled")?;
    let reply = read_to_end(&stream).context("the reply stalled")?;
    check_reply(&reply, length)
}

/// Sends `count` datagrams of one new flow to a responder, and takes as many from it.
pub fn over_udp(to: IpAddr, length: usize, count: usize) -> Result<()> {
    let socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?;
    socket.connect((to, PORT))?;
    socket.set_read_timeout(Some(WAIT_TIMEOUT))?;
    let mut buffer = vec![0; length + 1];
    let mut sent = 0;
    for received in 0..count {
        while sent < count.min(received + WINDOW) {
            socket.send(&message(length))?;
            sent += 1;
        }
        let arrived = socket.recv(&mut buffer);
        let arrived = arrived.with_context(|| format!("{received} of {sent} were answered"))?;
        check_reply(&buffer[..arrived], length)?;
    }
    Ok(())
}

fn answer_connection(listener: &TcpListener) -> io::Result<()> {
    let (stream, _) = listener.accept()?;
    let request = read_to_end(&stream)?;
    write_and_close(&stream, &reply_to(&request))
}

fn answer_datagram(socket: &UdpSocket) -> io::Result<()> {
    let mut buffer = [0; 1 << 14];
    let (length, sender) = socket.recv_from(&mut buffer)?;
    socket.send_to(&reply_to(&buffer[..length]), sender)?;
    Ok(())
}

fn read_to_end(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
    stream.read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn write_and_close(mut stream: &TcpStream, bytes: &[u8]) -> io::Result<()> {
    stream.set_write_timeout(Some(WAIT_TIMEOUT))?;
    stream.write_all(bytes)?;
    stream.shutdown(Shutdown::Write)
}

fn reply_to(request: &[u8]) -> Vec<u8> {
    if is_intact(request) {
        message(request.len())
    } else {
        Vec::new()
    }
}

fn check_reply(reply: &[u8], length: usize) -> Result<()> {
    ensure!(!reply.is_empty(), "the request was corrupt");
    ensure!(is_intact(reply), "the reply is corrupt");
    ensure!(reply.len() == length, "the reply has another length");
    Ok(())
}

fn message(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length - blake3::OUT_LEN];
    fastrand::fill(&mut bytes);
    let hash = blake3::hash(&bytes);
    bytes.extend(hash.as_bytes());
    bytes
}

fn is_intact(message: &[u8]) -> bool {
    let parts = message.split_last_chunk::<{ blake3::OUT_LEN }>();
    parts.is_some_and(|(bytes, hash)| blake3::hash(bytes) == *hash)
}
