//! Packet sockets (`AF_PACKET`): binding, fanout, statistics, and batched sending with `sendmmsg`.

use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;

use arrayvec::ArrayVec;
use nix::sys::socket::{LinkAddr, getsockname};
use socket2::{SockFilter, Socket};

use crate::call::{check, set_option};

/// The most frames in one call of [`send_all`].
pub const MAX_BATCH: usize = 64;

/// Binds the socket to the interface of this index, where it then sends, and receives this
/// EtherType.
pub fn bind(socket: &Socket, index: u32, ethertype: u16) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ethertype.to_be(),
        sll_ifindex: index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let length = size_of_val(&address) as u32;
    // SAFETY: the pointer and the length describe `address`.
    check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) }).map(drop)
}

/// Whether the device that the socket was bound to has been deleted, or moved to another namespace.
pub fn has_lost_its_device(socket: &Socket) -> bool {
    // The kernel then gives the socket's address an index of -1.
    let address = getsockname::<LinkAddr>(socket.as_raw_fd());
    address.is_ok_and(|address| address.ifindex() as i32 == -1)
}

/// Puts a `virtio_net_hdr` in front of each frame that the socket sends or receives. It says what
/// segmentation and checksumming are left to do.
pub fn use_offload_headers(socket: &Socket) -> io::Result<()> {
    // SAFETY: the option takes an integer.
    unsafe { set_option(socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1i32) }
}

/// Makes the NIC of this index accept frames for a further address, while the socket is open. A NIC
/// that cannot filter by a second address becomes promiscuous.
pub fn accept_address(socket: &Socket, index: u32, address: [u8; 6]) -> io::Result<()> {
    let [a, b, c, d, e, f] = address;
    let request = libc::packet_mreq {
        mr_ifindex: index as i32,
        mr_type: libc::PACKET_MR_UNICAST as u16,
        mr_alen: address.len() as u16,
        mr_address: [a, b, c, d, e, f, 0, 0],
    };
    // SAFETY: the option takes a `packet_mreq`.
    unsafe {
        set_option(
            socket,
            libc::SOL_PACKET,
            libc::PACKET_ADD_MEMBERSHIP,
            &request,
        )
    }
}

/// Shares frames among bound sockets (`PACKET_FANOUT`). The classic BPF program `steps` picks the
/// socket: its result is taken modulo their number.
pub fn fan_out(sockets: &[&Socket], steps: &[SockFilter]) -> io::Result<()> {
    let join = |socket: &Socket, group: u32| {
        let mode = group | libc::PACKET_FANOUT_CBPF << 16;
        // SAFETY: the option takes an integer.
        unsafe { set_option(socket, libc::SOL_PACKET, libc::PACKET_FANOUT, &mode) }
    };
    let Some((first, others)) = sockets.split_first() else {
        return Ok(());
    };
    // The kernel chooses an unused group ID for the first socket, and the others join that group.
    join(first, libc::PACKET_FANOUT_FLAG_UNIQUEID << 16)?;
    let [group] = get_words(first, libc::PACKET_FANOUT)?;
    others
        .iter()
        .try_for_each(|socket| join(socket, group & 0xffff))?;
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        // `SockFilter` is a transparent wrapper of the kernel's instruction.
        filter: steps.as_ptr().cast_mut().cast(),
    };
    // SAFETY: the option takes a `sock_fprog`, and `steps` outlives the call, which copies it.
    unsafe { set_option(first, libc::SOL_PACKET, libc::PACKET_FANOUT_DATA, &program) }
}

/// The received frames that the socket had no room for since the last call.
pub fn take_drops(socket: &Socket) -> io::Result<u32> {
    get_words(socket, libc::PACKET_STATISTICS).map(|[_, drops]| drops)
}

/// Whether frames that were sent are still waiting in the kernel.
pub fn has_unsent(socket: &Socket) -> bool {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the request writes one integer.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes > 0
}

/// Sends up to [`MAX_BATCH`] frames with one system call. Returns how many were sent. An error
/// means that the first frame failed.
pub fn send_all(socket: &Socket, frames: &[IoSlice]) -> io::Result<usize> {
    let message = |frame: &IoSlice| {
        // SAFETY: `mmsghdr` is plain data, for which all zeros are valid.
        let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
        message.msg_hdr.msg_iov = (&raw const *frame).cast_mut().cast();
        message.msg_hdr.msg_iovlen = 1;
        message
    };
    let mut messages: ArrayVec<_, MAX_BATCH> = frames.iter().take(MAX_BATCH).map(message).collect();
    let fd = socket.as_raw_fd();
    let count = messages.len() as u32;
    // SAFETY: `IoSlice` is laid out as `iovec`. The kernel only reads the frames, which outlive
    // the call, and writes within `messages`.
    let sent = unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, 0) };
    check(sent).map(|sent| sent as usize)
}

/// Reads a `SOL_PACKET` option that consists of `N` 32-bit words.
fn get_words<const N: usize>(socket: &Socket, name: i32) -> io::Result<[u32; N]> {
    let mut words = [0; N];
    let fd = socket.as_raw_fd();
    let mut length = size_of_val(&words) as u32;
    let into = words.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `length` bytes, and any bytes are valid integers.
    check(unsafe { libc::getsockopt(fd, libc::SOL_PACKET, name, into, &raw mut length) })?;
    Ok(words)
}
