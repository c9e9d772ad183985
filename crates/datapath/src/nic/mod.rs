//! Sending and receiving frames on a NIC, through packet sockets (`AF_PACKET`).
//!
//! There are two back ends behind the trait in `backend.rs`: `ring.rs` moves batches, and
//! `plain.rs` moves one frame at a time. `socket.rs` makes their sockets, and `filter.rs` sorts data
//! frames from control frames. This file opens all the sockets that a NIC needs.

mod backend;
mod filter;
mod plain;
mod ring;
mod socket;

use std::io;

pub use backend::{Backend, Binding};
use dpillar_config::IoBackend;
use dpillar_sys::packet;
use dpillar_wire::encap::filter_fields;
use filter::FrameClass;
use plain::PnetBackend;
use ring::RingBackend;
use socket2::Socket;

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
            let socket = socket::new()?;
            socket::admit(&socket, self.index, class)?;
            socket::prioritise(&socket);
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
                IoBackend::Ring => Box::new(RingBackend::new(socket::new()?, self)?),
                IoBackend::Pnet => Box::new(PnetBackend::new(socket::new()?, self)?),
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
        old.iter().try_for_each(socket::block_all)?;
        new.iter()
            .try_for_each(|backend| socket::admit(backend.socket(), self.index, FrameClass::Data))
    }
}
