//! Raw sockets, and the filter that says which frames each one gets.

use std::io;

use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_LEN, BPF_RET};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::wire::{Header, Kind, control, ethernet};

/// Room for about a thousand frames, as in a ring. The kernel doubles it.
const RECEIVE_BUFFER: usize = 1 << 20;
/// TC_PRIO_INTERACTIVE: the first band of pfifo_fast.
const CONTROL_PRIORITY: i32 = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Data,
    /// Control frames but for routine hellos.
    News,
    Routine,
}

/// A socket that gets no frame until [`admit`] is called, even once it is bound.
pub fn new() -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    shut(&socket)?;
    // Passing the system's ceiling needs a privilege that a container may lack.
    if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    }
    Ok(socket)
}

pub fn shut(socket: &Socket) -> io::Result<()> {
    socket.attach_filter(&[step(BPF_RET, 0, 0, 0)])
}

/// Lets in one class of the frames that are meant for this NIC. Frames that a switch floods, and
/// those of a VLAN, are not. One too short to have a type counts as data.
pub fn admit(socket: &Socket, index: u32, class: Class) -> io::Result<()> {
    let load = |what: i32| step(BPF_LD | BPF_ABS, (libc::SKF_AD_OFF + what) as u32, 0, 0);
    let verdict = |of| step(BPF_RET, if class == of { u32::MAX } else { 0 }, 0, 0);
    let [kind_at, flow_at] =
        [Header::KIND_AT, Header::FLOW_AT].map(|at| (ethernet::LEN + at) as u32);
    // The last two numbers are the steps to skip if the test holds, and if it does not.
    socket.attach_filter(&[
        load(libc::SKF_AD_PKTTYPE),
        step(BPF_JMP | BPF_JGT, libc::PACKET_BROADCAST.into(), 14, 0),
        load(libc::SKF_AD_IFINDEX),
        step(BPF_JMP | BPF_JEQ, index, 0, 12),
        step(BPF_LD | BPF_LEN, 0, 0, 0),
        step(BPF_JMP | BPF_JGT, kind_at, 0, 9),
        step(BPF_LD | BPF_B | BPF_ABS, kind_at, 0, 0),
        step(BPF_JMP | BPF_JGE, Kind::FIRST_CONTROL.0.into(), 0, 7),
        step(BPF_JMP | BPF_JEQ, control::HELLO.0.into(), 0, 5),
        step(BPF_LD | BPF_LEN, 0, 0, 0),
        step(BPF_JMP | BPF_JGE, flow_at + 4, 0, 3),
        step(BPF_LD | BPF_ABS, flow_at, 0, 0),
        step(BPF_JMP | BPF_JEQ, control::ROUTINE, 0, 1),
        verdict(Class::Routine),
        verdict(Class::News),
        verdict(Class::Data),
        step(BPF_RET, 0, 0, 0),
    ])
}

/// Puts this socket's frames ahead of data, in a qdisc that has priorities.
pub fn prefer(socket: &Socket) {
    let _ = setsockopt(socket, sockopt::Priority, &CONTROL_PRIORITY);
}

fn step(code: u32, operand: u32, if_so: u8, if_not: u8) -> SockFilter {
    SockFilter::new(code as u16, if_so, if_not, operand)
}
