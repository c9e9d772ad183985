//! Sending and receiving frames on a NIC, through packet sockets (`AF_PACKET`).
//!
//! There are two back ends behind the trait in `backend.rs`: `ring.rs` moves batches, and
//! `plain.rs` moves one frame at a time. `filter.rs` sorts data frames from control frames. This
//! file opens all the sockets that a NIC needs.

mod backend;
mod filter;
mod plain;
mod ring;

use std::io;

pub use backend::{Backend, Binding};
use dpillar_config::IoBackend;
use dpillar_sys::packet;
use dpillar_wire::encap::filter_fields;
use filter::FrameClass;
use nix::sys::socket::{setsockopt, sockopt};
use plain::PnetBackend;
use ring::RingBackend;
use socket2::{Domain, Socket, Type};

/// The receive buffer in bytes, which the kernel doubles: room for about a thousand frames, as in a
/// ring.
const RECEIVE_BUFFER: usize = 1 << 20;
/// The priority of control frames: `TC_PRIO_INTERACTIVE`, which is the first band of `pfifo_fast`.
/// It puts them ahead of data, in a qdisc that has priorities.
const CONTROL_PRIORITY: i32 = 6;

/// The back ends on one NIC, one for each worker.
pub type Backends = Vec<Box<dyn Backend>>;

/// The control thread's sockets on one NIC. Control frames have sockets of their own, so that no
/// amount of data can crowd out a hello.
pub struct ControlChannels {
    /// Receives every control frame except the routine hellos.
    pub news: PnetBackend,
    /// Receives the routine hellos, which are too many to wake a thread for each.
    pub routine: PnetBackend,
}

impl Binding {
    pub fn open_control(self) -> io::Result<ControlChannels> {
        let open = |class| {
            let socket = new_socket()?;
            socket.attach_filter(&filter::only(class, self.index))?;
            let _ = setsockopt(&socket, sockopt::Priority, &CONTROL_PRIORITY);
            PnetBackend::new(socket, self)
        };
        Ok(ControlChannels {
            news: open(FrameClass::News)?,
            routine: open(FrameClass::Routine)?,
        })
    }

    /// Opens a back end for each worker. They receive nothing until [`Self::switch_over`]. The
    /// kernel then shares frames among them by flow hash (`PACKET_FANOUT`), so a flow stays on one
    /// worker.
    pub fn open_data(self, io: IoBackend, workers: usize) -> io::Result<Backends> {
        let open = |_| -> io::Result<Box<dyn Backend>> {
            Ok(match io {
                IoBackend::Ring => Box::new(RingBackend::new(new_socket()?, self)?),
                IoBackend::Pnet => Box::new(PnetBackend::new(new_socket()?, self)?),
            })
        };
        let backends: Vec<_> = (0..workers).map(open).collect::<Result<_, _>>()?;
        let sockets: Vec<_> = backends.iter().map(|backend| backend.socket()).collect();
        if workers > 1 {
            packet::fan_out(&sockets, filter_fields::FLOW_BEHIND_ETHERNET)?;
        }
        Ok(backends)
    }

    /// Stops data from reaching the `old` sockets, and then lets it reach the `new` back ends from
    /// [`Self::open_data`]. In that order, no frame is read twice.
    pub fn switch_over(self, old: &[Socket], new: &Backends) -> io::Result<()> {
        for socket in old {
            socket.attach_filter(&filter::nothing())?;
        }
        let data = filter::only(FrameClass::Data, self.index);
        new.iter()
            .try_for_each(|backend| backend.socket().attach_filter(&data))
    }
}

/// A raw packet socket that gets no frame until its filter is replaced, even once it is bound.
fn new_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    socket.attach_filter(&filter::nothing())?;
    // Passing the system's ceiling needs a privilege that a container may lack.
    if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    }
    Ok(socket)
}
