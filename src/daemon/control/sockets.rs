//! Sends and receives control frames on both ports' control sockets, and counts them.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use dpillar_datapath::drop_in_background;
use dpillar_datapath::nic::{ControlChannels, Received, Receiver, Sender};
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::Counters;
use dpillar_metrics::EventCounters;
use dpillar_protocol::Time;
use dpillar_sys as sys;
use dpillar_topology::{PerPort, Port};
use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::resend::{RefusedFrame, ResendQueue};

/// The most frames that are read from a port's `news` socket before the timers get a turn.
const NEWS_PER_TURN: usize = 256;
/// The most frames that are read from a port's `routine` socket in a turn: enough to empty it.
const ROUTINE_PER_TURN: usize = 4096;

/// The control sockets, and the frames that wait to be sent on them again.
pub struct ControlSockets {
    /// `None` for a port without a usable NIC.
    channels: PerPort<Option<PortChannel>>,
    pub resend: ResendQueue,
    counters: Arc<Counters>,
    events: Arc<EventCounters>,
}

/// One port's control sockets.
struct PortChannel {
    /// Duplicates of the urgent sockets, registered with the runtime. Routine hellos wake nobody.
    ready: Vec<AsyncFd<OwnedFd>>,
    sockets: ControlChannels,
}

impl ControlSockets {
    pub fn new(counters: Arc<Counters>, events: Arc<EventCounters>) -> Self {
        Self {
            channels: [None, None],
            resend: ResendQueue::default(),
            counters,
            events,
        }
    }

    /// Replaces a port's sockets. The old ones are closed on another thread, since that is slow.
    pub fn replace(&mut self, port: Port, sockets: Option<ControlChannels>) -> io::Result<()> {
        let old = self.channels[port].take();
        drop_in_background(old.map(|channel| channel.sockets));
        if let Some(sockets) = sockets {
            let watch = |socket: &Socket| sys::watch(socket.try_clone()?.into());
            let ready = sockets
                .urgent_sockets()
                .map(watch)
                .collect::<io::Result<_>>()?;
            self.channels[port] = Some(PortChannel { ready, sockets });
        }
        Ok(())
    }

    /// Waits until one of a port's urgent sockets has a frame, or for ever if it has no sockets.
    pub async fn readable(&self, port: Port) {
        std::future::poll_fn(|cx| {
            let mut sockets = self.channels[port].iter().flat_map(|it| &it.ready);
            match sockets.any(|socket| socket.poll_read_ready(cx).is_ready()) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await
    }

    /// Passes a port's waiting frames to `take`. Returns whether some may be left for the next
    /// turn.
    pub fn receive(&mut self, port: Port, mut take: impl FnMut(&[u8])) -> bool {
        let Some(PortChannel { ready, sockets }) = &mut self.channels[port] else {
            return false;
        };
        let mut take = |frame: &[u8]| {
            self.events.received.add(1);
            take(frame);
        };
        let mut take_long = |received: Received| take(received.bytes);
        // Routine hellos are read first, since they have waited longer, and a frame must not fall
        // far behind its sender's later ones.
        let _ = (0..ROUTINE_PER_TURN).all(|_| sockets.routine.receive(&mut take_long) > 0);
        let mut more = (0..NEWS_PER_TURN).all(|_| sockets.news.receive(&mut take_long) > 0);
        if let Some(proofs) = &mut sockets.proofs {
            let mut take_proof = |frame: Option<&[u8]>| match frame {
                Some(frame) => take(frame),
                None => self.counters.dropped(DropReason::Malformed, 1),
            };
            more |= (0..NEWS_PER_TURN).all(|_| proofs.receive(&mut take_proof));
        }
        for socket in ready.iter().filter(|_| !more) {
            // An error of "would block" tells the runtime to wait for the next frame.
            let empty = |_: &_| Err::<(), _>(ErrorKind::WouldBlock.into());
            let _ = socket.try_io(Interest::READABLE, empty);
        }
        more
    }

    /// Sends a proof of folding. It is never retried, since its loss is part of the result.
    pub fn send_folded(&mut self, port: Port, frame: &[u8], segment_size: u16) {
        let proofs = self.channels[port]
            .as_mut()
            .and_then(|it| it.sockets.proofs.as_mut());
        let sent = proofs.map(|proofs| proofs.send(frame, segment_size));
        self.count_only_try(port, sent);
    }

    /// Sends a control frame with the priority of data. It is never retried, since it is timed.
    pub fn send_as_data(&mut self, port: Port, frame: &[u8]) {
        let channel = self.channels[port].as_mut();
        let sent = channel.map(|channel| channel.sockets.routine.send(&[IoSlice::new(frame)]));
        self.count_only_try(port, sent);
    }

    /// Counts a frame that is not retried. `sent` is `None` if there was no socket for it.
    fn count_only_try(&self, port: Port, sent: Option<io::Result<usize>>) {
        match sent {
            Some(Ok(_)) => return self.events.sent.add(1),
            Some(Err(error)) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                self.counters.ports[port].refusals.add(1);
            }
            _ => {}
        }
        self.counters.dropped(DropReason::SendFailed, 1);
    }

    /// Sends a control frame. If the qdisc has no room, the frame is retried until it `expires`.
    pub fn send(&mut self, port: Port, frame: Bytes, expires: Time, now: Time) {
        let channel = self.channels[port].as_mut();
        let sent = channel.map(|channel| channel.sockets.news.send(&[IoSlice::new(&frame)]));
        let will_retry = match sent {
            Some(Ok(_)) => return self.events.sent.add(1),
            Some(Err(error)) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                self.counters.ports[port].refusals.add(1);
                let refused = RefusedFrame {
                    port,
                    frame,
                    expires,
                };
                self.resend.keep(refused, now)
            }
            _ => false,
        };
        if !will_retry {
            self.counters.dropped(DropReason::SendFailed, 1);
        }
    }

    pub fn retry_refused_frames(&mut self, now: Time) {
        for refused in self.resend.take_due(now) {
            self.send(refused.port, refused.frame, refused.expires, now);
        }
    }
}
