//! Waits until one of a worker's sockets or devices is ready.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use arrayvec::ArrayVec;
use dpillar_topology::{PerPort, Port};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

/// The most that a worker waits for: four sockets on each port, the host device and the channel.
const MAX_SOURCES: usize = 10;

/// Something that a worker waits for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// Room in a port's send buffer.
    Room(Port),
    /// An error on one of a port's receivers, since the NIC went down.
    Error(Port, usize),
    /// Frames on one of a port's receivers.
    Frames(Port, usize),
    Host,
    /// These sort last, since they can close the other sources.
    Updates,
}

/// The descriptors that a worker reads.
pub struct Readiness(Epoll);

impl Readiness {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?))
    }

    /// Reports `source` whenever `fd` can be read. Without that the worker would be deaf, so a
    /// failure ends the process.
    pub fn watch(&self, fd: impl AsFd, source: Source) {
        let token = match source {
            Source::Frames(port, receiver) => 2 + 2 * receiver + port.index(),
            Source::Host => 1,
            _ => 0,
        };
        let event = EpollEvent::new(EpollFlags::EPOLLIN, token as u64);
        self.0.add(fd, event).expect("epoll has no room");
    }

    /// Closing a descriptor is not enough for this, since other threads hold duplicates.
    pub fn unwatch(&self, fd: impl AsFd) {
        let _ = self.0.delete(fd);
    }

    /// Sleeps until something can be read or one of the `stalled` sockets can be written, and no
    /// longer than `timeout`. An interrupted wait reports nothing.
    #[inline]
    pub fn wait(
        &self,
        stalled: PerPort<Option<BorrowedFd>>,
        timeout: Option<Duration>,
    ) -> ArrayVec<Source, { 2 * MAX_SOURCES }> {
        let mut ready = ArrayVec::new();
        let mut patience = EpollTimeout::NONE;
        // poll takes a finer timeout than epoll, and costs a socket nothing between two waits.
        if timeout.is_some() || stalled.iter().any(Option::is_some) {
            let readable = || PollFd::new(self.0.0.as_fd(), PollFlags::POLLIN);
            let writable = |fd| PollFd::new(fd, PollFlags::POLLOUT);
            let [left, right] = stalled.map(|fd| fd.map_or_else(readable, writable));
            let mut fds = [left, right, readable()];
            let _ = ppoll(&mut fds, timeout.map(Into::into), None);
            let has_room =
                |&port: &Port| stalled[port].is_some() && fds[port.index()].any() == Some(true);
            ready.extend(Port::BOTH.into_iter().filter(has_room).map(Source::Room));
            patience = EpollTimeout::ZERO;
        }
        let mut events = [EpollEvent::empty(); MAX_SOURCES];
        let count = self.0.wait(&mut events, patience).unwrap_or(0);
        for event in &events[..count] {
            match event.data() as usize {
                0 => ready.push(Source::Updates),
                1 => ready.push(Source::Host),
                token => {
                    let (port, receiver) = (Port::BOTH[token % 2], token / 2 - 1);
                    let has_failed = event.events().contains(EpollFlags::EPOLLERR);
                    ready.extend(has_failed.then_some(Source::Error(port, receiver)));
                    ready.push(Source::Frames(port, receiver));
                }
            }
        }
        ready.sort_unstable();
        ready
    }
}
