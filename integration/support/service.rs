//! A UDP service at an address that several servers may have, and its clients. Each answer names
//! the server that gave it.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use dpillar_lab::{Lab, wait_for};
use dpillar_topology::Server;
use socket2::{Domain, SockRef, Socket, Type};

use super::{Pace, eventually};

const PORT: u16 = 7000;
/// How often a thread looks whether it is to end.
const POLL: Duration = Duration::from_millis(20);

/// Threads that end with this value.
#[derive(Default)]
struct Threads {
    stop: Arc<AtomicBool>,
    handles: Vec<JoinHandle<()>>,
}

pub struct Service {
    pub address: IpAddr,
    _threads: Threads,
}

/// Flows from one server that stay the same, so that their holders can be compared.
pub struct Flows {
    sockets: Vec<UdpSocket>,
    to: SocketAddr,
}

/// One flow of 1,000 requests a second.
pub struct Requests {
    sent: Arc<AtomicU64>,
    answers: Arc<Mutex<Vec<Answer>>>,
    threads: Threads,
}

#[derive(Clone, Copy)]
struct Answer {
    number: u64,
    holder: Server,
    at: Instant,
}

#[derive(Debug)]
pub struct RequestLosses {
    pub lost: u64,
    /// The longest time between the answers on either side of a loss.
    pub gap: Duration,
}

impl Threads {
    /// Calls `step` again and again.
    fn repeat(&mut self, mut step: impl FnMut() + Send + 'static) {
        let stop = self.stop.clone();
        self.handles.push(std::thread::spawn(move || {
            while !stop.load(SeqCst) {
                step();
            }
        }));
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        for handle in self.handles.drain(..) {
            let _ = handle.join();
        }
    }
}

impl Service {
    /// Each server answers whenever it has the address.
    pub fn start(lab: &Lab, address: &str, servers: &[Server]) -> Self {
        let address: IpAddr = address.parse().unwrap();
        let mut threads = Threads::default();
        for &server in servers {
            let socket = lab.within(server.into(), || listen(address)).unwrap();
            threads.repeat(move || {
                let mut message = [0; 12];
                if let Ok((_, client)) = socket.recv_from(&mut message) {
                    message[8..].copy_from_slice(&server.0.to_be_bytes());
                    let _ = socket.send_to(&message, client);
                }
            });
        }
        Self {
            address,
            _threads: threads,
        }
    }

    pub fn flows(&self, lab: &Lab, from: Server, count: usize) -> Flows {
        let socket = |_| lab.udp(from, self.address.is_ipv6()).unwrap();
        Flows {
            sockets: (0..count).map(socket).collect(),
            to: (self.address, PORT).into(),
        }
    }

    /// Returns once they are being answered.
    pub fn requests(&self, lab: &Lab, from: Server) -> Requests {
        let sender = lab.udp(from, self.address.is_ipv6()).unwrap();
        let receiver = sender.try_clone().unwrap();
        receiver.set_read_timeout(Some(POLL)).unwrap();
        SockRef::from(&receiver)
            .set_recv_buffer_size(4 << 20)
            .unwrap();
        let mut requests = Requests {
            sent: Arc::default(),
            answers: Arc::default(),
            threads: Threads::default(),
        };
        let (sent, answers) = (requests.sent.clone(), requests.answers.clone());
        let to = SocketAddr::from((self.address, PORT));
        requests.threads.repeat(move || {
            let _ = sender.send_to(&sent.fetch_add(1, SeqCst).to_be_bytes(), to);
            // A little more, since each wait overruns.
            Pace::per_second(1064).wait();
        });
        requests.threads.repeat(move || {
            if let Some(answer) = receive(&receiver) {
                answers.lock().unwrap().push(answer);
            }
        });
        requests.holder();
        requests
    }
}

impl Flows {
    /// Who answers each. A request is repeated until somebody does.
    pub fn holders(&self) -> Vec<Server> {
        let ask = |socket: &UdpSocket| {
            let number = fastrand::u64(..);
            socket.set_read_timeout(Some(5 * POLL)).unwrap();
            let answer = wait_for("an answer", || {
                let _ = socket.send_to(&number.to_be_bytes(), self.to);
                Ok(std::iter::from_fn(|| receive(socket)).find(|it| it.number == number))
            });
            answer.unwrap().holder
        };
        self.sockets.iter().map(ask).collect()
    }
}

impl Requests {
    /// Who answers the request that is sent 20 from now, or a later one.
    pub fn holder(&self) -> Server {
        let goal = self.sent.load(SeqCst) + 20;
        let last = || self.answers.lock().unwrap().last().copied();
        let answer = wait_for("an answer", || Ok(last().filter(|it| it.number >= goal)));
        answer.unwrap().holder
    }

    #[track_caller]
    pub fn wait_for_holder(&self, holder: Server) {
        eventually("the flow to move", || self.holder() == holder);
    }

    /// What became of the requests from the first that was answered to the last.
    pub fn finish(self) -> RequestLosses {
        self.holder();
        drop(self.threads);
        let mut answers = self.answers.lock().unwrap();
        answers.sort_by_key(|it| it.number);
        let losses = answers
            .windows(2)
            .filter(|it| it[1].number > it[0].number + 1);
        RequestLosses {
            lost: losses
                .clone()
                .map(|it| it[1].number - it[0].number - 1)
                .sum(),
            gap: losses
                .map(|it| it[1].at - it[0].at)
                .max()
                .unwrap_or_default(),
        }
    }
}

fn listen(address: IpAddr) -> UdpSocket {
    let address = SocketAddr::from((address, PORT));
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None).unwrap();
    // Linux takes this option for both versions of IP.
    socket.set_freebind_v4(true).unwrap();
    socket.set_recv_buffer_size(4 << 20).unwrap();
    socket.set_read_timeout(Some(POLL)).unwrap();
    socket.bind(&address.into()).unwrap();
    socket.into()
}

fn receive(socket: &UdpSocket) -> Option<Answer> {
    let mut message = [0; 12];
    socket.recv(&mut message).ok()?;
    Some(Answer {
        number: u64::from_be_bytes(*message.first_chunk()?),
        holder: Server(u32::from_be_bytes(*message.last_chunk()?)),
        at: Instant::now(),
    })
}
