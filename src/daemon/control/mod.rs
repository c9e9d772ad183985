//! The thread that runs the node. It does nothing else, so that nothing can make a hello late.

mod questions;

use std::collections::HashMap;
use std::io::{ErrorKind, IoSlice};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

pub use questions::Answer;

use super::alarm::Alarm;
use super::carrier_counter::CarrierCounters;
use super::resend::{Refused, Resend};
use super::route_feed::RouteFeed;
use super::traffic::DatapathTraffic;
use crate::datapath::kernel::{Steering, SteeringReport};
use crate::datapath::nic::{Backend, ControlChannels};
use crate::datapath::{Datapath, discard};
use crate::forwarding::DropReason;
use crate::forwarding::counters::Counters;
use crate::metrics::Events;
use crate::protocol::{LinkState, Node, Output, Time};
use crate::sys;
use crate::sys::privileges;
use crate::sys::process::Priority;
use crate::topology::Port;
use crate::wire::control::{Colour, Frame};

/// Frames read from one socket before the timers are looked at. Routine hellos are read to the end
/// of what their socket can hold.
const NEWS_PER_TURN: usize = 256;
const ROUTINE_PER_TURN: usize = 4096;
/// Requests, and events for the log, that can wait.
const BACKLOG: usize = 256;
/// Where it is allowed, this thread gets about nine times the share of an ordinary one.
const NICE: i32 = -10;
const STOPPED: &str = "the control thread has stopped";

pub struct Control {
    pub node: Node,
    /// `None` unless the kernel programs are loaded.
    pub steering: Option<Steering>,
    pub carriers: CarrierCounters,
    epoch: Instant,
    channels: [Option<Channel>; 2],
    resend: Resend,
    /// Who is waiting for the answer to each probe or query, and for its time of arrival.
    waiting: HashMap<u32, oneshot::Sender<(Answer, Time)>>,
    /// What the data path was last told to mark its frames with.
    colour: Colour,
    traffic: DatapathTraffic,
    outlets: Outlets,
}

/// Where the node's outputs go, frames aside.
pub struct Outlets {
    pub datapath: Arc<Datapath>,
    pub routes: Arc<RouteFeed>,
    pub counters: Arc<Counters>,
    pub events: Events,
    /// The main thread words these, and limits their rate.
    pub log: mpsc::Sender<Output>,
}

struct Channel {
    ready: AsyncFd<OwnedFd>,
    sockets: ControlChannels,
}

type Request = Box<dyn FnOnce(&mut Control, Time) + Send>;

#[derive(Clone)]
pub struct Handle(mpsc::Sender<Request>);

pub fn log_channel() -> (mpsc::Sender<Output>, mpsc::Receiver<Output>) {
    mpsc::channel(BACKLOG)
}

impl Handle {
    /// Starts the thread. The node's time begins now.
    pub fn start(
        node: Node,
        steering: Option<Steering>,
        traffic: DatapathTraffic,
        outlets: Outlets,
    ) -> Result<Self> {
        let (sender, requests) = mpsc::channel(BACKLOG);
        let control = Control {
            node,
            steering,
            carriers: CarrierCounters::new(),
            epoch: Instant::now(),
            channels: [None, None],
            resend: Resend::default(),
            waiting: HashMap::new(),
            colour: Colour::default(),
            traffic,
            outlets,
        };
        let runtime = super::runtime()?;
        let (report, outcome) = std::sync::mpsc::channel();
        let thread = std::thread::Builder::new().name("control".into());
        thread.spawn(move || {
            Priority::hasten(NICE);
            let _ = report.send(privileges::keep_only(&[]));
            let outcome = runtime.block_on(control.run(requests));
            outcome.expect("the control thread needs its timer");
        })?;
        outcome.recv()?.map(|()| Self(sender))
    }

    /// Runs `task` on the node's thread. It must be brief.
    pub async fn ask<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut Control, Time) -> T + Send + 'static,
    ) -> Result<T> {
        let (request, answer) = request(task);
        self.0.send(request).await.map_err(|_| anyhow!(STOPPED))?;
        answer.await.context(STOPPED)
    }

    /// The same, for a thread without a runtime.
    pub fn ask_blocking<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut Control, Time) -> T + Send + 'static,
    ) -> Result<T> {
        let (request, answer) = request(task);
        let sent = self.0.blocking_send(request);
        sent.map_err(|_| anyhow!(STOPPED))?;
        answer.blocking_recv().context(STOPPED)
    }
}

impl Control {
    pub fn set_channel(
        &mut self,
        port: Port,
        sockets: Option<ControlChannels>,
    ) -> std::io::Result<()> {
        let old = self.channels[port.index()].take();
        discard(old.map(|channel| channel.sockets));
        if let Some(sockets) = sockets {
            let ready = sys::watch(sockets.news.socket().try_clone()?.into())?;
            self.channels[port.index()] = Some(Channel { ready, sockets });
        }
        Ok(())
    }

    pub fn steering_report(&self) -> SteeringReport {
        let steering = self.steering.as_ref();
        steering.map(Steering::report).unwrap_or_default()
    }

    async fn run(mut self, mut requests: mpsc::Receiver<Request>) -> std::io::Result<()> {
        let mut alarm = Alarm::new()?;
        alarm.set(Time::ZERO, Time::ZERO)?;
        loop {
            let [left, right] = &self.channels;
            let (port, request) = tokio::select! {
                () = readable(left) => (Some(Port::Left), None),
                () = readable(right) => (Some(Port::Right), None),
                () = alarm.ring() => (None, None),
                port = self.carriers.loss() => {
                    self.node.set_nic(port, None, self.epoch.elapsed());
                    (None, None)
                }
                request = requests.recv() => match request {
                    None => return Ok(()),
                    request => (None, request),
                },
            };
            let flooded = port.is_some_and(|port| self.read(port));
            let mut now = self.epoch.elapsed();
            // Whatever woke this thread, nobody is given up while a hello of theirs waits.
            if alarm.is_due(now) {
                _ = Port::BOTH.map(|port| self.read(port));
                now = self.epoch.elapsed();
            }
            if let Some(request) = request {
                request(&mut self, now);
            }
            self.node.detect_busy_ports(&self.traffic, now);
            self.measure_links(now);
            let deadline = self.node.tick(now).min(self.node.next_reading(now));
            self.carry_out(now);
            let deadline = deadline.min(self.write_kernel_routes(now));
            let deadline = deadline.min(self.test_xdp(now)).min(self.resend.deadline());
            alarm.set(deadline, self.epoch.elapsed())?;
            if flooded {
                // The runtime learns of the other port's frames only when it gets a turn.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Returns whether frames were left for the next turn.
    fn read(&mut self, port: Port) -> bool {
        let Some(Channel { ready, sockets }) = &mut self.channels[port.index()] else {
            return false;
        };
        let mut take = |frame: &[u8], _| {
            self.outlets.events.received.inc();
            self.node.receive(port, frame, self.epoch.elapsed());
        };
        // First, since they have waited: frames must not fall far behind their sender's later ones.
        let _ = (0..ROUTINE_PER_TURN).all(|_| sockets.routine.receive(&mut take));
        let more = (0..NEWS_PER_TURN).all(|_| sockets.news.receive(&mut take));
        if !more {
            // An error of "would block" tells the runtime to wait for the next frame.
            let empty = |_: &_| Err::<(), _>(ErrorKind::WouldBlock.into());
            let _ = ready.try_io(Interest::READABLE, empty);
        }
        more
    }

    fn measure_links(&mut self, now: Time) {
        self.node.measure_loss(&self.traffic, now);
        // Every packet reads the colour, so it is not written for nothing.
        if self.colour != self.node.colour() {
            self.colour = self.node.colour();
            self.outlets.datapath.set_colour(self.colour);
            if let Some(steering) = &self.steering {
                steering.set_colour(self.colour);
            }
        }
    }

    /// Returns when it is next to be called.
    fn write_kernel_routes(&mut self, now: Time) -> Time {
        let (steering, table) = (self.steering.as_mut(), self.node.route_table());
        steering.map_or(Time::MAX, |it| it.write_routes(table, now))
    }

    /// Returns when it is next to be called.
    fn test_xdp(&mut self, now: Time) -> Time {
        for port in Port::BOTH {
            let steering = self.steering.as_mut();
            if let Some(frame) = steering.and_then(|it| it.test_xdp(&mut self.node, port, now)) {
                // The test makes its own next attempt.
                self.send(port, frame, now, now);
            }
        }
        let Some(steering) = &mut self.steering else {
            return Time::MAX;
        };
        let counters = &self.outlets.counters;
        counters.dropped(DropReason::SendFailed, steering.take_losses());
        let due = Port::BOTH.map(|port| steering.next_test(port));
        due.into_iter().flatten().fold(Time::MAX, Time::min)
    }

    /// A frame that the qdisc has no room for is offered again until it `expires`.
    fn send(&mut self, port: Port, frame: Bytes, expires: Time, now: Time) {
        let channel = self.channels[port.index()].as_mut();
        let kept = match channel.map(|it| it.sockets.news.send(&[IoSlice::new(&frame)])) {
            Some(Ok(_)) => return self.outlets.events.sent.inc(),
            Some(Err(error)) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                self.outlets.counters.ports[port.index()].refusals.add(1);
                let refused = Refused {
                    port,
                    frame,
                    expires,
                };
                self.resend.keep(refused, now)
            }
            _ => false,
        };
        self.outlets
            .counters
            .dropped(DropReason::SendFailed, usize::from(!kept));
    }

    fn carry_out(&mut self, now: Time) {
        let hold = self.node.timers().hold();
        let fib = self.node.fib();
        // First, so that a worker that has the new view can enter its detours for the programs.
        if let Some(steering) = &mut self.steering {
            steering.publish(fib);
            steering.renew_lease(hold);
        }
        self.outlets.datapath.publish(fib);
        self.outlets.routes.publish(&fib.routes);
        for refused in self.resend.take_due(now) {
            self.send(refused.port, refused.frame, refused.expires, now);
        }
        // On the kernel path a frame is worth sending again until the next hello is due.
        let patience = self.steering.as_ref().map(|_| self.node.timers().interval);
        let expires = now + patience.unwrap_or_default();
        for output in self.node.outputs().collect::<Vec<_>>() {
            let Outlets {
                counters, events, ..
            } = &self.outlets;
            match output {
                // A test frame is of use only in its train, and must not crowd out a hello.
                Output::Send(port, frame) if Frame::is_test(&frame) => {
                    self.send(port, frame, now, now)
                }
                Output::Send(port, frame) => self.send(port, frame, expires, now),
                Output::Answered(port, nonce) => {
                    if let Some(steering) = &mut self.steering {
                        steering.answered(port, nonce, now);
                    }
                }
                Output::Dropped(reason) => counters.dropped(reason, 1),
                Output::Ignored => events.ignored.inc(),
                Output::Echo { from, echo } => {
                    self.hand_over(echo.id, Answer::Echo(from, echo), now)
                }
                Output::LinkReport(report) => self.hand_over(report.id, Answer::Links(report), now),
                Output::Checked(port, verdict) => {
                    events.cable_checks[port.index()][verdict as usize].inc();
                }
                Output::Link {
                    port,
                    state,
                    expected,
                    ..
                } => {
                    events.losses[port.index()]
                        .inc_by((state != LinkState::Up && !expected).into());
                    let _ = self.outlets.log.try_send(output);
                }
                Output::Resized(_) | Output::CableCleared(_) => {
                    _ = self.outlets.log.try_send(output)
                }
                Output::Stalled(_) => {
                    events.stalls.inc();
                    let _ = self.outlets.log.try_send(output);
                }
            }
        }
    }
}

fn request<T: Send + 'static>(
    task: impl FnOnce(&mut Control, Time) -> T + Send + 'static,
) -> (Request, oneshot::Receiver<T>) {
    let (reply, answer) = oneshot::channel();
    let request: Request = Box::new(|control, now| drop(reply.send(task(control, now))));
    (request, answer)
}

async fn readable(channel: &Option<Channel>) {
    match channel {
        Some(channel) => drop(channel.ready.readable().await),
        None => std::future::pending().await,
    }
}
