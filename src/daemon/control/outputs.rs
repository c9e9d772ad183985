//! Acts on what the node has decided: publishes its FIB, sends its frames, and counts and logs its
//! events.

use std::sync::Arc;

use dpillar_datapath::Datapath;
use dpillar_datapath::kernel::{Steering, SteeringReport};
use dpillar_forwarding::counters::Counters;
use dpillar_forwarding::{DropReason, RouteTable};
use dpillar_metrics::EventCounters;
use dpillar_protocol::{LinkState, Node, Output, Time};
use dpillar_topology::Port;
use dpillar_wire::Colour;
use dpillar_wire::control::Frame;
use tokio::sync::{mpsc, watch};

use super::probes::{PendingQueries, QueryReply};
use super::sockets::ControlSockets;
use crate::daemon::mailbox::{DevicesMessage, Mailbox};
use crate::daemon::stored_roster::StoredRoster;

/// The other threads' ends of the node's outputs.
pub struct OutputSinks {
    pub datapath: Arc<Datapath>,
    pub devices: Arc<Mailbox>,
    /// The control thread's own counters.
    pub counters: Arc<Counters>,
    pub events: Arc<EventCounters>,
    /// Events for the main thread to log, at a limited rate.
    pub log: mpsc::Sender<Output>,
    /// The roster, for the main thread to store.
    pub roster: watch::Sender<Option<StoredRoster>>,
}

/// Everything that the node's decisions reach.
pub struct Outputs {
    pub sinks: OutputSinks,
    pub sockets: ControlSockets,
    pub queries: PendingQueries,
    /// `None` unless the kernel programs are loaded.
    pub steering: Option<Steering>,
    /// The route table that was last published.
    pub routes: Arc<RouteTable>,
    /// The version of the roster that was last published.
    pub roster_version: Option<u64>,
    /// The colour that the data path now marks its frames with, for measuring loss.
    colour: Colour,
}

impl Outputs {
    pub fn new(node: &Node, steering: Option<Steering>, sinks: OutputSinks) -> Self {
        Self {
            sockets: ControlSockets::new(sinks.counters.clone(), sinks.events.clone()),
            queries: PendingQueries::default(),
            routes: node.route_table().clone(),
            roster_version: None,
            colour: Colour::default(),
            steering,
            sinks,
        }
    }

    pub fn steering_report(&self) -> SteeringReport {
        let steering = self.steering.as_ref();
        steering.map(Steering::report).unwrap_or_default()
    }

    /// Passes a change of colour on to the data path. Every packet reads the colour, so it is
    /// written only when it changes.
    pub fn set_colour(&mut self, colour: Colour) {
        if self.colour != colour {
            self.colour = colour;
            self.sinks.datapath.set_colour(colour);
            if let Some(steering) = &self.steering {
                steering.set_colour(colour);
            }
        }
    }

    /// Acts on all that the node has decided. Returns when to be called again at the latest.
    pub fn advance(&mut self, node: &mut Node, now: Time) -> Time {
        self.publish_fib(node);
        self.sockets.retry_refused_frames(now);
        // On the kernel path, a refused frame is worth retrying until the next hello is due.
        let expires = match self.steering {
            Some(_) => now + node.settings().timers.interval,
            None => now,
        };
        let mut is_resized = false;
        for output in node.outputs() {
            is_resized |= matches!(output, Output::Resized(_));
            self.dispatch(output, expires, now);
        }
        if is_resized {
            self.sinks
                .devices
                .post(DevicesMessage::Members(node.members().clone()));
        }
        let version = node.roster().version();
        if self.roster_version.replace(version) != Some(version) {
            let roster = StoredRoster::of(node);
            self.sinks
                .roster
                .send_if_modified(|last| std::mem::replace(last, roster) != *last);
        }
        let programs_due = self.advance_programs(node, now);
        programs_due.min(self.sockets.resend.deadline())
    }

    /// Gives the node's FIB to the kernel programs, the workers and the devices thread.
    fn publish_fib(&mut self, node: &mut Node) {
        let hold_time = node.settings().timers.hold();
        let fib = node.fib();
        // The programs come first, so that a worker with the new FIB can cache its detours for
        // them.
        if let Some(steering) = &mut self.steering {
            steering.publish(fib);
            steering.renew_lease(hold_time);
        }
        self.sinks.datapath.publish(fib);
        if !Arc::ptr_eq(&self.routes, &fib.routes) {
            self.routes = fib.routes.clone();
            let message = DevicesMessage::Routes(self.routes.clone());
            self.sinks.devices.post(message);
        }
    }

    /// `expires` is the time until which a frame may be retried.
    fn dispatch(&mut self, output: Output, expires: Time, now: Time) {
        let events = &self.sinks.events;
        match output {
            // A test frame is never retried: it is of use only beside the frames sent with it, and
            // must not crowd out a hello.
            Output::Send(port, frame) if Frame::is_test(&frame) => {
                self.sockets.send(port, frame, now, now)
            }
            Output::Send(port, frame) => self.sockets.send(port, frame, expires, now),
            Output::SendAsData(port, frame) => self.sockets.send_as_data(port, &frame),
            Output::SendFolded {
                port,
                frame,
                segment_size,
            } => self.sockets.send_folded(port, &frame, segment_size),
            Output::Answered(nonce) => {
                if let Some(steering) = &mut self.steering {
                    steering.answered(nonce, now);
                }
            }
            Output::Dropped(reason) => self.sinks.counters.dropped(reason, 1),
            Output::Ignored => events.ignored.add(1),
            Output::Echo { from, echo } => {
                let reply = QueryReply::Echo { from, echo };
                self.queries.deliver(echo.id, reply, now)
            }
            Output::LinkReport(report) => {
                self.queries
                    .deliver(report.id, QueryReply::Links(report), now)
            }
            Output::Checked(port, verdict) => {
                events.cable_checks[port][verdict as usize].add(1);
            }
            Output::Link {
                port,
                state,
                is_graceful,
                ..
            } => {
                if state != LinkState::Up && !is_graceful {
                    events.neighbor_losses[port].add(1);
                }
                self.log(output);
            }
            Output::Resized(_) | Output::CableCleared(_) | Output::Unfolded { .. } => {
                self.log(output)
            }
            Output::Swapped(macs) => self.sinks.devices.post(DevicesMessage::Swapped(macs)),
            Output::Stalled(_) => {
                events.stalls.add(1);
                self.log(output);
            }
        }
    }

    /// Queues an event for the log. If the queue is full the event is lost, so this never waits.
    fn log(&self, event: Output) {
        let _ = self.sinks.log.try_send(event);
    }

    /// Writes some more of the route table to the kernel programs, and advances each port's test of
    /// whether the frames that XDP sends arrive. Returns when to be called again.
    fn advance_programs(&mut self, node: &mut Node, now: Time) -> Time {
        let Some(steering) = &mut self.steering else {
            return Time::MAX;
        };
        let routes_due = steering.write_routes(node.route_table(), now);
        for port in Port::BOTH {
            let challenge = |port, nonce| node.challenge_frame(port, nonce);
            let challenges = steering.test_xdp(port, now, challenge);
            for (port, frame) in challenges.into_iter().flatten() {
                // The frame expires at once, since the test makes its own next attempt.
                self.sockets.send(port, frame, now, now);
            }
        }
        let counters = &self.sinks.counters;
        counters.dropped(DropReason::SendFailed, steering.take_losses());
        let tests_due = Port::BOTH.map(|port| steering.next_test(port));
        tests_due.into_iter().flatten().fold(routes_due, Time::min)
    }
}
