//! The plain back end, `io: pnet`: a pnet channel, which moves one frame at a time.
//!
//! It is the reference for the ring, the fallback where the kernel refuses a ring, and the carrier
//! of all control frames.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::IntoRawFd;
use std::time::Duration;

use pnet::datalink::{self, Channel, ChannelType, DataLinkReceiver, DataLinkSender};
use socket2::Socket;

use super::backend::{Received, Receiver, Sender};

/// A pnet channel on a packet socket.
pub struct PnetBackend {
    sender: Box<dyn DataLinkSender>,
    receiver: Box<dyn DataLinkReceiver>,
    /// A second descriptor of the channel's socket, for polling it and setting its options.
    pub socket: Socket,
}

impl PnetBackend {
    /// Binds `socket`, from which no read will be longer than `longest_read`.
    pub(super) fn new(
        socket: Socket,
        index: u32,
        ethertype: u16,
        longest_read: usize,
    ) -> io::Result<Self> {
        let interface = datalink::NetworkInterface {
            name: String::new(),
            description: String::new(),
            index,
            mac: None,
            ips: Vec::new(),
            flags: 0,
        };
        let config = datalink::Config {
            read_buffer_size: longest_read,
            write_buffer_size: 0,
            read_timeout: Some(Duration::ZERO),
            write_timeout: Some(Duration::ZERO),
            // Given a raw socket, this only chooses the EtherType: frames stay whole.
            channel_type: ChannelType::Layer3(ethertype),
            promiscuous: false,
            // pnet closes the descriptor that it is given, so it gets a duplicate.
            socket_fd: Some(socket.try_clone()?.into_raw_fd()),
            ..datalink::Config::default()
        };
        match datalink::channel(&interface, config)? {
            Channel::Ethernet(sender, receiver) => Ok(Self {
                sender,
                receiver,
                socket,
            }),
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }
}

impl Receiver for PnetBackend {
    fn receive(&mut self, on_frame: &mut dyn FnMut(Received)) -> usize {
        match self.receiver.next() {
            Ok(bytes) => on_frame(Received::plain(bytes)),
            Err(error) if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock) => {
                return 0;
            }
            // The kernel has dropped a frame that an offload header could not describe. An empty
            // frame counts it as truncated.
            Err(error) if error.kind() == ErrorKind::InvalidInput => on_frame(Received::plain(&[])),
            // pnet leaves the socket's error set, which would wake its reader for ever.
            Err(_) => drop(self.socket.take_error()),
        }
        1
    }

    fn socket(&self) -> &Socket {
        &self.socket
    }
}

impl Sender for PnetBackend {
    fn send(&mut self, frames: &[IoSlice]) -> io::Result<usize> {
        let sent = frames
            .first()
            .and_then(|frame| self.sender.send_to(frame, None));
        match sent {
            Some(Err(error)) if error.kind() == ErrorKind::TimedOut => {
                Err(ErrorKind::WouldBlock.into())
            }
            Some(result) => result.map(|()| 1),
            None => Ok(0),
        }
    }

    fn batch_size(&self) -> usize {
        1
    }

    fn socket(&self) -> &Socket {
        &self.socket
    }
}
