//! The control thread, which runs the node: it feeds it control frames and the time, and acts on
//! its outputs. It does nothing that can block, so that nothing can make a hello late.
//!
//! This file has the event loop, and the [`ControlHandle`] by which other threads run code on this
//! one. `outputs` sends the node's frames and publishes its FIB, `resend` retries frames that a
//! full qdisc refused, `queries` matches answers to probes and link queries, `timer` wakes the loop
//! at the next deadline, and `workers` finds a worker that is not reading.

mod outputs;
mod queries;
mod resend;
mod timer;
mod workers;

use std::collections::HashMap;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use dpillar_datapath::kernel::{Steering, SteeringReport};
use dpillar_datapath::nic::{Backend, ControlChannels};
use dpillar_datapath::{Datapath, drop_in_background};
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::Counters;
use dpillar_metrics::EventCounters;
use dpillar_protocol::{Node, Output, Time};
use dpillar_sys as sys;
use dpillar_sys::privileges;
use dpillar_sys::process::ThreadPriority;
use dpillar_topology::Port;
use dpillar_wire::control::Colour;
pub use queries::{ProbeReply, QueryReply};
use resend::ResendQueue;
use timer::DeadlineTimer;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use workers::WorkerWatch;

use super::carrier_counter::CarrierCounters;
use super::route_feed::RouteFeed;
use super::traffic::DatapathTraffic;

/// The most frames that are read from a port's `news` socket before the timers get a turn.
const NEWS_PER_TURN: usize = 256;
/// The most frames that are read from a port's `routine` socket in a turn: enough to empty it.
const ROUTINE_PER_TURN: usize = 4096;
/// The capacity of the queue of tasks from other threads, and of the queue of events for the log.
const BACKLOG: usize = 256;
/// The thread's nice value, where it is allowed: about nine times an ordinary thread's share of the
/// CPU.
const NICE: i32 = -10;
const STOPPED: &str = "the control thread has stopped";

/// The state of the control thread. Other threads reach it through [`ControlHandle::call`].
pub struct ControlThread {
    pub node: Node,
    /// `None` unless the kernel programs are loaded.
    pub steering: Option<Steering>,
    pub carriers: CarrierCounters,
    /// The zero of the node's time.
    epoch: Instant,
    /// The control sockets of each port, indexed by `Port::index`. `None` without a usable NIC.
    channels: [Option<PortChannel>; 2],
    resend: ResendQueue,
    /// Where to send the answer to each probe or query, with its time of arrival, by the query's
    /// ID.
    waiting: HashMap<u32, oneshot::Sender<(QueryReply, Time)>>,
    /// The colour that the data path now marks its frames with, for measuring loss.
    colour: Colour,
    traffic: DatapathTraffic,
    workers: WorkerWatch,
    sinks: OutputSinks,
}

/// Where the node's outputs go, frames aside.
pub struct OutputSinks {
    pub datapath: Arc<Datapath>,
    pub routes: Arc<RouteFeed>,
    /// The control thread's own counters.
    pub counters: Arc<Counters>,
    pub events: EventCounters,
    /// Events for the main thread to log, at a limited rate.
    pub log: mpsc::Sender<Output>,
}

/// One port's control sockets.
struct PortChannel {
    /// A duplicate of the `news` socket, registered with the runtime. Routine hellos wake nobody.
    ready: AsyncFd<OwnedFd>,
    sockets: ControlChannels,
}

/// A closure that another thread wants run on this one, given the node's time.
type ControlTask = Box<dyn FnOnce(&mut ControlThread, Time) + Send>;

/// Runs closures on the control thread. The thread ends when the last handle is dropped.
#[derive(Clone)]
pub struct ControlHandle(mpsc::Sender<ControlTask>);

/// The queue for [`OutputSinks::log`].
pub fn log_channel() -> (mpsc::Sender<Output>, mpsc::Receiver<Output>) {
    mpsc::channel(BACKLOG)
}

impl ControlHandle {
    /// Starts the thread, without capabilities. The node's time begins now.
    pub fn start(
        node: Node,
        steering: Option<Steering>,
        traffic: DatapathTraffic,
        sinks: OutputSinks,
    ) -> Result<Self> {
        let (sender, tasks) = mpsc::channel(BACKLOG);
        let control = ControlThread {
            node,
            steering,
            carriers: CarrierCounters::new(),
            epoch: Instant::now(),
            channels: [None, None],
            resend: ResendQueue::default(),
            waiting: HashMap::new(),
            colour: Colour::default(),
            traffic,
            workers: WorkerWatch::default(),
            sinks,
        };
        let runtime = super::runtime()?;
        let (report, outcome) = std::sync::mpsc::channel();
        let thread = std::thread::Builder::new().name("control".into());
        thread.spawn(move || {
            ThreadPriority::raise_current(NICE);
            let _ = report.send(privileges::keep_only(&[]));
            let outcome = runtime.block_on(control.run(tasks));
            outcome.expect("the control thread needs its timer");
        })?;
        outcome.recv()?.map(|()| Self(sender))
    }

    /// Runs `task` on the control thread and returns its result. The task must be brief, since
    /// hellos wait for it.
    pub async fn call<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut ControlThread, Time) -> T + Send + 'static,
    ) -> Result<T> {
        let (task, answer) = with_reply(task);
        self.0.send(task).await.map_err(|_| anyhow!(STOPPED))?;
        answer.await.context(STOPPED)
    }

    /// Like [`Self::call`], for a thread without a runtime.
    pub fn call_blocking<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut ControlThread, Time) -> T + Send + 'static,
    ) -> Result<T> {
        let (task, answer) = with_reply(task);
        let sent = self.0.blocking_send(task);
        sent.map_err(|_| anyhow!(STOPPED))?;
        answer.blocking_recv().context(STOPPED)
    }
}

impl ControlThread {
    /// Replaces a port's control sockets. The old ones are closed on another thread, since that is
    /// slow.
    pub fn set_channel(
        &mut self,
        port: Port,
        sockets: Option<ControlChannels>,
    ) -> std::io::Result<()> {
        let old = self.channels[port].take();
        drop_in_background(old.map(|channel| channel.sockets));
        if let Some(sockets) = sockets {
            let ready = sys::watch(sockets.news.socket().try_clone()?.into())?;
            self.channels[port] = Some(PortChannel { ready, sockets });
        }
        Ok(())
    }

    pub fn steering_report(&self) -> SteeringReport {
        let steering = self.steering.as_ref();
        steering.map(Steering::report).unwrap_or_default()
    }

    /// The event loop. Returns when every handle has been dropped.
    async fn run(mut self, mut tasks: mpsc::Receiver<ControlTask>) -> std::io::Result<()> {
        let mut timer = DeadlineTimer::new()?;
        timer.set(Time::ZERO, Time::ZERO)?;
        loop {
            let mut readable_port = None;
            let mut task = None;
            let [left, right] = &self.channels;
            tokio::select! {
                () = readable(left) => readable_port = Some(Port::Left),
                () = readable(right) => readable_port = Some(Port::Right),
                () = timer.expired() => {}
                port = self.carriers.next_lost_carrier() => self.node.set_nic(port, None, self.epoch.elapsed()),
                received = tasks.recv() => match received {
                    Some(received) => task = Some(received),
                    None => return Ok(()),
                },
            }
            let has_more_frames = readable_port.is_some_and(|port| self.receive_frames(port));
            let mut now = self.epoch.elapsed();
            // Both ports are read before the timers run, whatever woke the thread, so that no
            // neighbour is declared down while its hello waits in a socket.
            if timer.is_due(now) {
                for port in Port::BOTH {
                    self.receive_frames(port);
                }
                now = self.epoch.elapsed();
            }
            if let Some(task) = task {
                task(&mut self, now);
            }
            let deadline = self.advance(now);
            timer.set(deadline, self.epoch.elapsed())?;
            if has_more_frames {
                // The runtime learns of the other port's frames only when it gets a turn.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Does everything that is due, and acts on the node's outputs. Returns the next deadline.
    fn advance(&mut self, now: Time) -> Time {
        self.measure_links(now);
        let node_due = self.node.tick(now).min(self.node.next_hello_read(now));
        self.publish_fib();
        self.retry_refused_frames(now);
        self.dispatch_outputs(now);
        let routes_due = self.write_kernel_routes(now);
        let xdp_test_due = self.test_xdp(now);
        node_due
            .min(routes_due)
            .min(xdp_test_due)
            .min(self.resend.deadline())
    }

    /// Passes a port's waiting frames to the node. Returns whether some may be left for the next
    /// turn.
    fn receive_frames(&mut self, port: Port) -> bool {
        let Some(PortChannel { ready, sockets }) = &mut self.channels[port] else {
            return false;
        };
        let mut take = |frame: &[u8], _| {
            self.sinks.events.received.inc();
            self.node.receive(port, frame, self.epoch.elapsed());
        };
        // Routine hellos are read first, since they have waited longer, and a frame must not fall
        // far behind its sender's later ones.
        let _ = (0..ROUTINE_PER_TURN).all(|_| sockets.routine.receive(&mut take));
        let more = (0..NEWS_PER_TURN).all(|_| sockets.news.receive(&mut take));
        if !more {
            // An error of "would block" tells the runtime to wait for the next frame.
            let empty = |_: &_| Err::<(), _>(ErrorKind::WouldBlock.into());
            let _ = ready.try_io(Interest::READABLE, empty);
        }
        more
    }

    /// Runs the loss measurement, and passes a change of colour on to the data path.
    fn measure_links(&mut self, now: Time) {
        if !self.node.is_checking() {
            self.workers = WorkerWatch::default();
        } else if self.workers.finds_one_stuck(&self.sinks.datapath, now) {
            self.node.note_stuck_worker(now);
        }
        self.node.measure_loss(&self.traffic, now);
        // Every packet reads the colour, so it is written only when it changes.
        if self.colour != self.node.colour() {
            self.colour = self.node.colour();
            self.sinks.datapath.set_colour(self.colour);
            if let Some(steering) = &self.steering {
                steering.set_colour(self.colour);
            }
        }
    }

    /// Writes some more of the route table to the kernel programs. Returns when to be called again.
    fn write_kernel_routes(&mut self, now: Time) -> Time {
        match &mut self.steering {
            Some(steering) => steering.write_routes(self.node.route_table(), now),
            None => Time::MAX,
        }
    }

    /// Advances each port's test of whether the frames that XDP sends arrive. Returns when to be
    /// called again.
    fn test_xdp(&mut self, now: Time) -> Time {
        for port in Port::BOTH {
            let steering = self.steering.as_mut();
            let challenges = steering.and_then(|steering| {
                steering.test_xdp(port, now, |port, nonce| {
                    self.node.challenge_frame(port, nonce)
                })
            });
            for (port, frame) in challenges.into_iter().flatten() {
                // The frame expires at once, since the test makes its own next attempt.
                self.send(port, frame, now, now);
            }
        }
        let Some(steering) = &mut self.steering else {
            return Time::MAX;
        };
        let counters = &self.sinks.counters;
        counters.dropped(DropReason::SendFailed, steering.take_losses());
        let due = Port::BOTH.map(|port| steering.next_test(port));
        due.into_iter().flatten().fold(Time::MAX, Time::min)
    }
}

/// Boxes `task` so that its result is sent to the returned receiver.
fn with_reply<T: Send + 'static>(
    task: impl FnOnce(&mut ControlThread, Time) -> T + Send + 'static,
) -> (ControlTask, oneshot::Receiver<T>) {
    let (reply, answer) = oneshot::channel();
    let task: ControlTask = Box::new(|control, now| drop(reply.send(task(control, now))));
    (task, answer)
}

/// Waits until a port's `news` socket has a frame, or for ever if the port has no sockets.
async fn readable(channel: &Option<PortChannel>) {
    match channel {
        Some(channel) => drop(channel.ready.readable().await),
        None => std::future::pending().await,
    }
}
