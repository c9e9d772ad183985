//! Runs one packet through the programs, with BPF_PROG_TEST_RUN, or through a worker's pipeline.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use aya::programs::{Program, TestRun, TestRunOptions};
use dpillar_forwarding::counters::{Counter, CounterSet, Counters, PacketRole};
use dpillar_forwarding::{DropReason, Fib};
use dpillar_topology::Port;
use dpillar_wire::ip::{Packet, TCP};
use dpillar_wire::{FrameView, ethernet};

use super::samples::{LONGEST_FRAME, Scene};
use crate::host::{HostKind, HostQueue};
use crate::kernel::{Hook, Programs, Steering, Wiring};
use crate::nic::Received;
use crate::offload::VirtioNetHeader;
use crate::pipeline::Pipeline;
use crate::queue::Queue;

/// The interface index that a test run's packet always seems to come from.
const LOOPBACK: u32 = 1;
/// The link counters of only this many seats are compared, for speed.
const SEATS_COMPARED: usize = 16;
// The programs' return values.
const TC_PASS_ON: u32 = u32::MAX;
const TC_DROP: u32 = 2;
const TC_REDIRECT: u32 = 7;
const XDP_PASS: u32 = 2;
const XDP_REDIRECT: u32 = 4;

/// A frame that arrives at a port, or a packet that the host sends.
#[derive(Debug)]
pub enum Input {
    Frame(Port, Vec<u8>),
    FromHost(Vec<u8>),
}

/// What became of an input.
#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    Sent(Port, Vec<u8>),
    Delivered(Vec<u8>),
    Dropped(DropReason),
    /// Sent in several pieces.
    Fragmented,
}

/// Everything that the two paths must agree on for one input.
#[derive(Debug, PartialEq, Eq)]
pub struct Observation {
    pub fate: Fate,
    /// How much each counter of [`read_counters`] has risen.
    counted: Vec<u64>,
}

/// The programs and a worker's pipeline, which are given the same FIBs.
pub struct Harness {
    programs: Programs,
    pub steering: Steering,
    kernel_counters: CounterSet,
    fibs: Arc<ArcSwap<Fib>>,
    pipeline: Pipeline,
    worker_counters: CounterSet,
    /// Stands for the host device.
    host: UnixDatagram,
}

impl Fate {
    pub fn name(&self, input: &Input) -> &'static str {
        match (self, input) {
            (Self::Sent(..), Input::FromHost(_)) => "originated",
            (Self::Sent(..), Input::Frame(..)) => "forwarded",
            (Self::Delivered(_), _) => "delivered",
            (Self::Dropped(reason), _) => reason.label(),
            (Self::Fragmented, _) => "fragmented",
        }
    }
}

impl Harness {
    pub fn new(scene: &Scene) -> Self {
        let fib = scene.fib();
        let programs = Programs::load(&scene.config, &fib.router);
        let (programs, steering) =
            programs.expect("this test needs root: run it with integration/test.sh");
        programs.maps.allow_xdp([true; 2]);
        let fibs = Arc::new(ArcSwap::new(fib));
        let detours = Some(steering.detours.clone());
        let mut pipeline = Pipeline::new(fibs.clone(), false, detours);
        pipeline.queues = Port::BOTH.map(|port| Some(Queue::new(port, 64)));
        let (host, device) = UnixDatagram::pair().unwrap();
        host.set_nonblocking(true).unwrap();
        pipeline.delivery.host = Some(Arc::new(HostQueue {
            file: OwnedFd::from(device).into(),
            kind: HostKind::Tun,
            offloads: true,
        }));
        let counter_set = |threads, kernel| CounterSet {
            threads,
            kernel,
            ..CounterSet::default()
        };
        Self {
            kernel_counters: counter_set(Vec::new(), programs.maps.counter_set()),
            worker_counters: counter_set(vec![pipeline.counters.clone()], Vec::new()),
            programs,
            steering,
            fibs,
            pipeline,
            host,
        }
    }

    /// Gives both paths the scene's FIB and routes, and changes their colour.
    pub fn publish(&mut self, scene: &Scene) {
        let fib = scene.fib();
        let due = self.steering.write_routes(&fib.routes, Duration::ZERO);
        assert_eq!(due, Duration::MAX, "the routes were not all written");
        self.steering.publish(&fib);
        self.steering.renew_lease(Duration::from_secs(3600));
        self.fibs.store(fib);
        self.pipeline.colour = self.pipeline.colour.other();
        self.steering.set_colour(self.pipeline.colour);
    }

    pub fn in_worker(&mut self, input: &Input) -> Observation {
        let (before, drops) = (
            read_counters(&self.worker_counters),
            drops(&self.worker_counters),
        );
        match input {
            Input::Frame(port, frame) => {
                let bytes = [&[0; VirtioNetHeader::LEN], &frame[..]].concat();
                self.pipeline.receive(*port, Received::plain(&bytes), 0)
            }
            Input::FromHost(packet) => {
                self.pipeline
                    .originate(Some((VirtioNetHeader::default(), packet)));
            }
        }
        while let Some(deadline) = self.pipeline.deadline() {
            self.pipeline.now = deadline;
            self.pipeline.resume();
        }
        let (sent, delivered) = (self.take_sent(input), self.take_delivered());
        // What is sent or delivered after a drop is an ICMP error.
        let dropped = new_drop(&self.worker_counters, &drops);
        let fate = dropped
            .or(sent)
            .or(delivered)
            .expect("a packet has vanished");
        Observation::new(fate, &before, &self.worker_counters)
    }

    /// Runs an input through the tc programs. `None` if they pass it on, which must leave the
    /// packet and the counters untouched.
    pub fn in_tc(&mut self, input: &Input) -> Option<Observation> {
        let (before, drops) = (
            read_counters(&self.kernel_counters),
            drops(&self.kernel_counters),
        );
        let (hook, port, bytes) = match input {
            Input::Frame(port, frame) => (Hook::NicIngress, *port, frame),
            Input::FromHost(packet) => (Hook::HostEgress, Port::Left, packet),
        };
        let (verdict, mut output) = self.run(hook, port, bytes);
        if verdict == TC_PASS_ON {
            assert_eq!(
                (&output, read_counters(&self.kernel_counters)),
                (bytes, before)
            );
            assert_eq!(new_drop(&self.kernel_counters, &drops), None);
            return None;
        }
        let is_stripped = hook == Hook::NicIngress && output[12..14] != bytes[12..14];
        let is_tcp = || Packet::parse(&output[ethernet::LEN..]).unwrap().protocol == TCP;
        let next = match verdict {
            TC_REDIRECT if hook == Hook::HostEgress => Some(Hook::OuterIngress),
            TC_REDIRECT if is_stripped && is_tcp() => Some(Hook::InnerIngress),
            _ => None,
        };
        if let Some(hook) = next {
            let result = self.run(hook, port, &output);
            assert_eq!(result.0, TC_REDIRECT);
            output = result.1;
        }
        let fate = match verdict {
            TC_DROP => new_drop(&self.kernel_counters, &drops).expect("an uncounted drop"),
            TC_REDIRECT if is_stripped => Fate::Delivered(output[ethernet::LEN..].into()),
            TC_REDIRECT => Fate::Sent(self.port_used(&before), output),
            other => panic!("the verdict {other}"),
        };
        Some(Observation::new(fate, &before, &self.kernel_counters))
    }

    /// Like [`Self::in_tc`], for the XDP program.
    pub fn in_xdp(&mut self, input: &Input) -> Option<Observation> {
        let Input::Frame(port, frame) = input else {
            return None;
        };
        let before = read_counters(&self.kernel_counters);
        let (verdict, output) = self.run(Hook::NicDriver, *port, frame);
        if verdict == XDP_PASS {
            assert_eq!(
                (&output, read_counters(&self.kernel_counters)),
                (frame, before)
            );
            return None;
        }
        assert_eq!(verdict, XDP_REDIRECT);
        let fate = Fate::Sent(self.port_used(&before), output);
        Some(Observation::new(fate, &before, &self.kernel_counters))
    }

    /// Runs one program. Returns its verdict, and the packet as it left it.
    fn run(&mut self, hook: Hook, port: Port, input: &[u8]) -> (u32, Vec<u8>) {
        // A test run performs no redirect, so the other devices need not exist.
        self.programs.maps.set_wiring(Wiring {
            nics: Port::BOTH.map(|each| if each == port { LOOPBACK } else { 2 }),
            host: 3,
            host_mtu: 1482,
            host_offloads: true,
            inner: 4,
            outer: 5,
        });
        let mut output = vec![0; 2 * LONGEST_FRAME];
        let options = TestRunOptions {
            data_in: Some(input),
            data_out: Some(&mut output),
            ..TestRunOptions::new()
        };
        let result = match self.programs.program(hook).unwrap() {
            Program::SchedClassifier(program) => program.test_run(options),
            Program::Xdp(program) => program.test_run(options),
            _ => panic!("a program of another kind"),
        };
        let result = result.unwrap_or_else(|error| panic!("{error:?}: {input:?}"));
        output.truncate(result.data_size_out as usize);
        (result.return_value, output)
    }

    /// A test run does not say where a redirect leads, but the counters do.
    fn port_used(&self, before: &[u64]) -> Port {
        let is_left = read_counters(&self.kernel_counters)[0] > before[0];
        if is_left { Port::Left } else { Port::Right }
    }

    /// Empties the queues, and counts what was in them as a `WorkerPort` would.
    fn take_sent(&mut self, input: &Input) -> Option<Fate> {
        let mut queues = self.pipeline.queues.iter_mut().flatten();
        if let Some(queue) = queues.find(|queue| queue.len() > 1) {
            queue.stage(usize::MAX, 0, &self.worker_counters.threads[0]);
            queue.retire(queue.len(), |_| ());
            return Some(Fate::Fragmented);
        }
        let (counters, mut sent) = (&self.worker_counters.threads[0], None);
        for (port, queue) in Port::BOTH
            .into_iter()
            .zip(self.pipeline.queues.iter_mut().flatten())
        {
            queue.stage(1, 0, counters);
            let Some(frame) = queue
                .staged()
                .next()
                .map(|it| it[VirtioNetHeader::LEN..].to_vec())
            else {
                continue;
            };
            queue.retire(1, |entry| {
                counters.link(port, entry.seat).sent[entry.colour as usize].add(1, entry.length)
            });
            counters.ports[port].sent.add(1, frame.len());
            if matches!(input, Input::Frame(..)) {
                let length = FrameView::parse(&frame).unwrap().payload().len();
                counters.role(PacketRole::Forwarded).add(1, length);
            }
            sent = Some(Fate::Sent(port, frame));
        }
        sent
    }

    fn take_delivered(&mut self) -> Option<Fate> {
        let mut buffer = vec![0; 2 * LONGEST_FRAME];
        let length = self.host.recv(&mut buffer).ok()?;
        Some(Fate::Delivered(
            buffer[crate::host::OFFLOAD_LEN..length].into(),
        ))
    }
}

impl Observation {
    fn new(fate: Fate, before: &[u64], counter_set: &CounterSet) -> Self {
        let rises = read_counters(counter_set).into_iter().zip(before);
        let counted = rises.map(|(now, then)| now - then).collect();
        Self { fate, counted }
    }
}

/// The counters that both data paths must agree on. A new one must be listed here. They count
/// packets, bytes and hops. The first is of the frames sent on the left port.
fn read_counters(counter_set: &CounterSet) -> Vec<u64> {
    fn all_of(counters: &Counters) -> Vec<&Counter> {
        let ports = counters
            .ports
            .iter()
            .flat_map(|port| [&port.sent, &port.received]);
        let links = counters
            .links
            .iter()
            .flat_map(|seats| &seats.0[..SEATS_COMPARED]);
        let links = links.flat_map(|link| link.sent.iter().chain(&link.received));
        let traffic = ports.chain(&counters.roles).chain(links);
        let counts = traffic.flat_map(|traffic| [&traffic.packets, &traffic.bytes]);
        let hops = &counters.path_hops;
        counts.chain(&hops.buckets).chain([&hops.sum]).collect()
    }
    let threads = counter_set.threads.iter().map(|thread| &**thread);
    let all = threads.chain(counter_set.kernel.iter().map(|cpu| (**cpu).as_ref()));
    let values = all.map(|counters| all_of(counters).into_iter().map(Counter::get).collect());
    let add = |a: Vec<u64>, b: Vec<u64>| a.iter().zip(b).map(|(a, b)| a + b).collect();
    values.reduce(add).unwrap()
}

fn drops(counter_set: &CounterSet) -> Vec<u64> {
    let reasons = DropReason::ALL.iter();
    reasons.map(|&reason| counter_set.drops(reason)).collect()
}

/// The drop that has been counted since [`drops`] returned `before`, if any.
fn new_drop(counter_set: &CounterSet, before: &[u64]) -> Option<Fate> {
    let mut reasons = DropReason::ALL.iter().zip(before);
    // The ICMP error about a drop may be dropped too, for a reason that is listed earlier.
    let risen = reasons.rfind(|&(&reason, &then)| counter_set.drops(reason) > then);
    risen.map(|(&reason, _)| Fate::Dropped(reason))
}
