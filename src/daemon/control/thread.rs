//! The control thread's event loop.

use std::io;
use std::time::Duration;

use dpillar_datapath::kernel::Steering;
use dpillar_diagnostics::Diagnostics;
use dpillar_forwarding::counters::CounterSet;
use dpillar_protocol::{LinkState, Node, Time};
use dpillar_topology::Port;
use dpillar_wire::fold;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::carriers::CarrierCounters;
use super::messages::{Command, ControlMessage, Reply};
use super::outputs::{OutputSinks, Outputs};
use super::timer::DeadlineTimer;
use super::views::{MapVersion, NodeSnapshot};
use crate::daemon::mailbox::DevicesMessage;
use crate::daemon::traffic::DatapathTraffic;

/// The time that a worker is given to run its loop once it has been woken.
const TIME_TO_RUN: Duration = Duration::from_millis(100);

/// The state of the control thread.
pub struct ControlThread {
    node: Node,
    /// The zero of the node's time.
    epoch: Instant,
    outputs: Outputs,
    carriers: CarrierCounters,
    counter_set: CounterSet,
    /// When the workers were last woken, and how many turns each had made by then.
    workers_woken: Option<(Time, Vec<u64>)>,
}

impl ControlThread {
    pub fn new(
        node: Node,
        steering: Option<Steering>,
        counter_set: CounterSet,
        sinks: OutputSinks,
    ) -> Self {
        Self {
            outputs: Outputs::new(&node, steering, sinks),
            node,
            epoch: Instant::now(),
            carriers: CarrierCounters::new(),
            counter_set,
            workers_woken: None,
        }
    }

    /// The event loop. Returns when every handle has been dropped.
    pub async fn run(mut self, mut messages: mpsc::Receiver<ControlMessage>) -> io::Result<()> {
        let mut timer = DeadlineTimer::new()?;
        timer.set(Time::ZERO, Time::ZERO)?;
        loop {
            let mut readable_port = None;
            let mut message = None;
            let sockets = &self.outputs.sockets;
            tokio::select! {
                () = sockets.readable(Port::Left) => readable_port = Some(Port::Left),
                () = sockets.readable(Port::Right) => readable_port = Some(Port::Right),
                () = timer.expired() => {}
                port = self.carriers.next_lost_carrier() => self.lose_carrier(port),
                received = messages.recv() => match received {
                    Some(received) => message = Some(received),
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
            if let Some(message) = message {
                self.serve(message, now);
            }
            let deadline = self.advance(now);
            timer.set(deadline, self.epoch.elapsed())?;
            if has_more_frames {
                // The runtime learns of the other port's frames only when it gets a turn.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Passes a port's waiting frames to the node. Returns whether some may be left.
    fn receive_frames(&mut self, port: Port) -> bool {
        let take = |frame: &[u8]| match fold::is_folded(frame) {
            true => self.node.receive_folded(port, frame, self.epoch.elapsed()),
            false => self.node.receive(port, frame, self.epoch.elapsed()),
        };
        self.outputs.sockets.receive(port, take)
    }

    /// Takes a port's NIC from the node. The devices thread gives it back once it has a carrier.
    fn lose_carrier(&mut self, port: Port) {
        self.outputs.sinks.devices.post(DevicesMessage::CarrierLost);
        self.node.set_nic(port, None, self.epoch.elapsed());
    }

    fn serve(&mut self, message: ControlMessage, now: Time) {
        let Self { node, outputs, .. } = self;
        match message {
            ControlMessage::Command(command, done) => {
                self.carry_out(command, now);
                answer(done, ());
            }
            ControlMessage::SetSockets(port, sockets, reply) => {
                answer(reply, outputs.sockets.replace(port, sockets));
            }
            ControlMessage::Query(query, reply) => outputs.queries.send(node, query, reply, now),
            ControlMessage::Snapshot(reply) => {
                let (routes, steering) = (outputs.routes.clone(), outputs.steering_report());
                answer(reply, NodeSnapshot::read(node, routes, steering, now));
            }
            ControlMessage::FaultsUnless(known, reply) => {
                let map = node.faults();
                let is_new = Some(MapVersion::of(map)) != known;
                answer(reply, is_new.then(|| map.clone()));
            }
            ControlMessage::Members(reply) => answer(reply, node.members().clone()),
            ControlMessage::Retire(server, reply) => answer(reply, node.retire(server, now)),
            ControlMessage::RouteTable(reply) => answer(reply, outputs.routes.clone()),
            ControlMessage::HasNeighbor(reply) => answer(reply, has_neighbor(node, now)),
            ControlMessage::IsIsolated(reply) => {
                answer(reply, node.has_started(now) && !has_neighbor(node, now));
            }
            ControlMessage::Steering(reply) => answer(reply, outputs.steering_report()),
        }
    }

    fn carry_out(&mut self, command: Command, now: Time) {
        match command {
            Command::Reconfigure(settings) => {
                self.node.reconfigure(*settings, now);
                // The stored roster names the keys.
                self.outputs.roster_version = None;
            }
            Command::SetDrained(drained) => self.node.set_drained(drained),
            Command::Leave => self.node.leave(now),
            Command::SetNic(port, nic) => self.node.set_nic(port, nic, now),
            Command::SetSpeed(port, speed) => self.node.set_speed(port, speed),
            Command::PollCarriers(counters) => self.carriers.counters = counters,
            Command::SetHostPrefixes(found) => self.node.set_host_prefixes(found, now),
            Command::SetXdp(attached) => {
                if let Some(steering) = &mut self.outputs.steering {
                    steering.set_xdp(attached);
                }
            }
        }
    }

    /// Does everything that is due, and acts on the node's outputs. Returns the next deadline.
    fn advance(&mut self, now: Time) -> Time {
        self.watch_workers(now);
        self.node
            .measure_loss(&DatapathTraffic(&self.counter_set), now);
        self.outputs.set_colour(self.node.colour());
        let node_due = self.node.tick(now).min(self.node.next_hello_read(now));
        node_due.min(self.outputs.advance(&mut self.node, now))
    }

    /// While a cable is being checked, wakes the workers at intervals, and tells the node of one that
    /// has not run since. The frames that wait for it are not counted, and would pass for frames
    /// that the cable has lost.
    fn watch_workers(&mut self, now: Time) {
        let datapath = &self.outputs.sinks.datapath;
        if !self.node.is_checking() {
            self.workers_woken = None;
            return;
        }
        if let Some((at, turns)) = &self.workers_woken {
            if now < *at + TIME_TO_RUN {
                return;
            }
            if datapath.is_any_worker_stuck(turns) {
                self.node.note_stuck_worker(now);
            }
        }
        self.workers_woken = Some((now, datapath.wake()));
    }
}

/// The sender may have stopped waiting, as when its client has timed out.
fn answer<T>(reply: Reply<T>, value: T) {
    let _ = reply.send(value);
}

fn has_neighbor(node: &Node, now: Time) -> bool {
    let neighbors = Diagnostics(node.view(now)).neighbors();
    neighbors.iter().any(|it| it.state == LinkState::Up)
}
