//! Flows on virtual time, over cables that are FIFOs. A sender keeps a fixed window full, as TCP does
//! between two losses. Every test also checks that each flow is delivered in order.

use std::collections::BTreeMap;
use std::sync::Arc;

use dpillar_routing::lanes::{Lane, Lanes, Path, hashed_path};
use dpillar_routing::outages::Outages;
use dpillar_routing::{Router, Routing};
use dpillar_topology::{Fabric, Port, Server};
use dpillar_wire::Steering;
use dpillar_wire::ip::transport::TcpSpan;
use dpillar_wire::lanes::{self, Body, LaneMessage, Report};

use super::*;

const MS: u64 = MILLISECOND;
/// A cable's rate, which is 200 Mbit/s, and the bytes of a packet.
const RATE: f64 = 0.025;
const PACKET: u32 = 4000;
const WINDOW: u32 = 400_000;
/// The time that a hop takes beside its queues, and that of a message on its way back.
const HOP_TIME: u64 = 20_000;
const RETURN_TIME: u64 = 200_000;
/// How far the destination's clock is ahead of the source's.
const CLOCK_OFFSET: u64 = 86_400_000 * MS;

/// One direction of a cable: a server's port, and whether it leads away from that server.
type Link = (Server, Port, bool);

#[derive(Default)]
struct Bench {
    now: u64,
    events: BTreeMap<(u64, u64), Event>,
    count: u64,
    /// When each link is next free, and the share of the rate that a slow one has.
    free_at: BTreeMap<Link, u64>,
    speeds: BTreeMap<Link, f64>,
    flows: Vec<Flow>,
}

enum Event {
    /// A packet or a probe has these links ahead of it, the next one last.
    Travel(usize, Vec<Link>, Cargo),
    Feedback(usize, LaneMessage),
    Acknowledged(usize, u32),
    Tick(usize),
}

enum Cargo {
    Data(Steering, u32),
    Probe(Lane, LaneMessage),
}

struct Flow {
    from: Server,
    key: FlowKey,
    choices: Choices,
    spreader: Spreader<(Steering, u32)>,
    resequencer: Option<Resequencer<u32>>,
    is_adaptive: bool,
    is_answered: bool,
    /// The most that the sender's CPU manages, and when that is next free.
    limit: (f64, u64),
    sent: u32,
    acknowledged: u32,
    delivered: u32,
    moves: u64,
    second_bytes: u64,
}

struct Probes<'a>(&'a Choices, Vec<(Lane, LaneMessage)>);

impl Network for Probes<'_> {
    fn choices(&mut self, _: FlowKey) -> Option<Choices> {
        Some(self.0.clone())
    }

    fn probe(&mut self, _: FlowKey, lane: Lane, message: LaneMessage) {
        self.1.push((lane, message));
    }
}

fn links(from: Server, path: &Path) -> Vec<Link> {
    let starts = [from].into_iter().chain(path.iter().map(|hop| hop.server));
    let of_hop = |(at, hop): (Server, &dpillar_routing::Hop)| {
        [
            (at, hop.port(), true),
            (hop.server, hop.kind.arrival(), false),
        ]
    };
    starts.zip(path).flat_map(of_hop).collect()
}

impl Bench {
    /// Starts a flow in DPillar(4,3). Its sequence numbers soon wrap.
    fn start(&mut self, from: u32, to: u32, hash: u32) -> &mut Flow {
        let router = Router::new(Fabric::new(4, 3).unwrap(), Routing::Adaptive);
        let (outages, from, to) = (Outages::none(router.fabric()), Server(from), Server(to));
        let first = u32::MAX - 1000 * PACKET;
        self.at(self.now, Event::Tick(self.flows.len()));
        self.flows.push_mut(Flow {
            from,
            key: (to, hash),
            choices: Choices {
                lanes: Arc::new(Lanes::find(&router, &outages, from, to)),
                hashed: hashed_path(&router, &outages, from, to, hash).unwrap(),
            },
            spreader: Spreader::new(hash.into()),
            resequencer: None,
            is_adaptive: true,
            is_answered: true,
            limit: (f64::INFINITY, 0),
            sent: first,
            acknowledged: first,
            delivered: first,
            moves: 0,
            second_bytes: 0,
        })
    }

    /// Starts a flow that is never steered, and that crosses only this link.
    fn fill(&mut self, link: Link) {
        let flow = self.start(0, 1, 0);
        (flow.is_adaptive, flow.from) = (false, link.0);
        let mut ways = (0..24).map(Server).filter(|&it| it != link.0).map(|to| {
            let router = Router::new(Fabric::new(4, 3).unwrap(), Routing::Min);
            Path::from_iter(router.path(link.0, to, 0))
        });
        flow.choices.hashed = ways
            .find(|it| it.len() == 1 && it[0].port() == link.1)
            .unwrap();
    }

    /// The links of the first flow's two lanes in an idle fabric.
    fn lanes(&self) -> [Vec<Link>; 2] {
        let Flow { from, choices, .. } = &self.flows[0];
        choices
            .lanes
            .pair_for(&choices.hashed)
            .unwrap()
            .map(|(_, it)| links(*from, it))
    }

    fn at(&mut self, time: u64, event: Event) {
        self.count += 1;
        self.events.insert((time, self.count), event);
    }

    /// Runs for so many milliseconds. Returns each flow's rate meanwhile, in cables.
    fn run(&mut self, milliseconds: u64) -> Vec<f64> {
        let before = Vec::from_iter(self.flows.iter().map(|it| it.delivered));
        let end = self.now + milliseconds * MS;
        while let Some(entry) = self.events.first_entry().filter(|it| it.key().0 < end) {
            self.now = entry.key().0;
            match entry.remove() {
                Event::Travel(flow, ahead, cargo) => self.travel(flow, ahead, cargo),
                Event::Feedback(flow, message) => {
                    let Flow { spreader, key, .. } = &mut self.flows[flow];
                    spreader.on_message(key.0, &message, self.now);
                }
                Event::Acknowledged(flow, up_to) => {
                    self.flows[flow].acknowledged = up_to;
                    self.send(flow);
                }
                Event::Tick(flow) => self.tick(flow),
            }
        }
        let cables = |(flow, before): (&Flow, u32)| {
            f64::from(flow.delivered.wrapping_sub(before)) / (milliseconds * MS) as f64 / RATE
        };
        self.flows.iter().zip(before).map(cables).collect()
    }

    fn tick(&mut self, number: usize) {
        self.at(self.now + MS / 5, Event::Tick(number));
        self.send(number);
        let flow = &mut self.flows[number];
        let mut probes = Probes(&flow.choices, Vec::new());
        if flow.spreader.deadline().is_some_and(|it| it <= self.now) {
            flow.moves += flow.spreader.poll(&mut probes, self.now);
        }
        for (lane, message) in probes.1 {
            self.launch(number, lane, Cargo::Probe(lane, message));
        }
    }

    fn send(&mut self, number: usize) {
        let now = self.now;
        while let flow = &mut self.flows[number]
            && flow.sent.wrapping_sub(flow.acknowledged) < WINDOW
            && flow.limit.1 <= now + MS / 2
        {
            let (sequence, length) = (flow.sent, PACKET);
            flow.sent = sequence.wrapping_add(length);
            flow.limit.1 = flow.limit.1.max(now) + (f64::from(length) / flow.limit.0) as u64;
            if flow.is_adaptive {
                flow.spreader.large(flow.key, length as usize, now);
            }
            let span = TcpSpan { sequence, length };
            let (steering, is_due) = flow
                .spreader
                .steer(flow.key, span, now, |it| (it, sequence));
            flow.second_bytes += u64::from(length) * u64::from(steering.lane.is_spare());
            if is_due {
                self.launch(number, steering.lane, Cargo::Data(steering, sequence));
            }
        }
        while let Some((steering, sequence)) = self.flows[number].spreader.release(now) {
            self.launch(number, steering.lane, Cargo::Data(steering, sequence));
        }
    }

    fn launch(&mut self, number: usize, lane: Lane, cargo: Cargo) {
        let flow = &self.flows[number];
        let mut ahead = links(flow.from, flow.choices.path(lane).unwrap());
        ahead.reverse();
        self.at(self.now, Event::Travel(number, ahead, cargo));
    }

    fn travel(&mut self, number: usize, mut ahead: Vec<Link>, cargo: Cargo) {
        let Some(link) = ahead.pop() else {
            return self.arrive(number, cargo);
        };
        let bytes = if matches!(cargo, Cargo::Data(..)) {
            PACKET
        } else {
            64
        };
        let rate = RATE * self.speeds.get(&link).unwrap_or(&1.0);
        let free_at = self.free_at.entry(link).or_default();
        let begins = self.now.max(*free_at);
        *free_at = begins + (f64::from(bytes) / rate) as u64;
        self.at(begins + HOP_TIME / 2, Event::Travel(number, ahead, cargo));
    }

    fn arrive(&mut self, number: usize, cargo: Cargo) {
        let (flow, clock) = (&mut self.flows[number], self.now + CLOCK_OFFSET);
        let mut due = Vec::new();
        let body = match cargo {
            Cargo::Probe(lane, message) => {
                let Body::Probe { sent, is_fresh } = message.body else {
                    unreachable!("a source sends only probes");
                };
                flow.resequencer.take_if(|_| is_fresh);
                flow.is_answered.then_some(Body::Answer {
                    lane,
                    sent,
                    arrived: clock,
                })
            }
            Cargo::Data(steering, sequence) if steering.is_ordered => {
                let order = flow
                    .resequencer
                    .get_or_insert_with(|| Resequencer::new(sequence));
                let span = TcpSpan {
                    sequence,
                    length: PACKET,
                };
                due.extend(
                    order
                        .arrive(steering.lane, span, clock, || sequence)
                        .then_some(sequence),
                );
                due.extend(std::iter::from_fn(|| {
                    Some(order.release(false, clock)?.packet)
                }));
                order.take_report(clock).map(Body::Report)
            }
            Cargo::Data(_, sequence) => {
                due.push(sequence);
                None
            }
        };
        for sequence in due {
            assert_eq!(
                sequence,
                flow.delivered,
                "reordered at {} ms",
                self.now / MS
            );
            flow.delivered = sequence.wrapping_add(PACKET);
        }
        let (up_to, flow) = (flow.delivered, flow.key.1);
        self.at(self.now + RETURN_TIME, Event::Acknowledged(number, up_to));
        if let Some(body) = body {
            self.at(
                self.now + RETURN_TIME,
                Event::Feedback(number, LaneMessage { flow, body }),
            );
        }
    }
}

#[test]
fn one_flow_fills_two_cables_to_any_server_and_never_moves() {
    for to in 1..24 {
        let mut bench = Bench::default();
        bench.start(0, to, to);
        bench.run(300);
        let rate = bench.run(700)[0];
        assert!(rate > 1.85, "to {to}: {rate}");
        assert_eq!(bench.flows[0].moves, 0);
    }
}

#[test]
fn each_lane_gets_what_it_delivers() {
    for slow in 0..12 {
        let mut bench = Bench::default();
        bench.start(0, 7, 1);
        bench.speeds.insert(bench.lanes().concat()[slow], 0.3);
        bench.run(2000);
        let rate = bench.run(1000)[0];
        assert!(rate > 1.2, "link {slow}: {rate}");
    }
}

#[test]
fn the_second_lane_yields_to_a_flow_that_comes_later_and_returns_after_it() {
    // This pair has one shortest path.
    let mut bench = Bench::default();
    bench.start(0, 1, 1);
    assert!(bench.run(1000)[0] > 1.7);
    let [first, second] = bench.lanes();
    assert!(second.len() > first.len());
    bench.fill(second[2]);
    bench.run(200);
    let rates = bench.run(2000);
    assert!(rates[0] > 0.98 && rates[1] > 0.98, "{rates:?}");
    bench.flows[1].limit = (0.0, u64::MAX);
    bench.run(1500);
    assert!(bench.run(500)[0] > 1.85);
}

#[test]
fn a_flow_leaves_a_congested_path_and_stays_away() {
    for hash in 0..8 {
        let mut bench = Bench::default();
        bench.start(0, 7, hash);
        bench.run(500);
        let before = bench.flows[0].moves;
        bench.fill(bench.lanes()[0][2]);
        bench.run(5000);
        let rates = bench.run(3000);
        assert!(rates[0] > 0.98 && rates[1] > 0.98, "{hash}: {rates:?}");
        assert_eq!((before, bench.flows[0].moves), (0, 1));
    }
}

#[test]
fn random_flows_settle_and_carry_more_than_on_their_hashed_paths() {
    let mut sums = [0.0; 2];
    for seed in 0..6 {
        let totals = [false, true].map(|is_adaptive| {
            let (mut rng, mut bench) = (fastrand::Rng::with_seed(seed), Bench::default());
            for from in rng.choose_multiple(0..24, 6) {
                bench
                    .start(from, (from + rng.u32(1..24)) % 24, rng.u32(..))
                    .is_adaptive = is_adaptive;
            }
            bench.run(2000);
            let total: f64 = bench.run(1000).iter().sum();
            assert!(bench.flows.iter().all(|it| it.moves <= 3), "seed {seed}");
            total
        });
        assert!(totals[1] > totals[0], "seed {seed}: {totals:?}");
        sums = [sums[0] + totals[0], sums[1] + totals[1]];
    }
    assert!(sums[1] > 1.4 * sums[0], "{sums:?}");
}

#[test]
fn a_flow_keeps_one_lane_if_that_has_room_or_its_destination_does_not_answer() {
    for is_answered in [true, false] {
        let mut bench = Bench::default();
        let flow = bench.start(0, 7, 1);
        flow.is_answered = is_answered;
        flow.limit.0 = RATE * if is_answered { 0.8 } else { 10.0 };
        assert!(bench.run(2000)[0] > 0.79);
        assert_eq!((bench.flows[0].second_bytes, bench.flows[0].moves), (0, 0));
    }
}

#[test]
fn a_flow_that_two_lanes_make_no_faster_soon_stops_trying() {
    let mut bench = Bench::default();
    bench.start(0, 7, 1).limit.0 = 1.02 * RATE;
    // By then the hold-down is at its longest.
    bench.run(20_000);
    let before = bench.flows[0].second_bytes;
    assert!(before > 0);
    assert!(bench.run(20_000)[0] > 0.99);
    let share = (bench.flows[0].second_bytes - before) as f64 / (RATE * 2e10);
    assert!(share < 0.02, "{share}");
}

#[test]
fn small_flows_are_not_followed_and_large_ones_are_limited_and_forgotten() {
    let mut spreader = Spreader::<()>::new(0);
    for flow in 0..10_000 {
        assert!(spreader.large((Server(1), flow), 100_000, 0).is_none());
    }
    let large = (0..1000).filter(|&it| spreader.large((Server(1), it), 300_000, 0).is_some());
    assert_eq!(large.count(), 64);
    let mut bench = Bench::default();
    spreader.poll(
        &mut Probes(&bench.start(0, 1, 0).choices, Vec::new()),
        2000 * MS,
    );
    assert_eq!(spreader.deadline(), None);
}

#[test]
fn whatever_a_flow_and_its_far_end_do_every_piece_leaves_once() {
    let choices = Bench::default().start(0, 7, 1).choices.clone();
    let (key, mut spread) = ((Server(7), 1), 0);
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut spreader = Spreader::new(seed);
        let (mut now, mut sequence, mut held) = (0, rng.u32(..), 0);
        for _ in 0..3000 {
            now += if rng.u8(..) == 0 {
                rng.u64(..400 * MS)
            } else {
                rng.u64(..MS)
            };
            let time = |rng: &mut fastrand::Rng| if rng.u8(..20) == 0 { rng.u64(..) } else { now };
            let span = TcpSpan {
                sequence,
                length: rng.u32(..65_000),
            };
            sequence = if rng.u16(..1000) == 0 {
                rng.u32(..)
            } else {
                span.end()
            };
            spreader.large(key, span.length as usize, now);
            let (steering, is_due) = spreader.steer(key, span, now, |_| ());
            spread += u32::from(steering.lane.is_spare());
            held += usize::from(!is_due);
            held -= std::iter::from_fn(|| spreader.release(now)).count();
            let mut probes = Probes(&choices, Vec::new());
            spreader.poll(&mut probes, now);
            let (lane, sequence) = (steering.lane, span.sequence);
            let events = vec![match rng.u8(..50) {
                0 => lanes::Event::Lost { sequence },
                1 => lanes::Event::Abandoned { sequence },
                _ => lanes::Event::Arrived {
                    lane,
                    sequence,
                    at: time(&mut rng),
                },
            }];
            let report = Body::Report(Report {
                next: sequence,
                events,
            });
            let answers = probes
                .1
                .iter()
                .filter(|it| it.0.is_spare())
                .map(|&(lane, _)| Body::Answer {
                    lane,
                    sent: now,
                    arrived: time(&mut rng),
                });
            for body in answers.chain([report]) {
                spreader.on_message(key.0, &LaneMessage { flow: key.1, body }, now);
            }
        }
        while let Some(at) = spreader.next_departure() {
            held -= usize::from(spreader.release(at.max(now)).is_some());
        }
        assert_eq!(held, 0);
    }
    assert!(spread > 1000, "{spread}");
}

#[test]
fn a_flow_that_turns_to_short_requests_keeps_to_its_first_lane_and_is_forgotten() {
    let mut bench = Bench::default();
    bench.start(0, 7, 1);
    assert!(bench.run(1000)[0] > 1.7);
    bench.flows[0].limit.0 = f64::from(PACKET) / (200 * MS) as f64;
    bench.run(100);
    let before = bench.flows[0].second_bytes;
    assert!(bench.run(4000)[0] > 0.0);
    assert_eq!(bench.flows[0].second_bytes, before);
    assert_eq!(bench.flows[0].spreader.deadline(), None);
}
