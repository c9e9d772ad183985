//! The control thread's hold on the programs: it gives them each new view and route, renews their
//! lease, and tests XDP.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;
use std::time::Duration;

use bytes::Bytes;

use super::layout::store_bytes;
use super::table::TableWriter;
use super::xdp_test::{Verdict, XdpTest};
use super::{DetourCache, Maps, RouteTries, layout};
use crate::datapath::clock;
use crate::forwarding::{Adjacency, Fib, PortAdjacencies, RouteTable};
use crate::protocol::{Node, Time};
use crate::routing::Routing;
use crate::routing::outages::Changes;
use crate::topology::fill::Layer;
use crate::topology::{Membership, Port, Server};
use crate::wire::control::Colour;
use crate::wire::ethernet;

pub struct Steering {
    maps: Arc<Maps>,
    pub detours: Arc<DetourCache>,
    routes: RouteTries,
    fib: Option<Arc<Fib>>,
    generation: u64,
    table: TableWriter,
    overflowing: bool,
    /// By port, while the XDP program is attached.
    tests: Option<[PortTest; 2]>,
    /// Frames that XDP sent to a port that turned out not to take them, and that are yet to be
    /// counted as dropped.
    lost: u64,
}

struct PortTest {
    test: XdpTest,
    /// The nonce of the answer that the program is waiting for.
    armed: Option<u64>,
}

/// What keeps the programs from their work.
#[derive(Clone, Copy, Debug, Default)]
pub struct SteeringReport {
    /// The fault map is too large for the programs' table.
    pub overflowing: bool,
    /// The kernel has refused to store a route.
    pub routes_refused: bool,
    /// A port on which XDP's frames vanish.
    pub xdp_broken: Option<Port>,
    /// A port that has a neighbour is yet to get its verdict.
    pub testing: bool,
}

impl Steering {
    pub fn new(maps: Arc<Maps>, routes: RouteTries) -> Self {
        Self {
            detours: Arc::new(DetourCache::new(maps.clone())),
            maps,
            routes,
            fib: None,
            generation: 0,
            table: TableWriter::default(),
            overflowing: false,
            tests: None,
            lost: 0,
        }
    }

    /// Lets the programs forward for so long from now. A daemon that is paused or dead renews
    /// nothing, so they stop at the moment when its neighbours give it up. They get no lease
    /// while they lack routes.
    pub fn renew_lease(&self, span: Duration) {
        let until = match self.routes.is_incomplete {
            true => 0,
            false => clock::now() + span.as_nanos() as u64,
        };
        self.maps.shared().lease_until.store(until, Relaxed);
    }

    pub fn set_colour(&self, colour: Colour) {
        self.maps.shared().colour.store(colour as u64, Relaxed);
    }

    /// Writes the view that is not in force, and then swaps the two.
    pub fn publish(&mut self, fib: &Arc<Fib>) {
        let changes = match &self.fib {
            Some(old) if Arc::ptr_eq(old, fib) => return,
            Some(old) => fib.outages.changes_since(&old.outages),
            None => Changes::default(),
        };
        self.note_lag(&fib.routes);
        self.fib = Some(fib.clone());
        self.generation += 1;
        let (shared, spare) = (self.maps.shared(), self.generation % 2);
        let into = &shared.views[spare as usize];
        into.generation.store(0, Relaxed);
        fence(Release);
        write_all_but_the_table(fib, into);
        self.table.forget(&changes.switches);
        self.overflowing = !self.table.write(fib, into);
        if !self.overflowing {
            into.generation.store(self.generation, Release);
        }
        self.detours.revise(fib, &changes.footprint);
        shared.current_view.store(spare, Release);
    }

    /// Gives the programs some more of a route table. Returns when to be called again.
    pub fn write_routes(&mut self, table: &Arc<RouteTable>, now: Time) -> Time {
        let due = self.routes.follow(table, now);
        self.note_lag(table);
        due
    }

    /// Says that the XDP program has been attached anew, or taken off.
    pub fn set_xdp(&mut self, attached: bool) {
        let untested = |port| PortTest {
            test: XdpTest::new(fastrand::u32(..), self.maps.sent_by_xdp(port)),
            armed: None,
        };
        self.tests = attached.then(|| Port::BOTH.map(untested));
        self.apply_verdicts();
    }

    /// Carries a port's XDP test on. Returns a frame to send there.
    pub fn test_xdp(&mut self, node: &mut Node, port: Port, now: Time) -> Option<Bytes> {
        self.next_test(port).filter(|&due| now >= due)?;
        let own = &self.maps.shared().xdp_tests[port.index()];
        let overwritten = own.trigger.swap(0, Relaxed) == 0;
        let armed = self.tests.as_mut()?[port.index()].armed.take();
        if let Some(nonce) = armed.filter(|_| overwritten) {
            self.answered(port, nonce, now);
        }
        let PortTest { test, armed } = &mut self.tests.as_mut()?[port.index()];
        let attempt = test.poll(now, self.maps.sent_by_xdp(port))?;
        let challenge = node.challenge_frame(port, attempt.trigger)?;
        let own = &self.maps.shared().xdp_tests[port.index()];
        store_bytes(&own.frame, &node.challenge_frame(port, attempt.proof)?);
        own.trigger.store(attempt.trigger.to_be(), Release);
        *armed = Some(attempt.trigger);
        Some(challenge)
    }

    /// When [`Self::test_xdp`] is next to be called. A port without a neighbour cannot be tested.
    pub fn next_test(&self, port: Port) -> Option<Time> {
        any_neighbor(&self.fib.as_ref()?.ports[port.index()])?;
        Some(self.tests.as_ref()?[port.index()].test.next_at)
    }

    /// Takes a neighbour's answer to a challenge.
    pub fn answered(&mut self, port: Port, nonce: u64, now: Time) {
        if let Some(tests) = &mut self.tests {
            let sent = self.maps.sent_by_xdp(port);
            self.lost += tests[port.index()].test.answered(nonce, now, sent);
            self.apply_verdicts();
        }
    }

    /// Frames that XDP has lost since the last call, at most.
    pub fn take_losses(&mut self) -> usize {
        std::mem::take(&mut self.lost) as usize
    }

    pub fn report(&self) -> SteeringReport {
        let awaited = |port| self.has(port, Verdict::Untested) && self.next_test(port).is_some();
        let mut ports = Port::BOTH.into_iter();
        SteeringReport {
            overflowing: self.overflowing,
            routes_refused: self.routes.is_incomplete,
            testing: Port::BOTH.into_iter().any(awaited),
            xdp_broken: ports.find(|&port| self.has(port, Verdict::Broken)),
        }
    }

    fn note_lag(&self, table: &Arc<RouteTable>) {
        let (flag, lags) = (
            &self.maps.shared().routes_lag,
            self.routes.lag_behind(table),
        );
        // Every packet reads this line of memory, so it is not written for nothing.
        if flag.load(Relaxed) != u64::from(lags) {
            flag.store(lags.into(), Release);
        }
    }

    fn has(&self, port: Port, verdict: Verdict) -> bool {
        let tests = self.tests.as_ref();
        tests.is_some_and(|tests| tests[port.index()].test.verdict == verdict)
    }

    fn apply_verdicts(&self) {
        let works = |port| self.has(port, Verdict::Works);
        self.maps.allow_xdp(Port::BOTH.map(works));
    }
}

fn any_neighbor(port: &PortAdjacencies) -> Option<&Adjacency> {
    port.next.iter().flatten().next()
}

fn write_frontier(members: &Membership, into: &layout::Frontier) {
    let (fabric, last) = (members.fabric(), members.last_filled());
    let layer = Layer::of(fabric, last);
    let turn = layer.turn_of(fabric.column(last));
    let fastest = layer.fastest_digit(turn);
    let packed = |place: u32| {
        let digit = fabric.digit(last, (fastest + place) % fabric.k());
        u64::from(digit) << (place * layout::digit_bits(fabric))
    };
    let last_row = (0..fabric.k()).map(packed).sum();
    into.last_row.store(last_row, Relaxed);
    let full_columns = (0..turn).map(|earlier| 1 << layer.column(earlier)).sum();
    let numbers = [
        (&into.partial, (!members.is_all_filled()).into()),
        (&into.position, layer.position),
        (&into.value, layer.value),
        (&into.full_columns, full_columns),
        (&into.last_column, fabric.column(last)),
        (&into.fastest_digit, fastest),
    ];
    for (place, number) in numbers {
        place.store(number, Relaxed);
    }
}

/// A hop can only set a digit to the destination's. So a usual path meets a retired server only if
/// each digit of that server is either this server's or the destination's.
fn write_retired(members: &Membership, me: Server, into: &layout::FibHeader) {
    let (fabric, retired) = (members.fabric(), members.absent());
    into.retired.store((!retired.is_empty()).into(), Relaxed);
    for (position, place) in (0..fabric.k()).zip(&into.digits_past_retired) {
        let goal_digits = |&server| match fabric.digit(server, position) {
            digit if digit == fabric.digit(me, position) => u64::MAX,
            digit => 1 << (digit % u64::BITS),
        };
        let any = retired.iter().map(goal_digits).fold(0, |all, it| all | it);
        place.store(any, Relaxed);
    }
}

fn write_all_but_the_table(fib: &Fib, into: &layout::FibHeader) {
    let (outages, members) = (&fib.outages, fib.outages.established());
    let routing = match fib.router.routing() {
        Routing::MinEcmp => 0,
        Routing::Min => 1,
        // DPillarSP could loop with the detours round missing servers.
        _ if !members.is_whole() => 0,
        Routing::Sp => 2,
        Routing::SpAnticlockwise => 3,
    };
    into.routing.store(routing, Relaxed);
    write_retired(members, fib.me(), into);
    write_frontier(members, &into.frontier);
    let (damaged, drained) = (outages.damaged().next(), outages.drained().next());
    into.damaged.store(damaged.is_some().into(), Relaxed);
    into.drained.store(drained.is_some().into(), Relaxed);
    for (index, port) in fib.ports.iter().enumerate() {
        // A port that has no neighbour up gets no address, and its frames go to the daemon.
        let own_mac = any_neighbor(port).map_or(&[][..], |next| &next.ethernet[6..12]);
        store_bytes(&into.macs[index..=index], own_mac);
        let seats = fib.router.fabric().n() as usize;
        for (seat, place) in into.neighbors[index][..seats].iter().enumerate() {
            let mut bytes = [0; ethernet::LEN + 2];
            if let Some(Some(next)) = port.next.get(seat) {
                bytes[..ethernet::LEN].copy_from_slice(&next.ethernet);
                bytes[ethernet::LEN..].copy_from_slice(&next.mtu.to_ne_bytes());
            }
            store_bytes(place, &bytes);
        }
    }
}
