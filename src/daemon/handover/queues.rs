//! Asks the kernel how many queues of a TUN device take packets.

use std::io;

use rtnetlink::packet_core::{NLM_F_REQUEST, NetlinkBuffer, NetlinkMessage, NlasIterator};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::link::LinkMessage;
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};

/// The length of `ifinfomsg`, which the attributes follow.
const LINK_HEADER: usize = 16;
/// From `linux/if_link.h`. It leaves out detached queues.
const IFLA_TUN_NUM_QUEUES: u16 = 8;

/// `None` if the device is gone, or is no multi-queue TUN device.
pub fn attached(index: u32) -> io::Result<Option<u32>> {
    let mut link = LinkMessage::default();
    link.header.index = index;
    let mut request = NetlinkMessage::from(RouteNetlinkMessage::GetLink(link));
    request.header.flags = NLM_F_REQUEST;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    let socket = Socket::new(NETLINK_ROUTE)?;
    socket.set_non_blocking(true)?;
    // The kernel has answered by the time that this call returns.
    socket.send(&bytes, 0)?;
    Ok(read(&socket.recv_from_full()?.0))
}

fn read(reply: &[u8]) -> Option<u32> {
    let reply = NetlinkBuffer::new_checked(reply).ok()?;
    if reply.message_type() != libc::RTM_NEWLINK {
        return None;
    }
    let mut value = reply.payload().get(LINK_HEADER..)?.to_vec();
    for kind in [
        libc::IFLA_LINKINFO,
        libc::IFLA_INFO_DATA,
        IFLA_TUN_NUM_QUEUES,
    ] {
        let mut attributes = NlasIterator::new(&value[..]).map_while(Result::ok);
        value = attributes.find(|it| it.kind() == kind)?.value().to_vec();
    }
    Some(u32::from_ne_bytes(value.try_into().ok()?))
}
