//! Sending and receiving frames on a NIC, through packet sockets (`AF_PACKET`).
//!
//! There are two back ends behind the traits in `backend.rs`: `ring.rs` moves batches, and
//! `plain.rs` moves one frame at a time. `filter.rs` sorts frames among the sockets and the workers,
//! and `proofs.rs` carries the proofs of folding. This file opens all the sockets that a NIC needs.
//!
//! A socket receives one EtherType. One that took them all would see each frame before the NIC's tc
//! programs and firewall do, and a copy of each frame that is sent.

mod backend;
mod filter;
mod plain;
mod proofs;
mod ring;

use std::io;

use backend::MAX_READ;
pub use backend::{Binding, Received, Receiver, Sender};
use dpillar_config::IoBackend;
use dpillar_sys::packet;
use dpillar_wire::fold::{IPV4_ETHERTYPE, IPV6_ETHERTYPE};
use dpillar_wire::mtu;
use filter::FrameClass;
use nix::sys::socket::{setsockopt, sockopt};
use plain::PnetBackend;
pub use proofs::ProofChannel;
use ring::{BatchSender, RingReceiver};
use socket2::{Domain, Socket, Type};

/// The receive buffers in bytes, which the kernel doubles. A control socket has room for about a
/// thousand frames, and a data socket for the largest window of one TCP connection.
const CONTROL_BUFFER: usize = 1 << 20;
const DATA_BUFFER: usize = 4 << 20;
/// The priority of control frames, `TC_PRIO_CONTROL`. It puts them ahead of data in `pfifo_fast`
/// and in `fq`. In `fq_codel` they are a flow of their own beside folded frames.
const CONTROL_PRIORITY: i32 = 7;
/// The EtherType of a socket that only sends. The kernel then reads each frame's own.
const SEND_ONLY: u16 = 0;

/// One worker's sockets on one NIC.
pub struct DataChannel {
    /// One for each of [`Binding::ethertypes`].
    pub receivers: Vec<Box<dyn Receiver>>,
    /// All frames leave by one socket, and so in order.
    pub sender: Box<dyn Sender>,
}

/// The control thread's sockets on one NIC. Control frames have sockets of their own, so that no
/// amount of data can crowd out a hello.
pub struct ControlChannels {
    /// Receives every control frame except the routine hellos and the proofs of folding.
    pub news: PnetBackend,
    /// Receives the routine hellos, which are too many to wake a thread for each. What it sends has
    /// the priority of data.
    pub routine: PnetBackend,
    /// `None` if the server does not fold.
    pub proofs: Option<ProofChannel>,
}

impl Binding {
    pub fn open_control(self) -> io::Result<ControlChannels> {
        let open = |class, ethertype| {
            let socket = new_socket(CONTROL_BUFFER, ethertype != self.ethertype)?;
            socket.attach_filter(&filter::only(class, self, ethertype))?;
            if class != FrameClass::Routine {
                let _ = setsockopt(&socket, sockopt::Priority, &CONTROL_PRIORITY);
            }
            // A proof can arrive as two segments in one.
            PnetBackend::new(
                socket,
                self.index,
                ethertype,
                2 * mtu::longest_frame(self.mtu),
            )
        };
        let open_proofs = |address| {
            let [ipv4, ipv6] =
                [IPV4_ETHERTYPE, IPV6_ETHERTYPE].map(|it| open(FrameClass::News, it));
            ProofChannel::new([ipv4?, ipv6?], self.index, address)
        };
        Ok(ControlChannels {
            news: open(FrameClass::News, self.ethertype)?,
            routine: open(FrameClass::Routine, self.ethertype)?,
            proofs: self.fabric_address.map(open_proofs).transpose()?,
        })
    }

    /// Opens each worker's sockets. They receive nothing until [`Self::switch_over`]. The kernel
    /// then shares frames among the workers (`PACKET_FANOUT`), and keeps a flow on one.
    pub fn open_data(self, io: IoBackend, workers: usize) -> io::Result<Vec<DataChannel>> {
        let mut channels = Vec::new();
        for _ in 0..workers {
            channels.push(DataChannel {
                receivers: Vec::new(),
                sender: self.open_sender(io)?,
            });
        }
        for ethertype in self.ethertypes() {
            let receivers = self.open_receivers(io, ethertype, workers)?;
            if workers > 1 {
                let sockets = Vec::from_iter(receivers.iter().map(|it| it.socket()));
                packet::fan_out(&sockets, &filter::worker_of_flow(ethertype))?;
            }
            for (channel, receiver) in channels.iter_mut().zip(receivers) {
                channel.receivers.push(receiver);
            }
        }
        Ok(channels)
    }

    /// Stops frames from reaching the `old` sockets, and then lets data reach the `new` ones from
    /// [`Self::open_data`]. In that order, no frame is read twice.
    pub fn switch_over(self, old: &[Socket], new: &[DataChannel]) -> io::Result<()> {
        for socket in old {
            socket.attach_filter(&filter::nothing())?;
        }
        for channel in new {
            for (receiver, ethertype) in channel.receivers.iter().zip(self.ethertypes()) {
                let data = filter::only(FrameClass::Data, self, ethertype);
                receiver.socket().attach_filter(&data)?;
            }
        }
        Ok(())
    }

    /// The EtherTypes of data frames.
    fn ethertypes(self) -> impl Iterator<Item = u16> {
        let folded = self
            .fabric_address
            .map(|_| [IPV4_ETHERTYPE, IPV6_ETHERTYPE]);
        folded.into_iter().flatten().chain([self.ethertype])
    }

    fn open_sender(self, io: IoBackend) -> io::Result<Box<dyn Sender>> {
        let socket = new_socket(0, true)?;
        Ok(match io {
            IoBackend::Ring => {
                packet::bind(&socket, self.index, SEND_ONLY)?;
                Box::new(BatchSender(socket))
            }
            IoBackend::Pnet => Box::new(PnetBackend::new(socket, self.index, SEND_ONLY, 0)?),
        })
    }

    /// Making a ring waits for the kernel's RCU grace period, so the workers' are made together.
    fn open_receivers(
        self,
        io: IoBackend,
        ethertype: u16,
        workers: usize,
    ) -> io::Result<Vec<Box<dyn Receiver>>> {
        let open = || -> io::Result<Box<dyn Receiver>> {
            let socket = new_socket(DATA_BUFFER, true)?;
            Ok(match io {
                IoBackend::Ring => Box::new(RingReceiver::new(socket, self.index, ethertype)?),
                IoBackend::Pnet => {
                    Box::new(PnetBackend::new(socket, self.index, ethertype, MAX_READ)?)
                }
            })
        };
        std::thread::scope(|scope| {
            let others =
                (1..workers).map(|_| std::thread::Builder::new().spawn_scoped(scope, open));
            let others = others.collect::<io::Result<Vec<_>>>()?;
            let joined = others
                .into_iter()
                .map(|it| it.join().expect("a panic ends the process"));
            [open()].into_iter().chain(joined).collect()
        })
    }
}

impl ControlChannels {
    /// The sockets whose frames are to be read at once.
    pub fn urgent_sockets(&self) -> impl Iterator<Item = &Socket> {
        let proofs = self.proofs.iter().flat_map(ProofChannel::sockets);
        proofs.chain([&self.news.socket])
    }
}

/// A raw packet socket that gets no frame until its filter is replaced, even once it is bound.
fn new_socket(receive_buffer: usize, has_offload_headers: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    socket.attach_filter(&filter::nothing())?;
    // Passing the system's ceiling needs a privilege that a container may lack.
    if setsockopt(&socket, sockopt::RcvBufForce, &receive_buffer).is_err() {
        socket.set_recv_buffer_size(receive_buffer)?;
    }
    if has_offload_headers {
        packet::use_offload_headers(&socket)?;
    }
    Ok(socket)
}
