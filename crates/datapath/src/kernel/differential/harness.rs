//! Runs one packet through the programs, with BPF_PROG_TEST_RUN, or through a worker.

use std::time::Duration;

use aya::programs::{Program, TestRun, TestRunOptions};
use dpillar_forwarding::counters::CounterSet;
use dpillar_topology::Port;
use dpillar_wire::{Colour, ethernet};

use super::observation::{Input, Observation, Reading};
use super::samples::{LONGEST_FRAME, Scene};
use super::worker::Worker;
use crate::kernel::{Hook, Programs, Steering, Wiring};

/// The interface index that a test run's packet always seems to come from.
const LOOPBACK: u32 = 1;
/// The offset of `gso_size` in `struct __sk_buff`.
const GSO_SIZE_AT: usize = 176;
// The programs' return values.
const TC_PASS_ON: u32 = u32::MAX;
const TC_DROP: u32 = 2;
const TC_REDIRECT: u32 = 7;
const XDP_PASS: u32 = 2;
const XDP_REDIRECT: u32 = 4;

/// The programs and the workers, which are given the same FIBs.
pub struct Harness {
    programs: Programs,
    pub steering: Steering,
    counters: CounterSet,
    /// The interface index of the host's TAP, or zero for none.
    pub tap: u32,
    colour: Colour,
    worker: Worker,
    /// A worker whose links do not fold. Like the programs, it leaves a long frame long.
    long_worker: Worker,
}

impl Harness {
    pub fn new(scene: &Scene) -> Self {
        let fib = scene.fib(true);
        let programs = Programs::load(&scene.config, &fib.router);
        let (programs, steering) =
            programs.expect("this test needs root: run it with integration/test.sh");
        programs.maps.allow_xdp([true; 2]);
        Self {
            counters: CounterSet {
                kernel: programs.maps.counter_set(),
                ..CounterSet::default()
            },
            tap: 3,
            colour: Colour::default(),
            worker: Worker::new(fib.clone(), Some(steering.detours.clone())),
            long_worker: Worker::new(fib, None),
            programs,
            steering,
        }
    }

    /// Gives both paths the scene's FIB and routes, and changes their colour.
    pub fn publish(&mut self, scene: &Scene) {
        let fib = scene.fib(true);
        let due = self.steering.write_routes(&fib.routes, Duration::ZERO);
        assert_eq!(due, Duration::MAX, "the routes were not all written");
        self.steering.publish(&fib);
        self.steering.renew_lease(Duration::from_secs(3600));
        self.colour = self.colour.other();
        self.steering.set_colour(self.colour);
        self.worker.publish(fib, self.colour);
        self.long_worker.publish(scene.fib(false), self.colour);
    }

    /// What the programs are to do with an input. This also teaches them any detour for it.
    pub fn in_worker(&mut self, input: &Input) -> Observation {
        let observation = self.worker.run(input);
        if input.is_long() {
            return self.long_worker.run(input);
        }
        observation
    }

    /// Runs an input through a tc program. `None` if that passes it on, which must leave the frame
    /// and the counters untouched.
    pub fn in_tc(&mut self, input: &Input) -> Option<Observation> {
        let before = Reading::of(&self.counters);
        let hook = input.port.map_or(Hook::HostEgress, |_| Hook::NicIngress);
        let (verdict, output) = self.run(hook, input);
        if input.segment_size > 0 {
            assert_eq!(output[ethernet::LEN..], input.frame[ethernet::LEN..]);
        }
        let fate = match verdict {
            TC_PASS_ON => {
                assert_eq!(
                    (&output, Reading::of(&self.counters)),
                    (&input.frame, before)
                );
                return None;
            }
            TC_DROP => before.new_drop(&self.counters).expect("an uncounted drop"),
            TC_REDIRECT => before.redirected(&self.counters, output),
            other => panic!("the verdict {other}"),
        };
        Some(Observation::new(input, fate, &before, &self.counters))
    }

    /// Like [`Self::in_tc`], for the XDP program. That sees nothing from the host, and no GSO.
    pub fn in_xdp(&mut self, input: &Input) -> Option<Observation> {
        input.port.filter(|_| input.segment_size == 0)?;
        let before = Reading::of(&self.counters);
        let (verdict, output) = self.run(Hook::NicDriver, input);
        if verdict == XDP_PASS {
            assert_eq!(
                (&output, Reading::of(&self.counters)),
                (&input.frame, before)
            );
            return None;
        }
        assert_eq!(verdict, XDP_REDIRECT);
        let fate = before.redirected(&self.counters, output);
        Some(Observation::new(input, fate, &before, &self.counters))
    }

    /// Runs one program. Returns its verdict, and the frame as it left it.
    fn run(&mut self, hook: Hook, input: &Input) -> (u32, Vec<u8>) {
        // A test run performs no redirect, so the other devices need not exist.
        self.programs.maps.set_wiring(Wiring {
            nics: Port::BOTH.map(|it| if Some(it) == input.port { LOOPBACK } else { 2 }),
            host: self.tap,
        });
        // `gso_segs` stays 0, as it is in a packet from a packet socket.
        let context = [&[0; GSO_SIZE_AT], &input.segment_size.to_ne_bytes()[..]].concat();
        let mut output = vec![0; 2 * LONGEST_FRAME];
        let options = TestRunOptions {
            data_in: Some(&input.frame),
            data_out: Some(&mut output),
            ctx_in: (input.segment_size > 0).then_some(&context),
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
}
