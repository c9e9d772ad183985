//! Acts on what the node has decided: publishes its FIB, sends its frames, and counts and logs its
//! events.

use std::io::IoSlice;

use bytes::Bytes;
use dpillar_datapath::nic::Backend;
use dpillar_forwarding::DropReason;
use dpillar_protocol::{LinkState, Output, Time};
use dpillar_topology::Port;
use dpillar_wire::control::Frame;

use super::resend::RefusedFrame;
use super::{ControlThread, QueryReply};

impl ControlThread {
    /// Gives the node's FIB to the kernel programs, the workers and the devices thread.
    pub(super) fn publish_fib(&mut self) {
        let hold_time = self.node.settings().timers.hold();
        let fib = self.node.fib();
        // The programs come first, so that a worker with the new FIB can cache its detours for
        // them.
        if let Some(steering) = &mut self.steering {
            steering.publish(fib);
            steering.renew_lease(hold_time);
        }
        self.sinks.datapath.publish(fib);
        self.sinks.routes.publish(&fib.routes);
    }

    pub(super) fn retry_refused_frames(&mut self, now: Time) {
        for refused in self.resend.take_due(now) {
            self.send(refused.port, refused.frame, refused.expires, now);
        }
    }

    /// Takes all of the node's outputs, and acts on each in order.
    pub(super) fn dispatch_outputs(&mut self, now: Time) {
        // On the kernel path, a refused frame is worth retrying until the next hello is due.
        let expires = match self.steering {
            Some(_) => now + self.node.settings().timers.interval,
            None => now,
        };
        for output in self.node.outputs().collect::<Vec<_>>() {
            self.dispatch(output, expires, now);
        }
    }

    /// `expires` is the time until which a frame may be retried.
    fn dispatch(&mut self, output: Output, expires: Time, now: Time) {
        let events = &self.sinks.events;
        match output {
            // A test frame is never retried: it is of use only beside the frames sent with it, and
            // must not crowd out a hello.
            Output::Send(port, frame) if Frame::is_test(&frame) => self.send(port, frame, now, now),
            Output::Send(port, frame) => self.send(port, frame, expires, now),
            Output::Answered(nonce) => {
                if let Some(steering) = &mut self.steering {
                    steering.answered(nonce, now);
                }
            }
            Output::Dropped(reason) => self.sinks.counters.dropped(reason, 1),
            Output::Ignored => events.ignored.inc(),
            Output::Echo { from, echo } => {
                self.deliver_reply(echo.id, QueryReply::Echo { from, echo }, now)
            }
            Output::LinkReport(report) => {
                self.deliver_reply(report.id, QueryReply::Links(report), now)
            }
            Output::Checked(port, verdict) => {
                events.cable_checks[port][verdict as usize].inc();
            }
            Output::Link {
                port,
                state,
                is_graceful,
                ..
            } => {
                if state != LinkState::Up && !is_graceful {
                    events.neighbor_losses[port].inc();
                }
                self.log(output);
            }
            Output::Resized(_) | Output::CableCleared(_) => self.log(output),
            Output::Stalled(_) => {
                events.stalls.inc();
                self.log(output);
            }
        }
    }

    /// Sends a control frame. If the qdisc has no room, the frame is retried until it `expires`.
    pub(super) fn send(&mut self, port: Port, frame: Bytes, expires: Time, now: Time) {
        let channel = self.channels[port].as_mut();
        let sent = channel.map(|channel| channel.sockets.news.send(&[IoSlice::new(&frame)]));
        let will_retry = match sent {
            Some(Ok(_)) => return self.sinks.events.sent.inc(),
            Some(Err(error)) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                self.sinks.counters.ports[port].refusals.add(1);
                self.resend.keep(
                    RefusedFrame {
                        port,
                        frame,
                        expires,
                    },
                    now,
                )
            }
            _ => false,
        };
        if !will_retry {
            self.sinks.counters.dropped(DropReason::SendFailed, 1);
        }
    }

    /// Queues an event for the log. If the queue is full the event is lost, so this never waits.
    fn log(&self, event: Output) {
        let _ = self.sinks.log.try_send(event);
    }
}
