//! One request to the kernel, and its replies.
//!
//! The kernel does the work inside the call that sends the request, and may first wait there for
//! its RTNL lock, for as long as any other program holds that. No time-out can end that wait, so
//! only a thread that is allowed to hang may make requests. The wait for a reply is bounded.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::time::Duration;

use rtnetlink::packet_core::{
    DoneBuffer, ErrorBuffer, NLM_F_DUMP_INTR, NLM_F_MULTIPART, NLMSG_DONE, NLMSG_ERROR,
    NetlinkBuffer, NetlinkSerializable,
};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use socket2::SockRef;

/// The longest wait for a reply. One is normally waiting by the time that its request has been
/// sent.
const REPLY_LIMIT: Duration = Duration::from_secs(1);

/// The length of `nlmsghdr`.
const HEADER: usize = 16;

/// An rtnetlink socket for one request at a time.
pub struct RouteSocket {
    socket: Socket,
    /// The sequence number of the last request.
    sequence: Cell<u32>,
}

/// The type and the payload of a request. Those that the `rtnetlink` crate cannot encode are
/// written by hand.
pub struct Request(pub u16, pub Vec<u8>);

impl From<RouteNetlinkMessage> for Request {
    fn from(message: RouteNetlinkMessage) -> Self {
        let mut payload = vec![0; message.buffer_len()];
        message.serialize(&mut payload);
        Self(message.message_type(), payload)
    }
}

impl RouteSocket {
    pub fn open() -> io::Result<Self> {
        Self::open_for(NETLINK_ROUTE)
    }

    /// Opens a socket for another of netlink's protocols, whose exchanges are the same.
    pub fn open_for(protocol: isize) -> io::Result<Self> {
        let socket = Socket::new(protocol)?;
        // With strict checking the kernel filters dumps, which matters beside a full routing table.
        // Linux before 4.20 refuses it, so every caller filters too.
        let _ = socket.set_netlink_get_strict_chk(true);
        SockRef::from(&socket).set_read_timeout(Some(REPLY_LIMIT))?;
        let sequence = Cell::new(0);
        Ok(Self { socket, sequence })
    }

    /// Sends a request, and passes the payload of each reply to `take`. Returns whether the kernel
    /// says that the list changed while it was being sent, so that it may lack an entry.
    pub fn exchange(
        &self,
        request: &Request,
        flags: u16,
        mut take: impl FnMut(&[u8]),
    ) -> io::Result<bool> {
        let sequence = self.send(request.0, &request.1, flags)?;
        let mut was_interrupted = false;
        loop {
            let datagram = self.receive()?;
            // A message with another number is a late reply to a request that timed out.
            for message in split(&datagram).filter(|reply| reply.sequence_number() == sequence) {
                was_interrupted |= message.flags() & NLM_F_DUMP_INTR != 0;
                if let Some(outcome) = outcome(&message) {
                    return outcome.map(|()| was_interrupted);
                }
                take(message.payload());
                if message.flags() & NLM_F_MULTIPART == 0 {
                    return Ok(was_interrupted);
                }
            }
        }
    }

    /// Sends a request, and returns its sequence number.
    fn send(&self, kind: u16, payload: &[u8], flags: u16) -> io::Result<u32> {
        let sequence = self.sequence.get().wrapping_add(1);
        self.sequence.set(sequence);
        let mut bytes = [&[0; HEADER], payload].concat();
        let mut header = NetlinkBuffer::new(&mut bytes);
        header.set_length((HEADER + payload.len()) as u32);
        header.set_message_type(kind);
        header.set_flags(flags);
        header.set_sequence_number(sequence);
        self.socket.send(&bytes, 0)?;
        Ok(sequence)
    }

    fn receive(&self) -> io::Result<Vec<u8>> {
        loop {
            match self.socket.recv_from_full() {
                Ok((datagram, _)) => return Ok(datagram),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let cause = "the kernel gave no answer on netlink";
                    return Err(io::Error::new(ErrorKind::TimedOut, cause));
                }
                Err(error) => return Err(error),
            }
        }
    }
}

/// The messages in one datagram.
pub fn split(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        let padded = (message.length() as usize).next_multiple_of(4);
        datagram = datagram.get(padded..).unwrap_or_default();
        Some(message)
    })
}

/// How the request ended, if this message ends it. A dump that fails halfway says so in its last
/// message.
fn outcome(message: &NetlinkBuffer<&[u8]>) -> Option<io::Result<()>> {
    let payload = message.payload();
    let code = match message.message_type() {
        NLMSG_DONE => DoneBuffer::new_checked(payload).map(|done| done.code()),
        NLMSG_ERROR => {
            ErrorBuffer::new_checked(payload).map(|error| error.code().map_or(0, i32::from))
        }
        _ => return None,
    };
    Some(match code {
        Ok(0..) => Ok(()),
        Ok(code) => Err(io::Error::from_raw_os_error(-code)),
        Err(error) => Err(io::Error::other(error)),
    })
}

#[test]
fn a_request_that_gets_no_answer_ends_and_the_next_one_works() {
    let connection = RouteSocket::open().unwrap();
    let list = RouteNetlinkMessage::GetLink(Default::default()).into();
    // The kernel ignores a message that is not flagged as a request.
    let ignored = connection.exchange(&list, 0, |_| ());
    assert_eq!(ignored.unwrap_err().kind(), ErrorKind::TimedOut);
    let mut devices = 0;
    let listed = connection.exchange(&list, super::DUMP, |_| devices += 1);
    assert!(listed.is_ok() && devices > 0, "{listed:?}");
}
