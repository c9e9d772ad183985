//! Raw packet sockets, and the classic BPF filter that says which frames each one receives.
//!
//! Control and data frames share one EtherType, and the filter separates them. A second EtherType
//! is no faster.

use std::io;

use dpillar_wire::encap::filter_fields;
use dpillar_wire::{Kind, control};
use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_LEN, BPF_RET};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

/// The receive buffer in bytes, which the kernel doubles: room for about a thousand frames, as in a
/// ring.
const RECEIVE_BUFFER: usize = 1 << 20;
/// The priority of control frames: `TC_PRIO_INTERACTIVE`, which is the first band of `pfifo_fast`.
const CONTROL_PRIORITY: i32 = 6;

/// The classes of frame that are received on separate sockets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FrameClass {
    Data,
    /// All control frames except routine hellos.
    News,
    /// Routine hellos.
    Routine,
}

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
    socket.attach_filter(&[instruction(BPF_RET, 0, 0, 0)])
}

/// Makes a socket receive one class of the frames that are meant for the NIC with interface index
/// `index`. Frames for other NICs that a switch floods are not, and nor are those of a VLAN. A
/// frame that is too short to have a kind counts as data.
pub fn admit(socket: &Socket, index: u32, class: FrameClass) -> io::Result<()> {
    let load = |what: i32| instruction(BPF_LD | BPF_ABS, (libc::SKF_AD_OFF + what) as u32, 0, 0);
    // A filter returns the number of bytes to keep, and zero rejects the frame.
    let classify_as = |found| instruction(BPF_RET, if found == class { u32::MAX } else { 0 }, 0, 0);
    let kind_at = filter_fields::KIND as u32;
    let flow_at = filter_fields::FLOW as u32;
    // The last two numbers are the instructions to skip if the test holds, and if it does not.
    socket.attach_filter(&[
        // Reject the frame unless it is addressed to this host or is a broadcast.
        load(libc::SKF_AD_PKTTYPE),
        instruction(BPF_JMP | BPF_JGT, libc::PACKET_BROADCAST.into(), 14, 0),
        // Reject it if it belongs to another device, such as a VLAN of this NIC.
        load(libc::SKF_AD_IFINDEX),
        instruction(BPF_JMP | BPF_JEQ, index, 0, 12),
        // It is data unless it has a kind, and that is a control frame's.
        instruction(BPF_LD | BPF_LEN, 0, 0, 0),
        instruction(BPF_JMP | BPF_JGT, kind_at, 0, 9),
        instruction(BPF_LD | BPF_B | BPF_ABS, kind_at, 0, 0),
        instruction(BPF_JMP | BPF_JGE, Kind::FIRST_CONTROL.0.into(), 0, 7),
        // It is news unless it is a hello whose flow field marks it as routine.
        instruction(BPF_JMP | BPF_JEQ, control::HELLO.0.into(), 0, 5),
        instruction(BPF_LD | BPF_LEN, 0, 0, 0),
        instruction(BPF_JMP | BPF_JGE, flow_at + 4, 0, 3),
        instruction(BPF_LD | BPF_ABS, flow_at, 0, 0),
        instruction(BPF_JMP | BPF_JEQ, control::ROUTINE, 0, 1),
        classify_as(FrameClass::Routine),
        classify_as(FrameClass::News),
        classify_as(FrameClass::Data),
        // Reject.
        instruction(BPF_RET, 0, 0, 0),
    ])
}

/// Puts this socket's frames ahead of data, in a qdisc that has priorities.
pub fn prioritise(socket: &Socket) {
    let _ = setsockopt(socket, sockopt::Priority, &CONTROL_PRIORITY);
}

/// One classic BPF instruction.
fn instruction(code: u32, operand: u32, skip_if_true: u8, skip_if_false: u8) -> SockFilter {
    SockFilter::new(code as u16, skip_if_true, skip_if_false, operand)
}
