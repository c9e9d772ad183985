//! Raw packet sockets, and their options.

use std::io;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::filter::{self, FrameClass};

/// The receive buffer in bytes, which the kernel doubles: room for about a thousand frames, as in a
/// ring.
const RECEIVE_BUFFER: usize = 1 << 20;
/// The priority of control frames: `TC_PRIO_INTERACTIVE`, which is the first band of `pfifo_fast`.
const CONTROL_PRIORITY: i32 = 6;

/// A socket that gets no frame until [`admit`] is called, even once it is bound.
pub fn new() -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    block_all(&socket)?;
    // Passing the system's ceiling needs a privilege that a container may lack.
    if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    }
    Ok(socket)
}

/// Makes a socket receive no further frame.
pub fn block_all(socket: &Socket) -> io::Result<()> {
    socket.attach_filter(&filter::nothing())
}

/// Makes a socket receive one class of the frames that are meant for the NIC with interface index
/// `index`.
pub fn admit(socket: &Socket, index: u32, class: FrameClass) -> io::Result<()> {
    socket.attach_filter(&filter::only(class, index))
}

/// Puts this socket's frames ahead of data, in a qdisc that has priorities.
pub fn prioritise(socket: &Socket) {
    let _ = setsockopt(socket, sockopt::Priority, &CONTROL_PRIORITY);
}
