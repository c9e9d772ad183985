//! Hash-checked transfers under random kills, cuts, restarts and reloads.
//!
//! `DPILLAR_SOAK` is how long it runs, and `DPILLAR_SOAK_SEED` chooses the faults.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use dpillar_lab::Lab;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::supervisor::DaemonProcess;
use dpillar_lab::traffic::{Ends, TcpConnection};
use dpillar_routing::Routing;
use dpillar_testing::*;
use dpillar_topology::{Port, Server};
use fastrand::Rng;
use nix::sys::signal::Signal;

dpillar_testing::on_both_paths!(
    #[ignore = "long: the soak"]
    the_fabric_survives_a_soak
);

/// Transfers at one time. Each sends 128 KiB at every pace, and a fault lasts up to six paces
/// before the next.
const SENDERS: usize = 3;
const PACE: Pace = Pace::per_second(10);
/// Parts that are broken at one time.
const BROKEN: usize = 3;
/// Short, since a queue's slots count as heap only once they have been used.
const QUEUE: usize = 128;
/// What a daemon's heap may gain after the warm-up: the buffers of two workers, first touched.
/// In a run of 15 minutes it gains up to about 300 KiB.
const HEAP_ALLOWANCE_KIB: u64 = 2048;
/// By the last third of so long a run, nearly all of them have been touched: what the daemons may
/// still gain then, on average. The usual gain is about 45 KiB.
const LONG_RUN: Duration = Duration::from_mins(10);
const LATE_ALLOWANCE_KIB: u64 = 64;

/// What one daemon holds.
#[derive(Clone, Copy, Debug)]
struct Usage {
    heap_kib: u64,
    descriptors: usize,
}

struct Chaos<'a> {
    lab: &'a Lab,
    rng: Rng,
    broken: VecDeque<LabPart>,
    done: BTreeMap<String, u32>,
}

/// These daemons are never ended, so that a leak has the whole run to show.
fn is_steady(server: Server) -> bool {
    server.0.is_multiple_of(3)
}

fn the_fabric_survives_a_soak(paths: Paths) {
    let setting = |name, usual: &str| std::env::var(name).unwrap_or(usual.into());
    let time = humantime::parse_duration(&setting("DPILLAR_SOAK", "20s"));
    let time = time.expect("DPILLAR_SOAK is a time, such as 15m");
    let seed = setting("DPILLAR_SOAK_SEED", "1").parse();
    let mut rng = Rng::with_seed(seed.expect("DPILLAR_SOAK_SEED is a whole number"));
    let lab = paths.lab_with(4, 3, |config| {
        config.datapath.queue = QUEUE;
        if config.identity.0 % 4 == 1 {
            config.datapath.workers = Some(2);
        }
    });
    let mut chaos = Chaos {
        lab: &lab,
        rng: rng.fork(),
        broken: VecDeque::new(),
        done: BTreeMap::new(),
    };
    let [warm, late, last] = [time / 4, time * 5 / 12, time / 3].map(|time| {
        let (count, bytes) = under_traffic(&lab, &mut rng, || chaos.run(time));
        assert!(count >= SENDERS && bytes > 0);
        healthy(&lab);
        println!(
            "{time:?}: {count} transfers, {} MiB, all intact",
            bytes >> 20
        );
        usage(&lab)
    });
    println!("{:?}", chaos.done);
    for server in warm.keys() {
        let usages = [&warm, &late, &last].map(|usages| usages[server]);
        println!("{}: {usages:?}", lab.fabric.name(*server));
        assert!(usages[2].heap_kib <= usages[0].heap_kib + HEAP_ALLOWANCE_KIB);
        // Closing a socket or a connection takes a moment.
        eventually("no more descriptors than after the warm-up", || {
            descriptors(pid(&lab, *server)) <= usages[0].descriptors
        });
    }
    if time >= LONG_RUN {
        let growth = |server| last[server].heap_kib.saturating_sub(late[server].heap_kib);
        let mean = warm.keys().map(growth).sum::<u64>() / warm.len() as u64;
        assert!(mean <= LATE_ALLOWANCE_KIB, "{mean} KiB a daemon");
    }
    for server in lab.fabric.servers() {
        eventually("the mode that was asked for", || {
            lab.status(server).unwrap().kernel_fallback.is_none()
        });
    }
    for ipv6 in [false, true] {
        lab.ping_all(&everyone(&lab), ipv6).unwrap();
    }
}

/// Runs `task` while random pairs transfer. Returns the number of transfers, and their bytes.
fn under_traffic(lab: &Lab, rng: &mut Rng, task: impl FnOnce()) -> (usize, u64) {
    let send = |mut rng: Rng, keep_running: &KeepRunning| {
        let (mut servers, mut sizes) = (everyone(lab), Vec::new());
        while keep_running() {
            rng.shuffle(&mut servers);
            let (from, to, ipv6) = (servers[0], servers[1], rng.bool());
            let ends = Ends { from, to, ipv6 };
            // A host that is cut off refuses a new connection at once. An open one must survive.
            let Ok(connection) = TcpConnection::open(lab, ends) else {
                PACE.wait();
                continue;
            };
            let size = rng.u64(1..4 << 20);
            let sent = connection.transfer(|sent| {
                PACE.wait();
                sent < size
            });
            sizes.push(sent.unwrap_or_else(|error| panic!("{ends:?}: {error:#}")));
        }
        sizes
    };
    let rngs = [(); SENDERS].map(|()| rng.fork());
    let senders = rngs.map(|rng| move |keep_running: &KeepRunning| send(rng, keep_running));
    let sizes = meanwhile(senders, task).concat();
    (sizes.len(), sizes.iter().sum())
}

fn usage(lab: &Lab) -> BTreeMap<Server, Usage> {
    let read = |server| {
        let pid = pid(lab, server);
        let usage = Usage {
            heap_kib: heap_kib(pid),
            descriptors: descriptors(pid),
        };
        (server, usage)
    };
    let steady = lab.fabric.servers().filter(|&server| is_steady(server));
    steady.map(read).collect()
}

impl Chaos<'_> {
    /// Leaves everything repaired.
    fn run(&mut self, time: Duration) {
        let start = Instant::now();
        while start.elapsed() < time {
            self.assert_no_crash();
            self.strike();
            (0..self.rng.u8(..=6)).for_each(|_| PACE.wait());
            while self.broken.len() > self.rng.usize(..BROKEN) {
                self.lab.repair(self.broken.pop_front().unwrap()).unwrap();
            }
        }
        self.assert_no_crash();
        self.broken.clear();
        self.lab.repair_all().unwrap();
    }

    fn strike(&mut self) {
        let (lab, rng) = (self.lab, &mut self.rng);
        let server = Server(rng.u32(..lab.fabric.server_count()));
        let port = Port::BOTH[rng.usize(..2)];
        let routing = [Routing::Min, Routing::MinEcmp][rng.usize(..2)];
        let (kind, part, ways): (_, _, &[_]) = match rng.u8(..8) {
            0..3 if !is_steady(server) => (
                "server",
                LabPart::Server(server),
                &[
                    FailureMode::Dead,
                    FailureMode::Silent,
                    FailureMode::Graceful,
                ],
            ),
            3..6 => (
                "cable",
                LabPart::Cable(server, port),
                &[
                    FailureMode::Dead,
                    FailureMode::Silent,
                    FailureMode::Deaf,
                    FailureMode::Mute,
                    FailureMode::Nic,
                ],
            ),
            6 => (
                "switch",
                LabPart::Switch(lab.fabric.cable(server, port).0),
                &[FailureMode::Dead, FailureMode::Silent],
            ),
            _ => return self.reload(server, routing),
        };
        let how = *rng.choice(ways).unwrap();
        if self.broken.contains(&part) {
            return;
        }
        if kind == "server" {
            self.wait_running(server);
        }
        // A port that is off its switch has no settings there to change.
        let unplugged = |it: &LabPart| matches!(it, LabPart::Switch(_));
        if how == FailureMode::Mute && self.broken.iter().any(unplugged) {
            return;
        }
        lab.fail(part, how).unwrap();
        if how == FailureMode::Graceful {
            assert_eq!(
                lab.daemons().unwrap()[server.0 as usize],
                DaemonProcess::Exited(0)
            );
        }
        self.broken.push_back(part);
        *self.done.entry(format!("{kind} {how:?}")).or_default() += 1;
    }

    fn reload(&mut self, server: Server, routing: Routing) {
        if !self.broken.contains(&LabPart::Server(server)) {
            self.wait_running(server);
            self.lab
                .configure(server, |it| it.routing = routing)
                .unwrap();
            self.lab.signal(server, Signal::SIGHUP).unwrap();
            eventually("the reload", || {
                self.lab.status(server).unwrap().routing == routing.as_str()
            });
            *self.done.entry("reload".into()).or_default() += 1;
        }
    }

    /// Any process dies of a signal that comes before it has set its handlers.
    fn wait_running(&self, server: Server) {
        eventually("a daemon to answer", || self.lab.status(server).is_ok());
    }

    fn assert_no_crash(&self) {
        for (server, state) in self.lab.fabric.servers().zip(self.lab.daemons().unwrap()) {
            let meant = self.broken.contains(&LabPart::Server(server));
            let fine = match state {
                DaemonProcess::Exited(code) => meant && [0, 128 + libc::SIGKILL].contains(&code),
                _ => true,
            };
            assert!(fine, "{state:?}\n{}", log(self.lab, server));
        }
    }
}
