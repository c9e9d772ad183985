//! The two ways to move frames on a NIC, behind one interface.

mod plain;
mod ring;
mod socket;

use std::io::{self, IoSlice};

use socket2::Socket;

use plain::Plain;
use ring::Mapped;
use socket::Class;

use crate::config::Io;
use crate::sys::packet;
use crate::wire::{Header, ethernet};

pub trait Backend: Send {
    /// Shows one batch of waiting frames to `take`, each with its time of arrival on the wall
    /// clock if that is known. Returns whether more may be waiting.
    fn receive(&mut self, take: &mut dyn FnMut(&[u8], Option<u64>)) -> bool;

    /// Returns how many frames went. An error is about the first.
    fn send(&mut self, frames: &[IoSlice]) -> io::Result<usize>;

    /// The most frames that are moved at a time.
    fn batch(&self) -> usize;

    fn socket(&self) -> &Socket;
}

/// One for each worker.
pub type Backends = Vec<Box<dyn Backend>>;

/// Control frames have channels of their own, so that no amount of data can crowd out a hello.
pub struct ControlChannels {
    pub news: Plain,
    /// Gets the routine hellos, which are too many to wake a thread for each.
    pub routine: Plain,
}

/// The NIC to open sockets on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub index: u32,
    pub mtu: u16,
    pub ethertype: u16,
}

impl Binding {
    pub fn longest_frame(&self) -> usize {
        ethernet::LEN + usize::from(self.mtu)
    }

    pub fn open_control(self) -> io::Result<ControlChannels> {
        let open = |class| {
            let socket = socket::new()?;
            socket::admit(&socket, self.index, class)?;
            socket::prefer(&socket);
            Plain::new(socket, self)
        };
        Ok(ControlChannels {
            news: open(Class::News)?,
            routine: open(Class::Routine)?,
        })
    }

    /// A flow's frames all go to the same back end.
    pub fn open_data(self, io: Io, workers: usize) -> io::Result<Backends> {
        let open = |_| -> io::Result<Box<dyn Backend>> {
            Ok(match io {
                Io::Ring => Box::new(Mapped::new(socket::new()?, self)?),
                Io::Pnet => Box::new(Plain::new(socket::new()?, self)?),
            })
        };
        let backends: Vec<_> = (0..workers).map(open).collect::<Result<_, _>>()?;
        let sockets: Vec<_> = backends.iter().map(|backend| backend.socket()).collect();
        if workers > 1 {
            packet::fan_out(&sockets, Header::FLOW_AT)?;
        }
        Ok(backends)
    }

    /// Lets data into back ends from [`Self::open_data`], and none any more into the sockets that
    /// they replace, so that no frame is read twice.
    pub fn switch_over(self, old: &[Socket], new: &Backends) -> io::Result<()> {
        old.iter().try_for_each(socket::shut)?;
        new.iter()
            .try_for_each(|it| socket::admit(it.socket(), self.index, Class::Data))
    }
}
