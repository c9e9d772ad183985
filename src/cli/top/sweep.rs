//! Asks the fabric's servers about their links, through this server's daemon and at a bounded pace.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::server::Reading;
use crate::cli::daemon::Client;
use crate::daemon::api::{Links, Refused, Request};
use crate::topology::Fabric;
use crate::topology::membership::MAX_ABSENT;

/// 200 queries a second. With their answers, that is under half of what one neighbour will relay.
pub const QUERY_GAP: Duration = Duration::from_millis(5);
/// Each takes one of the 32 connections that the control socket serves.
pub const IN_FLIGHT: usize = 8;
/// An answer normally takes a few milliseconds.
const ANSWER_WAIT: Duration = Duration::from_millis(500);
/// A lossy cable loses queries too, so a silent server is asked once more.
const ATTEMPTS: usize = 2;
/// Silent servers may hold a sweep up for this long. Those that are left are then not asked.
const DELAY_LIMIT: Duration = Duration::from_secs(10);

/// One round of queries.
pub struct Sweep {
    /// How many servers the fabric has.
    pub servers: usize,
    /// Each server that was asked, and what came of it.
    pub answers: Vec<(String, Links)>,
    pub duration: Duration,
}

/// What the asking threads share.
struct State<I> {
    candidates: I,
    /// How many more servers may be asked.
    allowance: usize,
    next_query: Instant,
    deadline: Instant,
    answers: Vec<(String, Links)>,
}

/// Sends one query.
pub fn query(client: &Client, server: &str) -> Result<Links> {
    client.ask(&Request::Links {
        destination: server.into(),
        wait_ms: ANSWER_WAIT.as_millis() as u64,
    })
}

impl Sweep {
    /// Asks up to `limit` servers with `query`. `progress` is told how many have been asked so far,
    /// and can end the sweep early.
    pub fn run(
        reading: &Reading,
        limit: usize,
        query: impl Fn(&str) -> Result<Links> + Sync,
        progress: impl Fn(usize) -> ControlFlow<()> + Sync,
    ) -> Result<Self> {
        let fabric = Fabric::new(reading.status.n, reading.status.k)?;
        let servers = match reading.status.servers {
            // The first release knows only whole fabrics.
            0 => fabric.server_count() as usize,
            count => count as usize,
        };
        let (start, allowance) = (Instant::now(), limit.min(servers));
        let state = Mutex::new(State {
            candidates: candidates(reading, fabric, servers),
            allowance,
            next_query: start,
            deadline: start + QUERY_GAP * allowance as u32 + DELAY_LIMIT,
            answers: Vec::new(),
        });
        let ask_in_turn = || {
            let outcome = ask_in_turn(&state, &query, &progress);
            // If the daemon fails one thread, the others need not try the remaining servers.
            outcome.inspect_err(|_| lock(&state).deadline = start)
        };
        thread::scope(|scope| {
            let threads = [(); IN_FLIGHT].map(|()| scope.spawn(ask_in_turn));
            let mut outcomes = threads.into_iter().map(|thread| thread.join());
            outcomes.try_for_each(|it| it.unwrap_or_else(|_| Err(anyhow!("a query failed"))))
        })?;
        let mut answers = std::mem::take(&mut lock(&state).answers);
        answers.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Self {
            servers,
            answers,
            duration: start.elapsed(),
        })
    }
}

/// This server and those with a faulty cable come first, so that a limit does not leave them out.
/// The rest follow in fill order, which may run further than the count of servers because retired
/// ones keep their places.
fn candidates(reading: &Reading, fabric: Fabric, servers: usize) -> impl Iterator<Item = String> {
    let cables = reading
        .diagnosis
        .faults
        .iter()
        .filter(|it| it.port.is_some());
    let first = std::iter::once(reading.status.server.clone());
    let first = first.chain(cables.filter_map(|fault| fault.server.clone()));
    let places = (0..fabric.server_count()).take(servers + MAX_ABSENT);
    let rest = places.map(move |rank| fabric.name(fabric.at_rank(rank)));
    let mut seen = BTreeSet::new();
    first.chain(rest).filter(move |it| seen.insert(it.clone()))
}

/// One thread's share of the sweep.
fn ask_in_turn(
    state: &Mutex<State<impl Iterator<Item = String>>>,
    query: impl Fn(&str) -> Result<Links>,
    progress: impl Fn(usize) -> ControlFlow<()>,
) -> Result<()> {
    loop {
        let Some(server) = lock(state).next_server() else {
            return Ok(());
        };
        let answer = ask(state, &query, &server);
        let mut state = lock(state);
        match answer {
            Ok(links) => state.answers.push((server, links)),
            // The daemon knows that there is no such server, and has sent nothing.
            Err(error) if error.is::<Refused>() => state.allowance += 1,
            Err(error) => return Err(error),
        }
        if progress(state.answers.len()).is_break() {
            state.deadline = Instant::now();
        }
    }
}

fn ask<I>(
    state: &Mutex<State<I>>,
    query: impl Fn(&str) -> Result<Links>,
    server: &str,
) -> Result<Links> {
    for _ in 0..ATTEMPTS {
        let turn = lock(state).take_turn();
        thread::sleep(turn.saturating_duration_since(Instant::now()));
        match query(server)? {
            Links::Silent => {}
            answer => return Ok(answer),
        }
    }
    Ok(Links::Silent)
}

impl<I: Iterator<Item = String>> State<I> {
    fn next_server(&mut self) -> Option<String> {
        if self.allowance == 0 || Instant::now() >= self.deadline {
            return None;
        }
        self.allowance -= 1;
        self.candidates.next()
    }
}

impl<I> State<I> {
    /// When the caller may send its query. Turns that nobody took are not made up for.
    fn take_turn(&mut self) -> Instant {
        let turn = self.next_query.max(Instant::now());
        self.next_query = turn + QUERY_GAP;
        turn
    }
}

fn lock<T>(state: &Mutex<T>) -> MutexGuard<'_, T> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}
